"""The labelled Jacobian of chosen outputs to chosen parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hydrojax.errors import SimulationError, StudyError, suggestion
from hydrojax.network.conversion import factors, output_units
from hydrojax.network.network import Network
from hydrojax.network.units import System, check_system
from hydrojax.run.case import require_network
from hydrojax.run.result import OUTPUTS
from hydrojax.studies.experiment import Experiment, Mode, linearised
from hydrojax.studies.scales import step_units
from hydrojax.studies.unknowns import Parameters, choose
from hydrojax.tables.observations import Sensor

Outputs = str | Sequence[str] | Mapping[str, Sequence[str] | None]


def sensitivity(
    net: Network,
    of: Outputs = "pressure",
    to: Parameters = "roughness",
    *,
    time: float | None = None,
    relative: bool = False,
    mode: Mode = "auto",
    memory: float = 1e9,
    units: System = "si",
    **options: Any,
) -> pd.DataFrame:
    """The exact derivative of each output with respect to each parameter.

    It is that of the steady state at `time`, unless a `duration` or `report_times` is given.

    Args:
        net: the network.
        of: quantities, such as `"pressure"`, `"flow"` or `"level"`, for all their elements, or a
            mapping such as `{"pressure": ["J1", "J7"], "flow": None}`.
        to: names of parameters, or `Parameter`s. A group's column is for a common factor on its
            elements, or a common shift.
        time: the time of the steady state, in seconds. By default 0.
        relative: give each derivative for a relative change: the parameter times the derivative.
        mode: `"forward"` takes a pass for each column and `"reverse"` for each row. `"auto"`
            picks the cheaper.
        memory: bytes for the passes that run side by side. The result is not counted.
        units: `"file"` gives outputs as EPANET reports them, for a change of one in each parameter
            as the file states it: psi for each inch, say.
        **options: those of `simulate`, such as `duration`, `report_times` and `model`, which here
            defaults to `"quasi-steady"`.

    Returns:
        Rows by quantity and id, after the time if there are several; columns by parameter and id.

    Raises:
        StudyError: for an unknown name or id, or a matrix too large for memory.
        SimulationError: if the hydraulics fail.
    """
    require_network(net)
    check_system(units)
    over_time = any(options.get(name) is not None for name in ("duration", "report_times"))
    if over_time and time is not None:
        raise StudyError("`time` is for a steady state. Over time, give only `report_times`.")
    for name in () if over_time else sorted(set(options) - {"schedule", "keep_controls"}):
        raise StudyError(f"`{name}` applies only over time. Give a `duration` or `report_times`.")
    sensors, unknowns = _sensors(net, of), choose(net, to, "relative" if relative else "absolute")
    steady_at = None if over_time else 0.0 if time is None else time
    experiment = Experiment(net, unknowns, sensors, steady_at, {"model": "quasi-steady"} | options)
    rows = factors(output_units(net.topology, sensors, units))
    columns = factors(step_units(net, unknowns, units)) if units == "file" else 1.0
    z = np.zeros(len(unknowns.table))
    _, jacobian, failure = linearised(experiment, z, experiment.sweeps(len(z), mode, memory))
    if np.asarray(failure.reason):
        raise SimulationError(failure.of(net.topology).explain())

    times, levels = experiment.times, np.array(sensors, object).T
    index = pd.MultiIndex.from_arrays(
        [np.repeat(times, len(sensors)), *np.tile(levels, len(times))][not over_time :],
        names=["time", "quantity", "id"][not over_time :],
    )
    values = np.array(jacobian)
    if units == "file":
        values *= columns
        values /= np.tile(rows, len(times))[:, None]
    return pd.DataFrame(values, index, unknowns.table.index, copy=False)


def _sensors(net: Network, outputs: Outputs) -> list[Sensor]:
    listed = [outputs] if isinstance(outputs, str) else outputs
    sensors = []
    for quantity in listed:
        if quantity not in OUTPUTS:
            hint = suggestion(str(quantity), OUTPUTS) or f" Choose among {', '.join(OUTPUTS)}."
            raise StudyError(f'There is no output "{quantity}".{hint}')
        ids = listed[quantity] if isinstance(listed, Mapping) else None
        ids = getattr(net, f"{OUTPUTS[quantity][0]}_ids") if ids is None else ids
        sensors += [
            Sensor(quantity, str(name)) for name in ([ids] if isinstance(ids, str) else ids)
        ]
    if not sensors:
        raise StudyError("No element of the network has these outputs.")
    return sensors
