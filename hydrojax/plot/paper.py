"""The paper's figures, drawn from our results."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hydrojax.analysis.response import Response
from hydrojax.network.network import Network
from hydrojax.network.units import HOUR
from hydrojax.physics.shapes import smoothstep
from hydrojax.plot.axes import plain
from hydrojax.plot.linear import conductances, energy_decay
from hydrojax.plot.maps import network_map
from hydrojax.studies.paper.simulations import Pair
from hydrojax.studies.paper.theory import CHANGES, Procedures


def _panels(title: str, rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * columns, 3.1 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def ramps() -> Figure:
    figure, (value, rate) = _panels("The quintic ramp, ending at its scheduled time", 1, 2)
    time = jnp.linspace(-330, 30, 361)
    for width in (60, 150, 300):
        u, slope = jax.jvp(smoothstep, (1 + time / width,), (jnp.full_like(time, 1 / width),))
        value.plot(time, u, label=f"{width} s")
        rate.plot(time, slope)
    value.set(xlabel="time (s)", ylabel="control")
    rate.set(xlabel="time (s)", ylabel="rate (1/s)")
    value.legend(title="width")
    return figure


def maps(networks: Mapping[str, Network]) -> Figure:
    figure, axes = _panels("The networks", -(-len(networks) // 3), 3)
    for axis in axes:
        axis.set_axis_off()
    for axis, (name, net) in zip(axes, networks.items(), strict=False):
        network_map(net, ax=axis).set_title(f"{name}: {len(net.link_ids)} links")
    return figure


def comparison(title: str, pair: Pair) -> Figure:
    """The junction and the link that vary most, the spread of errors, their norms, and demand."""
    result, reference, _ = pair
    topology, hours = result.topology, reference.time / HOUR
    figure, (head, flow, spread, norms, demand, spare) = _panels(title, 2, 3)
    spare.set_axis_off()
    errors = []
    for axis, ours, theirs, ids, unit in (
        (head, result.head, reference.head[:, topology.junctions], topology.node_ids, "head (m)"),
        (flow, result.flow, reference.flow, topology.link_ids, "flow (m³/s)"),
    ):
        ours, most = np.asarray(ours)[:, : theirs.shape[1]], np.ptp(theirs, axis=0).argmax()
        axis.plot(hours, ours[:, most], label="rigid model")
        axis.plot(hours, theirs[:, most], "k--", linewidth=1, label="EPANET")
        axis.set(ylabel=f"{unit} of {plain(ids[most])}")
        errors.append(np.abs(ours - theirs))
        relative = errors[-1] / np.maximum(np.abs(theirs), 1e-3)
        low, middle, high = np.percentile(relative, [10, 50, 90], axis=1)
        (line,) = spread.semilogy(hours, middle, label=unit.split()[0])
        spread.fill_between(hours, low, high, color=line.get_color(), alpha=0.25)
    spread.set(ylabel="relative error: median, 10 to 90 %", ylim=(1e-9, 1))
    error = np.hstack(errors)
    norms.semilogy(hours, np.linalg.norm(error, axis=1) / error.shape[1], label="2-norm")
    norms.semilogy(hours, error.max(axis=1) / error.shape[1], label="largest")
    norms.set(ylabel="state error / number of states")
    demand.plot(hours, 1e3 * np.asarray(result.demand)[:, topology.junctions].sum(axis=1))
    demand.set(ylabel="total demand (L/s)")
    for axis in (head, flow, spread, norms, demand):
        axis.set(xlabel="time (h)")
    for axis in (head, spread, norms):
        axis.legend()
    return figure


def stability(studies: Mapping[str, Procedures], decays: Mapping[str, Response]) -> Figure:
    figure, axes = _panels("Conductances and the decay of energy", len(studies), 2)
    for (weights, energy), (name, study) in zip(axes.reshape(-1, 2), studies.items(), strict=True):
        conductances(study.linear, ax=weights).set_title(name)
        energy_decay(decays[name], ax=energy).set_title(name)
    return figure


def screening(studies: Mapping[str, Procedures]) -> Figure:
    figure, (errors, *ranks) = _panels("Procedures 1 and 2", 1, 1 + len(studies))
    for axis, (name, study) in zip(ranks, studies.items(), strict=True):
        (line,) = errors.loglog(100 * CHANGES, study.residual, "o-", label=f"{name}, residual")
        errors.loglog(
            100 * CHANGES, study.shift, ":", color=line.get_color(), label=f"{name}, shift"
        )
        top, places = study.direct.index[:6], np.arange(6)
        axis.bar(
            places - 0.2, study.direct[top], 0.4, color="0.35", label="direct, as in the paper"
        )
        axis.bar(places + 0.2, study.total[top], 0.4, color="0.7", label="total")
        axis.set_xticks(places, [plain(str(pipe)) for pipe in top])
        axis.set(title=name, xlabel="pipe", ylabel="|dA/dθ| (s/m²)")
        axis.legend()
    errors.set(xlabel="change in all roughness (%)", ylabel="norm of the change in A (s/m²)")
    errors.legend()
    return figure


def stressed_day(sweep: pd.DataFrame) -> Figure:
    figure, axes = _panels("Net3 through a day of stress demand", 2, 3)
    table, hours = sweep.assign(litres=1e3 * sweep["demand"]), sweep["hour"]
    for axis, column, label in zip(
        axes,
        ("litres", "stability", "pbh", "greatest_kappa", "authority"),
        ("total demand (L/s)", "stability (1/s)", "PBH margin", "greatest κ (s/m²)", "authority"),
        strict=False,
    ):
        axis.plot(hours, table[column])
        axis.set(xlabel="time (h)", ylabel=label)
    axes[-1].plot(table["litres"], table["authority"], ".")
    axes[-1].set(xlabel="total demand (L/s)", ylabel="authority")
    return figure
