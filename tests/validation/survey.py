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

import audit
import jax
import numpy as np

import hydrojax as hj
from hydrojax.errors import clock
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet

AUDITED = ("head", "flow", "status", "opening", "setting")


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
    for row in np.flatnonzero(np.isfinite(result.head).all(axis=1)):
        if found := audit.violations(net, audit.ours(result, row), float(result.time[row])):
            return Outcome(
                name, "UNEXPLAINED", f"ours at {clock(float(result.time[row]))}: {found[:4]}"
            )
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
    fault = epanet_fault(net, comparison, **options)
    return Outcome(name, "EPANET errs" if fault else "UNEXPLAINED", fault or str(comparison))


def epanet_fault(net, comparison, **options):
    """What EPANET first gets wrong between the last agreement and the first difference."""
    run, step = run_epanet(net, every_step=True, **options), net.topology.times.report_step
    after = -step if comparison.agrees_until is None else comparison.agrees_until
    until = after + step
    found = [
        (time, "an empty tank gives water", tank) for time, tank in audit.created_water(net, run)
    ]
    for row in np.flatnonzero((run.time > after) & (run.time <= until)):
        time = run.time[row]
        faults = audit.violations(net, audit.epanets(net, run, row), time, 0.02, 1e-4)
        found += [(time, kind, element) for kind, element in faults]
        if not found and abs(lost := audit.lost_water(net, run, row)) > 1e-6:
            found.append((time, "mass balance", f"{lost:.0e} m3/s lost"))
    found = sorted(fault for fault in found if after < fault[0] <= until)
    return found and f"at {clock(found[0][0])}: {found[0][1]}, {found[0][2]}"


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
