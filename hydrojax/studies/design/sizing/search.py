"""`size_pipes`: its arguments, and their checks."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hydrojax.errors import StudyError, StudyWarning, listing
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.run.failure import GOING_ON
from hydrojax.run.simulate import simulate
from hydrojax.run.steady import steady_state
from hydrojax.studies.design.searching import Search, whole_number
from hydrojax.studies.design.sizing.cases import load_cases
from hydrojax.studies.design.sizing.curve import Curve
from hydrojax.studies.design.sizing.exploring import explore, usual_starts
from hydrojax.studies.design.sizing.floors import floors_of
from hydrojax.studies.design.sizing.menu import Choice, Menu
from hydrojax.studies.design.sizing.result import Sizing, frames, sized
from hydrojax.studies.design.sizing.trials import Trials
from hydrojax.studies.what_if.asking import check_study, places_among
from hydrojax.tables.catalogue import Sizes, read_catalogue
from hydrojax.tables.limits import Limits

_REMEDY = "Ease the limit there, size more of the pipes, or add sizes to the catalogue."


def size_pipes(
    net: Network,
    catalogue: Sizes,
    *,
    min_pressure: Limits = None,
    max_pressure: Limits = None,
    max_velocity: Limits = None,
    pipes: str | Iterable[str] | None = None,
    renewal: bool = False,
    time: float | None = None,
    duration: float | None = None,
    tanks_recover: bool = False,
    cases: Mapping[str, Mapping[str, Any]] | None = None,
    curve: Iterable[float] | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool = True,
) -> Sizing:
    """The cheapest sizes from a catalogue that keep pressures and velocities within limits.

    The search is local, so a cheaper design may exist. What it returns has met every limit on the
    full model. The chosen pipes' own diameters play no part, but for `renewal`.

    Args:
        net: the network.
        catalogue: a file, a frame, or `{diameter: cost}` in m and for each m. A diameter of 0
            means to lay no pipe. Unless it gives a roughness, each pipe keeps its own.
        min_pressure: in m: a number for every junction, values by id, a file, or a list of those.
        max_pressure: likewise.
        max_velocity: in m/s, likewise for the pipes, whether they are chosen or not.
        pipes: the ids to size, by default of all.
        renewal: a chosen pipe may stay as it is, at no cost.
        time: the limits hold in the `steady_state` at this many seconds.
        duration: they hold at every step of a quasi-steady run this long. With neither, that is
            the file's run.
        tanks_recover: no tank may end a run lower than it began, in any load case.
        cases: more load cases by name, beside the network as it is. Each says what differs:
            arguments of `Network.replace`, limits, and a `time` or `duration`. For example
            `{"fire": {"extra_demand": {"J7": 0.06}, "min_pressure": 14}}`.
        curve: pressures in m. Each gets a search too, in place of the number in `min_pressure`.
        starts: how many designs to start from. All the effort grows with it. By default 8, and
            down to 2 as the network, its runs and its cases grow.
        seed: the same one gives the same search.
        time_limit: seconds. Then, or at Ctrl-C, the best so far is returned with a warning.
        progress: show a progress bar.

    Raises:
        StudyError: if no design is found within the limits. It names the one that is missed most.
    """
    check_study(size_pipes, net, "si", {})
    search = Search[Choice]("Sizing", time_limit, seed, progress, _REMEDY)
    starts = None if starts is None else whole_number("starts", starts, 1)
    places = places_among(net.pipe_ids if pipes is None else pipes, net.pipe_ids, "pipe")
    if not net.junction_ids:
        raise StudyError("The network has no junction to size its pipes for.")
    menu = Menu.of(net, read_catalogue(catalogue, net, none=True), places, bool(renewal))
    points = None if curve is None else Curve(curve, min_pressure)
    normal = {"max_pressure": max_pressure, "max_velocity": max_velocity}
    normal |= {"time": time, "duration": duration}

    def trials_for(least: Limits, ledger: Search[Choice]) -> Trials:
        loads = load_cases(net, normal | {"min_pressure": least}, cases)
        return Trials(menu, loads, floors_of(loads, bool(tanks_recover)), search, ledger)

    trials = trials_for(min_pressure, search)
    starts = starts or usual_starts(trials)
    _warn_of_closed(net, menu)
    with search:
        if not explore(trials, starts):
            _explain_failure(trials)
        if points is not None:
            points.trace(trials, trials_for, -(-starts // 2))
    choice = search.result()
    tables = frames(menu, choice, trials.cases, trials.extremes(menu.bore(choice)))
    found = None if points is None else points.frame(search.ended)
    effort = search.solves, search.seconds, search.ended
    return Sizing(sized(net, menu, choice), search.cost, *tables, found, *effort)


def _warn_of_closed(net: Network, menu: Menu) -> None:
    topology = net.topology
    closed = topology.initial_status == Status.CLOSED
    closed[topology.controls.link] = closed[topology.rules.link] = False
    closed |= np.asarray(net.params.in_service) == 0
    if names := [net.pipe_ids[at] for at in np.flatnonzero(closed[topology.pipes] & menu.chosen)]:
        message = (
            f"Nothing opens {listing('pipe', names)}. A closed pipe carries no flow, so it gets "
            "the cheapest option. To size it, make its status Open."
        )
        warnings.warn(message, StudyWarning, stacklevel=3)


def _explain_failure(trials: Trials) -> None:
    """Raise what the widest pipes run into, in the words of a plain run."""
    for case in trials.cases:
        net = sized(case.net, trials.menu, trials.menu.hull[:, 0])
        if case.duration:
            outcome = simulate(net, model="quasi-steady", duration=case.duration, throw=False)
        else:
            outcome = steady_state(net, float(case.load.time), throw=False)
        if not outcome.ok:
            cause = str(outcome.failure.explain()).replace(GOING_ON, "No size can mend that.")
            where = f'Load case "{case.name}"' if len(trials.cases) > 1 else "The network"
            raise StudyError(f"{where} cannot be solved, even with the widest pipes. {cause}")
