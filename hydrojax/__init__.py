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
    "AnalysisError": "errors",
    "equilibrium": "solve.simulate",
    "LinearModel": "analysis.linear",
    "linearize": "analysis.linear",
    "stability_margin": "analysis.margins",
    "pbh_margin": "analysis.margins",
    "kalman_margin": "analysis.reduced",
    "reduce_model": "analysis.reduced",
    "pump_authority": "analysis.response",
    "linear_response": "analysis.response",
    "modes": "analysis.modes",
    "check_assumptions": "analysis.assumptions",
    "equilibrium_sensitivity": "analysis.sensitivity",
    "matrix_sensitivity": "analysis.sensitivity",
    "rank_parameters": "analysis.sensitivity",
    "validity_radius": "analysis.validity",
    "screen_linearization": "analysis.validity",
    "screen_margins": "analysis.screening",
    "margin_derivatives": "analysis.screening",
    "demand_sweep": "analysis.demand",
    "StudyError": "errors",
    "StudyWarning": "errors",
    "TableError": "errors",
    "Observations": "tables.observations",
    "read_observations": "tables.loggers",
    "Parameter": "studies.unknowns",
    "calibrate": "studies.calibration.fit",
    "Calibration": "studies.calibration.result",
    "sensitivity": "studies.sensitivity",
    "sweep": "studies.sweeping.sweep",
    "read_sweep": "studies.sweeping.sweep",
    "Sweep": "studies.sweeping.sweep",
}
__all__ = sorted([*_HOMES, "plot"])  # pyright: ignore[reportUnsupportedDunderAll]

if TYPE_CHECKING:
    from hydrojax import plot as plot
    from hydrojax.analysis.assumptions import check_assumptions as check_assumptions
    from hydrojax.analysis.demand import demand_sweep as demand_sweep
    from hydrojax.analysis.linear import LinearModel as LinearModel
    from hydrojax.analysis.linear import linearize as linearize
    from hydrojax.analysis.margins import pbh_margin as pbh_margin
    from hydrojax.analysis.margins import stability_margin as stability_margin
    from hydrojax.analysis.modes import modes as modes
    from hydrojax.analysis.reduced import kalman_margin as kalman_margin
    from hydrojax.analysis.reduced import reduce_model as reduce_model
    from hydrojax.analysis.response import linear_response as linear_response
    from hydrojax.analysis.response import pump_authority as pump_authority
    from hydrojax.analysis.screening import margin_derivatives as margin_derivatives
    from hydrojax.analysis.screening import screen_margins as screen_margins
    from hydrojax.analysis.sensitivity import equilibrium_sensitivity as equilibrium_sensitivity
    from hydrojax.analysis.sensitivity import matrix_sensitivity as matrix_sensitivity
    from hydrojax.analysis.sensitivity import rank_parameters as rank_parameters
    from hydrojax.analysis.validity import screen_linearization as screen_linearization
    from hydrojax.analysis.validity import validity_radius as validity_radius
    from hydrojax.errors import AnalysisError as AnalysisError
    from hydrojax.errors import HydraulicWarning as HydraulicWarning
    from hydrojax.errors import InpError as InpError
    from hydrojax.errors import InpWarning as InpWarning
    from hydrojax.errors import SimulationError as SimulationError
    from hydrojax.errors import StudyError as StudyError
    from hydrojax.errors import StudyWarning as StudyWarning
    from hydrojax.errors import TableError as TableError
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
    from hydrojax.solve.simulate import equilibrium as equilibrium
    from hydrojax.solve.simulate import simulate as simulate
    from hydrojax.solve.simulate import steady_state as steady_state
    from hydrojax.studies.calibration.fit import calibrate as calibrate
    from hydrojax.studies.calibration.result import Calibration as Calibration
    from hydrojax.studies.sensitivity import sensitivity as sensitivity
    from hydrojax.studies.sweeping.sweep import Sweep as Sweep
    from hydrojax.studies.sweeping.sweep import read_sweep as read_sweep
    from hydrojax.studies.sweeping.sweep import sweep as sweep
    from hydrojax.studies.unknowns import Parameter as Parameter
    from hydrojax.tables.loggers import read_observations as read_observations
    from hydrojax.tables.observations import Observations as Observations
else:

    def __getattr__(name: str) -> object:
        if name == "plot":
            return importlib.import_module("hydrojax.plot")
        if name not in _HOMES:
            raise AttributeError(f"module 'hydrojax' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"hydrojax.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
