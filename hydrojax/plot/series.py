"""Quantities against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hydrojax.errors import suggestion
from hydrojax.network.network import Network
from hydrojax.network.topology import Topology
from hydrojax.plot.axes import UnitSystem, add_legend, axes_or_new, plain, scale_of, time_scale
from hydrojax.run.result import OUTPUTS, Result
from hydrojax.run.switches import switches as switches_of
from hydrojax.studies.judge.comparison import furthest_reference

Ids = str | Sequence[str] | None
_MOST_LINES, _MOST_NAMED_SWITCHES = 5, 8


def time_series(
    result: Result,
    quantity: str = "pressure",
    ids: Ids = None,
    *,
    switches: bool = True,
    units: UnitSystem = "SI",
    ax: Axes | None = None,
) -> Axes:
    """Draw a quantity of some elements, with a vertical line at each switch.

    Args:
        result: a run. Switches have their exact times if it saved `"switch_time"`.
        quantity: a saved quantity, or `"level"` for tanks.
        ids: the elements. By default, the five that vary most.
        switches: mark the switches.
        units: `"SI"` or `"file"`.
        ax: the axes to draw on.
    """
    table, names = _table(result, quantity)
    ax, time, topology = axes_or_new(ax), np.asarray(result.time), result.topology
    clock, scale = time_scale(time), scale_of(quantity, topology, units)
    for column in _columns(names, ids, np.ptp(table, axis=0), OUTPUTS[quantity][0]):
        ax.plot(
            time / clock.size, table[:, column] / scale.size, label=_label(quantity, names[column])
        )
    if switches:
        _mark_switches(ax, result, clock.size)
    ax.set(xlabel=clock.label("time"), ylabel=scale.label(quantity))
    add_legend(ax)
    return ax


def epanet_comparison(
    net: Network,
    result: Result,
    quantity: str = "head",
    ids: Ids = None,
    *,
    hydraulic_step: float | None = None,
    units: UnitSystem = "SI",
    ax: Axes | None = None,
) -> Axes:
    """Run the network in EPANET, and draw its answer as circles on the lines of ours.

    Args:
        net: the network that was run. EPANET follows its controls, and knows of no schedule.
        result: a run from time 0, with evenly spaced reports.
        quantity: `"head"`, `"flow"` or `"demand"`.
        ids: the elements. By default, the five that differ most from EPANET.
        hydraulic_step: EPANET's, in seconds. A short one suits the rigid model.
        units: `"SI"` or `"file"`.
        ax: the axes to draw on.
    """
    if quantity not in ("head", "flow", "demand"):
        raise ValueError(f'`quantity` must be "head", "flow" or "demand", but is {quantity!r}.')
    (ours, names), time = _table(result, quantity), np.asarray(result.time)
    step = float(time[1]) if len(time) > 1 else None
    if not np.allclose(time, (step or 0) * np.arange(len(time))):
        raise ValueError("EPANET reports at even steps from time 0, and so must `result`.")
    run = furthest_reference(
        net, duration=float(time[-1]), report_step=step, hydraulic_step=hydraulic_step
    )
    theirs, ax = getattr(run, quantity), axes_or_new(ax)
    errors = np.abs(ours[: len(theirs)] - theirs).max(axis=0)
    clock, scale = time_scale(time), scale_of(quantity, net.topology, units)
    circles: dict[str, Any] = {
        "fillstyle": "none",
        "markersize": 4,
        "markevery": max(len(time) // 50, 1),
    }
    for column in _columns(names, ids, errors, OUTPUTS[quantity][0]):
        (line,) = ax.plot(
            time / clock.size, ours[:, column] / scale.size, label=_label(quantity, names[column])
        )
        ax.plot(
            run.time / clock.size,
            theirs[:, column] / scale.size,
            "o",
            color=line.get_color(),
            **circles,
        )
    ax.plot([], [], "ko", label="EPANET", **circles)
    largest = f"{errors.max() / scale.size:.2g} {scale.unit}"
    ax.set_title(
        f"Largest difference: {largest}, at {_label(quantity, names[errors.argmax()])}",
        fontsize="medium",
    )
    ax.set(xlabel=clock.label("time"), ylabel=scale.label(quantity))
    add_legend(ax)
    return ax


def _label(quantity: str, name: str) -> str:
    return f"{OUTPUTS[quantity][0]} {plain(name)}"


def _table(result: Result, quantity: str) -> tuple[np.ndarray, tuple[str, ...]]:
    if not isinstance(result, Result) or np.ndim(result.ok):
        raise ValueError("`result` must be one run from `simulate`, not a state or a batch.")
    if quantity not in OUTPUTS:
        hint = suggestion(quantity, OUTPUTS) or f" Choose among {', '.join(OUTPUTS)}."
        raise ValueError(f'There is no quantity "{quantity}" to draw.{hint}')
    topology: Topology = result.topology
    name, columns = ("pressure", topology.tanks) if quantity == "level" else (quantity, slice(None))
    if getattr(result, name) is None:
        raise ValueError(f'"{name}" was not saved in this run. Add it to `save`.')
    return np.asarray(getattr(result, name))[:, columns], getattr(
        topology, f"{OUTPUTS[quantity][0]}_ids"
    )


def _columns(names: tuple[str, ...], ids: Ids, interest: np.ndarray, kind: str) -> list[int]:
    if not names:
        raise ValueError(f"The network has no {kind}.")
    if ids is None:
        return sorted(np.argsort(-interest, kind="stable")[:_MOST_LINES].tolist())
    chosen = [ids] if isinstance(ids, str) else ids
    for name in (name for name in chosen if name not in names):
        raise ValueError(f'"{name}" is not a {kind}.{suggestion(str(name), names)}')
    return [names.index(name) for name in chosen]


def _mark_switches(ax: Axes, result: Result, unit: float) -> None:
    moments: dict[float, list[str]] = {}
    for switch in switches_of(result):
        text = f"{result.topology.describe_link(switch.link)} {switch.state}"
        moments.setdefault(switch.time, []).append(text)
    named, room = -np.inf, 0.04 * np.ptp(np.asarray(result.time))
    for index, (time, texts) in enumerate(moments.items()):
        ax.axvline(
            time / unit,
            color="0.6",
            linewidth=0.7,
            linestyle=":",
            label=None if index else "switch",
        )
        if len(moments) <= _MOST_NAMED_SWITCHES and time - named > room:
            named = time
            text = ", ".join(texts[:2]) + ", ..." * (len(texts) > 2)
            style: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "top", "color": "0.4"}
            ax.text(
                time / unit,
                0.98,
                plain(text),
                transform=ax.get_xaxis_transform(),
                fontsize="x-small",
                **style,
            )
