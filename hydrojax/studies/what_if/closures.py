"""`criticality`: what goes unmet while each pipe in turn is closed."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from hydrojax.network.network import Network, Source
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.network.units import DAY, System
from hydrojax.run.plan import plan_run, seconds
from hydrojax.run.simulate import completed, simulate
from hydrojax.studies.what_if.asking import ask, check_study, framed, places_among

# A junction is affected if it lacks so many m3 more than it did, and this share more as well.
_NOTICED, _NOTICED_SHARE = 1e-3, 0.01
_ROUNDING = 1e-6  # m3


def criticality(
    net: Network,
    *,
    pipes: str | Iterable[str] | None = None,
    duration: float | None = None,
    minimum_pressure: float | None = None,
    required_pressure: float | None = None,
    model: Literal["rigid", "quasi-steady"] = "quasi-steady",
    units: System = "si",
    **options: Any,
) -> pd.DataFrame:
    """Close each pipe in turn for a whole run, with pressure-driven demand.

    Args:
        net: the network.
        pipes: the ids to close, by default of all the pipes. Pumps and valves may be named too.
        duration: seconds. By default the file's, or a day if that is zero.
        minimum_pressure: in m, at which a junction gets nothing. By default the network's own.
        required_pressure: in m, at which it gets all. By default the network's own, which is next
            to nothing if the file gives none.
        model: as for `simulate`.
        units: `"file"` gives the frame in the file's units. The arguments are always in SI.
        **options: those of `sweep`, such as `folder`, `client` and `progress`.

    Returns:
        A row for each pipe. `unmet` is the volume that goes unmet beyond the intact network's,
        which is in `attrs["intact_unmet"]`. `junctions_affected` counts those that lack a litre
        and 1 % more than they did, and `worst_junction` is the one that loses most. If a run
        fails, its row has NaN, and the cause is in `failure`.

    Raises:
        SimulationError: if the intact network cannot be run.
    """
    check_study(criticality, net, units, options)
    topology = net.topology
    links = places_among(topology.pipe_ids if pipes is None else pipes, topology.link_ids, "link")
    given = {"minimum_pressure": minimum_pressure, "required_pressure": required_pressure}
    given = {name: pressure for name, pressure in given.items() if pressure is not None}
    net = net.with_options(pressure_driven=True, **given)
    run = _run(topology, model, seconds("duration", duration, topology.times.duration or DAY))
    intact = simulate(net, **run).unmet
    swept = ask(_Closure(net.topology, tuple(run.items())), links, (net.params, intact), options)

    affected, worst = swept.values["affected"], swept.values["worst"]
    columns = {
        "unmet": swept.values["unmet"],
        "junctions_affected": pd.arrays.IntegerArray(affected, ~swept.ok),
        "worst_junction": np.where(affected > 0, np.array(topology.junction_ids)[worst], ""),
        "failure": [swept.failures.get(row, "") for row in range(len(links))],
    }
    index = pd.Index([topology.link_ids[link] for link in links], name="pipe")
    frame = framed(net, index, columns, {"unmet": "volume"}, units)
    volume = topology.units.of("volume", units).factor
    frame.attrs["intact_unmet"] = float(np.sum(np.asarray(intact))) / volume
    return frame


def _run(topology: Topology, model: str, duration: float) -> dict[str, Any]:
    """Options for `simulate` that take the file's own steps, with as few reports as that allows."""
    run, times = {"model": model, "duration": duration, "save": ()}, topology.times
    steps = plan_run(topology, completed(run)).steps
    # A report ends a step. That changes nothing if a pattern's period ends there too.
    if model == "rigid" or times.pattern_start or times.report_step % times.pattern_step:
        return run
    own = {"hydraulic_step": float(steps.hydraulic_step), "rule_step": float(steps.rule_step)}
    daily = max(DAY // times.report_step, 1) * times.report_step
    return run | own | {"report_step": daily}


@dataclass(frozen=True)
class _Closure:
    topology: Topology
    run: tuple[tuple[str, Any], ...]

    def __call__(
        self, link: Int[Array, ""], shared: tuple[Params, Float[Array, " junction"]]
    ) -> dict[str, Array]:
        params, intact = shared
        params = dataclasses.replace(params, in_service=params.in_service.at[link].set(0.0))
        net = Network(self.topology, params, Source("", b"", "ascii"))
        more = simulate(net, **dict(self.run)).unmet - intact
        affected = more > jnp.maximum(_NOTICED, _NOTICED_SHARE * intact)
        return {
            "unmet": jnp.where(more.sum() < _ROUNDING, 0.0, more.sum()),
            "affected": affected.sum(),
            "worst": jnp.argmax(jnp.where(affected, more, 0.0)),
        }
