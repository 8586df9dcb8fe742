"""Run public networks beside EPANET: python tests/validation/survey.py FOLDER [NAME ...]

FOLDER has a manifest.csv that says how far EPANET's answer can serve as a reference for each file.
Prints a table, and exits with 1 if any file has an outcome that is not accounted for.
"""

import csv
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import numpy as np

import hydrojax as hj
from hydrojax.studies.judge.audit import AUDITED
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.judge.explanation import explain


@dataclass
class Outcome:
    name: str
    verdict: str  # agrees, EPANET errs, solved, stops, refused, or UNEXPLAINED
    detail: str


def manifest(folder):
    with (folder / "manifest.csv").open(newline="") as stream:
        return {row["file"].removesuffix(".inp"): row for row in csv.DictReader(stream)}


def survey(folder, name):
    entry = manifest(folder)[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.InpWarning)
        try:
            net = hj.read_inp(folder / entry["file"])
        except hj.InpError as error:
            verdict = "UNEXPLAINED" if entry["epanet_reads"] == "yes" else "refused"
            return Outcome(
                name, verdict, str(error).splitlines()[0].replace(f"{folder}{os.sep}", "")
            )
    result = hj.simulate(net, model="quasi-steady", duration=86400.0, save=AUDITED, throw=False)
    jax.clear_caches()
    if np.isfinite(result.head[0]).all() and (found := hj.audit(net, result)):
        return Outcome(name, "UNEXPLAINED", f"ours {found[0]}")
    if result.failure.reason not in (hj.Reason.NONE, hj.Reason.CUT_OFF, hj.Reason.IMPOSSIBLE_HEAD):
        return Outcome(name, "UNEXPLAINED", result.failure.explain())
    if not entry["compare_until_s"]:
        return Outcome(name, "solved" if result.ok else "stops", result.failure.explain())

    options = {"duration": float(entry["compare_until_s"]), "accuracy": float(entry["accuracy"])}
    comparison = compare(result, run_epanet(net, **options))
    if comparison.compared_until != options["duration"]:
        return Outcome(name, "UNEXPLAINED", "EPANET stopped before the manifest's time")
    if comparison.agrees:
        errors = f"{comparison.head.size:.0e} m, {comparison.flow.size:.0e} m3/s"
        return Outcome(name, "agrees", f"{errors}, {comparison.worst_share:.1%} of the allowance")
    why = explain(net, result, **options)
    if not why.epanet_errs:
        return Outcome(name, "UNEXPLAINED", " ".join([f"{comparison.parting}.", *why.reasons()]))
    return Outcome(name, "EPANET errs", " ".join(why.causes) or str(why.epanet_fault))


def main(folder, names):
    print("| network | outcome | detail |\n|---|---|---|")
    unexplained = 0
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), context) as pool:
        for outcome in pool.map(partial(survey, folder), names or manifest(folder)):
            print(f"| {outcome.name} | {outcome.verdict} | {outcome.detail} |", flush=True)
            unexplained += outcome.verdict == "UNEXPLAINED"
    return 1 if unexplained else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
