"""The network that users hold."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from hydrojax.backend.arrays import as_floats, filled
from hydrojax.display import Summarised, Summary
from hydrojax.errors import clock, suggestion
from hydrojax.network.labels import labelled, with_entries
from hydrojax.network.options import PARAMETERS, with_options
from hydrojax.network.params import FIELDS, Params
from hydrojax.network.topology import Topology, element_ids


@dataclass(frozen=True)
class Measured:
    """When a network's measured boundaries start, if they have dates, and the seconds after which
    their patterns begin again. A file has no place for these."""

    start: datetime | None
    end: float


@dataclass(frozen=True)
class Source:
    """The file that a network came from, kept so that it can be written back intact."""

    name: str
    data: bytes = dataclasses.field(repr=False)
    encoding: str
    errors: str = "strict"
    measured: Measured | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def text(self) -> str:
        return self.data.decode(self.encoding, self.errors)

    def holding(self, text: str) -> "Source":
        return dataclasses.replace(self, data=text.encode(self.encoding, self.errors))


class Network(Summarised, eqx.Module):
    """An immutable water network: a static `topology` and differentiable `params`.

    Each `*_ids` attribute is a tuple of strings in array order.
    """

    topology: Topology
    params: Params
    source: Source = eqx.field(static=True, repr=False)

    def replace(self, **params: ArrayLike | Mapping[str, Any]) -> "Network":
        """A copy with new values for the named parameters. A scalar fills a whole array.

        A dict, or a labelled Series, goes by id and leaves the other elements as they are:
        `net.replace(roughness={"P1": 90.0}, in_service={"P7": 0})`.

        New values never cause a recompilation. To run many values, `jax.vmap` over this call.
        """
        require_float64()
        arrays = {}
        for name, value in params.items():
            if name not in FIELDS:
                is_option = hasattr(self.topology.times, name) or hasattr(
                    self.topology.options, name
                )
                hint = " Use `with_options`." if is_option else suggestion(name, FIELDS)
                raise TypeError(f'A network has no parameter "{name}".{hint}')
            old = getattr(self.params, name)
            if (pairs := labelled(self.topology, name, value)) is not None:
                arrays[name] = with_entries(self.topology, name, old, pairs)
                continue
            array, shape = as_floats(value), old.shape
            if array.shape not in (shape, ()):
                raise ValueError(
                    f"`{name}` must be a scalar or have shape {shape}, but has shape {array.shape}."
                )
            arrays[name] = filled(array, shape)
        # Equinox's constructors would take a fifth as long as a small network's day.
        leaves, structure = jax.tree.flatten(self)
        return structure.unflatten(map(arrays.get, FIELDS, leaves))

    def with_options(self, **options: Any) -> "Network":
        """A copy with other values for the file's options and times.

        Args:
            **options: any of `pressure_driven`, `minimum_pressure`, `required_pressure` (m),
                `pressure_exponent`, `demand_multiplier`, `emitter_exponent`, `emitter_backflow`,
                `viscosity` and `headloss` (`"H-W"`, `"D-W"` or `"C-M"`, with a new `roughness`).
                In seconds: `duration`, `hydraulic_step`, `pattern_step`, `pattern_start`,
                `report_step`, `rule_step` and `clock_start`.

        Another law or exponent is compiled anew. Times and parameters are not.
        """
        names = (*PARAMETERS, *["roughness"] * ("headloss" in options))
        params = {name: options.pop(name) for name in names if name in options}
        topology = with_options(self.topology, options)
        if (
            topology.options.headloss != self.topology.options.headloss
            and "roughness" not in params
        ):
            raise ValueError(
                "Roughness means something else in each law of head loss, so give a new "
                "`roughness` with `headloss`."
            )
        return Network(topology, self.params, self.source).replace(**params)

    def _summary(self) -> Summary:
        topology, times = self.topology, self.topology.times
        headloss = topology.options.headloss.name.title().replace("_", "-")
        demand = "pressure-driven" if topology.options.pressure_driven else "fixed"
        logic = len(topology.pattern_ids), len(topology.controls.link), len(topology.rules.priority)
        rows = {
            "title": topology.title.strip().partition("\n")[0][:80],
            "elements": topology.describe_size(),
            "operation": "patterns: {}, controls: {}, rules: {}".format(*logic),
            "laws": f"{headloss} head loss, {demand} demand",
            "run": f"{clock(times.duration)}, with reports every {clock(times.report_step)}",
            "units": f"SI here, {topology.units.flow_name} in the file",
        }
        return Summary(
            f"Network {Path(self.source.name).name}", {k: v for k, v in rows.items() if v}
        )

    @property
    def node_ids(self) -> tuple[str, ...]:
        """Junctions, then reservoirs, then tanks."""
        return self.topology.node_ids

    @property
    def link_ids(self) -> tuple[str, ...]:
        """Pipes, then pumps, then valves."""
        return self.topology.link_ids

    @property
    def junction_ids(self) -> tuple[str, ...]:
        return self.topology.junction_ids

    @property
    def reservoir_ids(self) -> tuple[str, ...]:
        return self.topology.reservoir_ids

    @property
    def tank_ids(self) -> tuple[str, ...]:
        return self.topology.tank_ids

    @property
    def pipe_ids(self) -> tuple[str, ...]:
        return self.topology.pipe_ids

    @property
    def pump_ids(self) -> tuple[str, ...]:
        return self.topology.pump_ids

    @property
    def valve_ids(self) -> tuple[str, ...]:
        return self.topology.valve_ids

    @property
    def pattern_ids(self) -> tuple[str, ...]:
        return self.topology.pattern_ids

    @property
    def demand_ids(self) -> tuple[str, ...]:
        """The junction of each base demand. A junction appears once for each category."""
        return element_ids(self.topology, "demand")

    @property
    def emitter_ids(self) -> tuple[str, ...]:
        """The junctions that have an emitter."""
        return element_ids(self.topology, "emitter")

    @property
    def leak_ids(self) -> tuple[str, ...]:
        """The pipes that have leakage."""
        return element_ids(self.topology, "leak")


def is_concrete(value: object) -> bool:
    """Whether this is an array with values, as opposed to a tracer or a placeholder."""
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, Tracer)


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise RuntimeError(
            "hydrojax needs JAX's 64-bit mode, which has been turned off. "
            'Turn it on with jax.config.update("jax_enable_x64", True).'
        )
