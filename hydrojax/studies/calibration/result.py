"""What `calibrate` returns."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.display import Summarised, Summary
from hydrojax.network.conversion import factors, output_units
from hydrojax.network.network import Network
from hydrojax.network.units import System, Unit
from hydrojax.studies.calibration.diagnosis import Diagnosis
from hydrojax.studies.calibration.uncertainty import Uncertainty
from hydrojax.studies.scales import value_units
from hydrojax.studies.unknowns import Unknowns
from hydrojax.tables.observations import Observations, Sensor

# The data determine a parameter if they leave less than this share of its prior's spread.
_DETERMINED = 1 / 3
_VALUES = ("initial", "value", "standard_error", "lower", "upper")
_READINGS = ("observed", "initial", "fitted")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Summarised):
    """A fit. Every number is in SI units, and `to_pandas` gives them in the file's.

    Attributes:
        network: the fitted network, ready for `simulate` and `write_inp`.
        parameters: a row for each unknown: its `initial` and fitted `value` (for a group, the
            mean), `standard_error`, the `lower` and `upper` ends of its interval, whether the data
            have `determined` it, and whether it is `at_bound`.
        correlation: of the unknowns' errors. Near 1 or -1, the data see only a joint effect.
        readings: a row for each reading: `time`, `quantity`, `id`, `observed`, the `initial` and
            the `fitted` network's value, and whether it was `held_out`.
        history: a row for each trial: its `stage`, its `cost` there, and whether it was
            `accepted` or `failed`.
        converged: whether the fit ended at a minimum, and not at its last trial or against a jump.
        offsets: if any were fitted, a row for each logger, like those of `parameters`. The `value`
            is what it reads too much. It is in the `fitted` readings, but not in the `network`.
        diagnosis: if the error ended far above the noise: which `loggers` and `hours` carry it,
            its likely `cause`, and whether that is the `boundaries`. It prints as a few sentences.
    """

    network: Network
    parameters: pd.DataFrame
    correlation: pd.DataFrame | None
    readings: pd.DataFrame
    history: pd.DataFrame
    converged: bool
    offsets: pd.DataFrame | None = None
    diagnosis: Diagnosis | None = None

    @property
    def errors(self) -> pd.DataFrame:
        """For each quantity, on `"fitted"` and `"held out"` data: the errors before and after."""
        readings = self.readings
        error = readings["fitted"] - readings["observed"]
        table = pd.DataFrame(
            {
                "quantity": readings["quantity"],
                "data": np.where(readings["held_out"], "held out", "fitted"),
                "before": (readings["initial"] - readings["observed"]) ** 2,
                "after": error**2,
                "error": error,
            }
        )

        def summed_up(rows: pd.DataFrame) -> dict[str, float]:
            before, after, error = rows[["before", "after", "error"]].to_numpy().T
            return {
                "readings": len(rows),
                "initial_rmse": np.sqrt(before.mean()),
                "rmse": np.sqrt(after.mean()),
                "mse": after.mean(),
                "bias": error.mean(),
                "largest": np.abs(error).max(),
            }

        groups = {key: summed_up(rows) for key, rows in table.groupby(["quantity", "data"])}
        return pd.DataFrame.from_dict(groups, orient="index").rename_axis(["quantity", "data"])

    @property
    def undetermined(self) -> list[tuple[str, str]]:
        """The parameters that the data say little about, and that the prior holds in place."""
        return self.parameters.query("determined == False").index.tolist()

    def to_pandas(self, *, units: System = "si") -> dict[str, pd.DataFrame]:
        """The `parameters`, `readings` and `errors`, and any `offsets`, each with a last `unit`.

        With `units="file"` parameters are as the file states them, and readings as EPANET reports
        them. `mse` is in the square of its unit.
        """
        net, sensors = self.network, self.readings[["quantity", "id"]].itertuples(index=False)
        own = value_units(net, self.parameters.index.tolist(), units)
        parameters = _converted(self.parameters, _VALUES, own)
        readings = _converted(self.readings, _READINGS, output_units(net.topology, sensors, units))
        errors = replace(self, readings=readings).errors
        errors["unit"] = [net.topology.units.of(name, units).name for name, _ in errors.index]
        frames = {"parameters": parameters, "readings": readings, "errors": errors}
        if self.offsets is not None:
            own = output_units(net.topology, self.offsets.index, units)
            frames["offsets"] = _converted(self.offsets, _VALUES[1:], own)
        return frames

    def _summary(self) -> Summary:
        ending = "converged" if self.converged else "not converged"
        rows = {"trials": f"{len(self.history)}, {ending}"}
        for (quantity, data), row in self.errors.iterrows():  # pyright: ignore[reportGeneralTypeIssues]
            unit = "m3/s" if quantity == "flow" else "m"
            rows[f"{quantity}, {data}"] = (
                f"RMS error {row['rmse']:.3g} {unit}, from {row['initial_rmse']:.3g}"
            )
        if self.correlation is not None:
            rows["undetermined"] = f"{len(self.undetermined)} of {len(self.parameters)}"
        if self.offsets is not None:
            (quantity, name), size = max(self.offsets["value"].items(), key=lambda x: abs(x[1]))  # pyright: ignore[reportGeneralTypeIssues]
            unit = self.network.topology.units.of(quantity, "si").name
            rows["offsets"] = f"{len(self.offsets)}, up to {size:+.3g} {unit} at {quantity} {name}"
        if self.diagnosis is not None:
            cause = self.diagnosis.cause or "not clear"
            rows["diagnosis"] = f"{self.diagnosis.ratio:.1f} times the noise. Likely cause: {cause}"
        return Summary(f"Calibration of {', '.join(self.parameters.index.unique(0))}", rows)


def _converted(table: pd.DataFrame, columns: tuple[str, ...], units: list[Unit]) -> pd.DataFrame:
    scale = factors(units)
    return table.assign(**{c: table[c] / scale for c in columns}, unit=[u.name for u in units])


def parameter_table(
    unknowns: Unknowns, z: Float[np.ndarray, " unknown"], errors: Uncertainty | None
) -> pd.DataFrame:
    given, value = unknowns.table, unknowns.values(z)
    lower, upper, spread, step = (given[c].to_numpy() for c in ("lower", "upper", "spread", "step"))
    error = np.full(len(z), np.nan) if errors is None else np.sqrt(errors.covariance.diagonal())
    reach = error * (errors.reach if errors else 1.0)
    ends = [unknowns.values(np.clip(z + side * reach, lower, upper)) for side in (-1, 1)]
    determined = error < _DETERMINED * np.where(np.isinf(spread), 1.0, spread)
    columns = {
        "initial": given["initial"],
        "value": value,
        "standard_error": error * np.where(np.isnan(step), np.abs(value), step),
        "lower": np.minimum(*ends),
        "upper": np.maximum(*ends),
        "determined": np.nan if errors is None else determined,
        "at_bound": (z <= lower + 1e-6) | (z >= upper - 1e-6),
    }
    return pd.DataFrame(columns, given.index)


def offset_table(values: pd.DataFrame, sensors: list[Sensor]) -> pd.DataFrame | None:
    if not sensors:
        return None
    index = pd.MultiIndex.from_tuples(sensors, names=["quantity", "id"])
    return values.drop(columns=["initial", "at_bound"]).set_axis(index)


def reading_table(
    seen: Observations, initial: np.ndarray, fitted: np.ndarray, until: float
) -> pd.DataFrame:
    row, column = places = np.nonzero(np.isfinite(seen.values))
    quantity, name = np.array(seen.sensors, object)[column].T
    return pd.DataFrame(
        {
            "time": seen.time[row],
            "quantity": quantity,
            "id": name,
            "observed": seen.values[places],
            "initial": initial[places],
            "fitted": fitted[places],
            "held_out": seen.time[row] > until,
        }
    )
