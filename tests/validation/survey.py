"""Run public networks, in both models: python tests/validation/survey.py FOLDER [NAME ...]

FOLDER has a manifest.csv that says how far EPANET's answer can serve as a reference for each file.
Prints a table, and exits with 1 if any file has an outcome that is not accounted for.
"""

import csv
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path

import jax
import numpy as np

import hydrojax as hj
from hydrojax.studies.judge.audit import AUDITED
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.judge.explanation import explain

DAY, MOST_STEPS = 86400.0, 15_000


@dataclass
class Outcome:
    name: str
    verdict: str  # agrees, EPANET errs, solved, stops, refused, or UNEXPLAINED
    detail: str
    rigid: str = ""


def manifest(folder):
    with (folder / "manifest.csv").open(newline="") as stream:
        return {row["file"].removesuffix(".inp"): row for row in csv.DictReader(stream)}


def survey(folder, name, rigid=False):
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
    run = partial(hj.simulate, net, model="quasi-steady", duration=DAY, save=AUDITED, throw=False)
    result = run()
    outcome = beside_epanet(net, name, entry, result, run)
    if rigid:
        outcome.rigid = rigid_day(net, "stop" if result.ok else "continue")
    jax.clear_caches()
    return outcome


def rigid_day(net, shortage):
    """Its steps, and the most by which a tank's mean level is off that at 10 s steps."""
    options = {"duration": DAY, "report_step": 900.0, "shortage": shortage, "throw": False}
    options["save"] = AUDITED  # as before, so that the same program serves
    rigid = hj.simulate(net, **options)
    if not rigid.ok or rigid.steps > MOST_STEPS:
        return f"UNEXPLAINED: {int(rigid.steps):,} steps. {rigid.failure.explain()}"
    if not net.tank_ids:
        return f"{int(rigid.steps):,}"
    fine = hj.simulate(net, model="quasi-steady", hydraulic_step=10.0, **options)
    if not fine.ok:
        return f"{int(rigid.steps):,}; at 10 s steps: {fine.failure.explain()}"
    apart = np.asarray(rigid.head - fine.head)[:, net.topology.tanks].mean(axis=0)
    return f"{int(rigid.steps):,}, {np.abs(apart).max():.3f} m"


def beside_epanet(net, name, entry, result, run):
    if np.isfinite(result.head[0]).all() and (found := hj.audit(net, result)):
        return Outcome(name, "UNEXPLAINED", f"ours {found[0]}")
    if result.failure.reason not in (hj.Reason.NONE, hj.Reason.CUT_OFF, hj.Reason.IMPOSSIBLE_HEAD):
        return Outcome(name, "UNEXPLAINED", result.failure.explain())
    if not entry["compare_until_s"]:
        if result.ok:
            return Outcome(name, "solved", "")
        onward = run(shortage="continue")
        if wrong := onward.failure.explain() or hj.audit(net, onward)[:1]:
            return Outcome(name, "UNEXPLAINED", f"going on: {wrong}")
        cause = result.failure.explain().partition(" To go on")[0]
        return Outcome(name, "stops", f"{cause} Going on, {onward.unmet.sum():,.0f} m3 is unmet.")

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
    print("| network | outcome | detail | rigid |\n|---|---|---|---|")
    unexplained = 0
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), context) as pool:
        for outcome in pool.map(partial(survey, folder, rigid=True), names or manifest(folder)):
            print(row := f"| {' | '.join(astuple(outcome))} |", flush=True)
            unexplained += "UNEXPLAINED" in row
    return 1 if unexplained else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
