"""hydrojax: a differentiable simulator of water distribution networks."""

import importlib
import os
import sys
from typing import TYPE_CHECKING

# Names load on first use, so that the command can print its help without importing JAX.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "HydraulicWarning": "errors",
    "InpError": "errors",
    "InpWarning": "errors",
    "SimulationError": "errors",
    "Network": "network.network",
    "Params": "network.params",
    "Schedule": "network.schedule",
    "Status": "network.logic",
    "NetworkBuilder": "inp.builder",
    "write_inp": "inp.writer",
    "from_epyt": "interop.epyt",
    "from_wntr": "interop.wntr",
    "example": "inp.examples",
    "read_inp": "inp.reader",
    "ImplicitEuler": "solve.dirk",
    "Sdirk3": "solve.dirk",
    "Reason": "solve.failure",
    "Result": "solve.result",
    "State": "solve.result",
    "simulate": "solve.simulate",
    "steady_state": "solve.simulate",
}
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]

if TYPE_CHECKING:
    from hydrojax.errors import HydraulicWarning as HydraulicWarning
    from hydrojax.errors import InpError as InpError
    from hydrojax.errors import InpWarning as InpWarning
    from hydrojax.errors import SimulationError as SimulationError
    from hydrojax.inp.builder import NetworkBuilder as NetworkBuilder
    from hydrojax.inp.examples import example as example
    from hydrojax.inp.reader import read_inp as read_inp
    from hydrojax.inp.writer import write_inp as write_inp
    from hydrojax.interop.epyt import from_epyt as from_epyt
    from hydrojax.interop.wntr import from_wntr as from_wntr
    from hydrojax.network.logic import Status as Status
    from hydrojax.network.network import Network as Network
    from hydrojax.network.params import Params as Params
    from hydrojax.network.schedule import Schedule as Schedule
    from hydrojax.solve.dirk import ImplicitEuler as ImplicitEuler
    from hydrojax.solve.dirk import Sdirk3 as Sdirk3
    from hydrojax.solve.failure import Reason as Reason
    from hydrojax.solve.result import Result as Result
    from hydrojax.solve.result import State as State
    from hydrojax.solve.simulate import simulate as simulate
    from hydrojax.solve.simulate import steady_state as steady_state
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'hydrojax' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"hydrojax.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
