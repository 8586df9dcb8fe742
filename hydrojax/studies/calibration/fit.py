"""`calibrate`: checks its arguments, and sets the optimiser to work on the misfit."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from hydrojax.backend.programs import program
from hydrojax.errors import SimulationError, StudyError, StudyWarning
from hydrojax.network.network import Network
from hydrojax.progress import progress_bar
from hydrojax.run.case import require_network
from hydrojax.run.failure import Failure
from hydrojax.studies.calibration.diagnosis import Diagnosis, diagnose
from hydrojax.studies.calibration.misfit import BySensor, Loss, Misfit, by_sensor, linearised_misfit
from hydrojax.studies.calibration.offsets import Chosen, choose_offsets
from hydrojax.studies.calibration.optimisers import (
    Box,
    Trial,
    least_squares,
    quasi_newton,
)
from hydrojax.studies.calibration.result import (
    Calibration,
    offset_table,
    parameter_table,
    reading_table,
)
from hydrojax.studies.calibration.stages import Ending, Stages
from hydrojax.studies.calibration.uncertainty import uncertainty
from hydrojax.studies.experiment import Experiment, Vector, linearised, readings
from hydrojax.studies.unknowns import Parameters, Unknowns, applied, choose
from hydrojax.tables.observations import Observations, lined_up

_MOST_TRIALS = {"least-squares": 100, "quasi-newton": 2000}


def calibrate(
    net: Network,
    observations: Observations,
    fit: Parameters = "roughness",
    *,
    until: float | None = None,
    noise: BySensor | None = None,
    weights: BySensor | None = None,
    offsets: Chosen | None = None,
    loss: Loss = "squared",
    method: Literal["least-squares", "quasi-newton"] = "least-squares",
    max_trials: int | None = None,
    tolerance: float = 1e-4,
    confidence: float | None = 0.95,
    memory: float = 1e9,
    progress: bool = True,
    model: Literal["rigid", "quasi-steady"] = "quasi-steady",
    **options: Any,
) -> Calibration:
    """Fit parameters to observations, on exact derivatives.

    The cost is half the sum of `weight * loss(error / noise)` over the readings, and of
    `(change / prior)^2` over the unknowns. A trial on which the hydraulics fail is rejected.
    If the error ends at over three times the noise, this warns, and gives a `diagnosis`.

    Args:
        net: the network, with the values to start from.
        observations: from `read_observations`.
        fit: names of parameters, or `Parameter`s with groups, bounds and priors.
        until: readings after this many seconds are held out, to test the fit.
        noise: the readings' standard deviation in SI: one number, or a mapping by quantity, by id
            or by `(quantity, id)`. Where it is not given, the fit assumes 0.1 m, or 2 % of a
            sensor's flow, and the standard errors take it from the residuals.
        weights: how much each sensor counts, given like `noise`. 0 leaves it out.
        offsets: the loggers that may each read a constant too much: True for all, a list of ids or
            quantities, or the offsets' prior standard deviations, given like `noise`. The default
            prior is 1 m, or a fifth of a sensor's flow.
        loss: `"squared"`, or `"huber"`, `"soft-l1"` or `"cauchy"`, which count errors of over
            twice the noise less.
        method: `"least-squares"` is Levenberg-Marquardt. `"quasi-newton"` is L-BFGS, which needs
            more trials but only a gradient for each.
        max_trials: the most points to try in a stage. By default 100, or 2,000 for quasi-Newton.
        tolerance: stop when three steps in a row lower the cost by less than this share.
        confidence: the probability that an interval covers the truth. None skips the standard
            errors, which need the dense Jacobian.
        memory: bytes for building the Jacobian, as in `sensitivity`.
        progress: show a progress bar.
        model: the default gives a fitted network on which EPANET agrees.
        **options: those of `simulate`, such as `schedule` or `hydraulic_step`.

    Raises:
        StudyError: if the arguments do not make a problem that can be solved.
        SimulationError: if the hydraulics fail at the starting values.
    """
    require_network(net)
    if not isinstance(observations, Observations):
        raise TypeError("`observations` must come from hydrojax.read_observations.")
    if method not in _MOST_TRIALS:
        raise StudyError(f'`method` must be "least-squares" or "quasi-newton", but is {method!r}.')
    if confidence is not None and not 0 < confidence < 1:
        raise StudyError(f"`confidence` must be between 0 and 1, but is {confidence}.")
    if max_trials is not None and max_trials < 1:
        raise StudyError(f"`max_trials` must be at least 1, but is {max_trials}.")
    observations, until = lined_up(net, observations), math.inf if until is None else until
    rows = observations.time <= until
    seen = dataclasses.replace(
        observations, time=observations.time[rows], values=observations.values[rows]
    )
    misfit, unknowns = Misfit(seen, noise, weights, loss), choose(net, fit, "fit")
    shifts = choose_offsets(seen, offsets, misfit)
    # The network's unknowns come first, and then the loggers'.
    count, table = len(unknowns.table), pd.concat([unknowns.table, shifts.unknowns.table])
    box = Box(*(table[column].to_numpy() for column in Box._fields))

    def experiment_at(times: np.ndarray, net: Network, unknowns: Unknowns) -> Experiment:
        times = times - (float(options["initial"].time) if options.get("initial") else 0.0)
        settings = {"model": model, "report_times": times, **options}
        return Experiment(net, unknowns, observations.sensors, None, settings)

    whole, fitted = (experiment_at(o.time, net, unknowns) for o in (observations, seen))

    def simulated(z: np.ndarray) -> tuple[np.ndarray, Failure]:
        values, failure = jax.device_get(readings(whole, z[:count]))
        return values + shifts.effect @ z[count:], failure.of(net.topology)

    def residuals(misfit: Misfit, z: np.ndarray) -> tuple[Array, Array]:
        values, jacobian, _ = linearised(fitted, z[:count], fitted.sweeps(count, "auto", memory))
        return linearised_misfit(misfit, values, jacobian, shifts.effect, z[count:])

    def trials(misfit: Misfit, z: np.ndarray) -> Iterator[Trial]:
        if method == "least-squares":
            return least_squares(partial(residuals, misfit), box, z)
        return quasi_newton(lambda z: _cost(z, fitted, misfit, shifts.effect), box, z)

    start = np.zeros(len(table))
    switching = bool(
        net.tank_ids or net.topology.controls.link.size or net.topology.rules.link.size
    )
    with progress_bar("Starting", "trials", None, progress) as bar:
        before, failure = simulated(start)
        if not np.isfinite(before[: len(seen.time)]).all():
            raise SimulationError(f"The network fails before it is fitted. {failure.explain()}")
        stages = Stages(trials, lambda z: simulated(z)[0], max_trials or _MOST_TRIALS[method], bar)
        ending = stages.fit(misfit, start, tolerance, switching)
    z, history = ending.z, stages.history
    after, failure = simulated(z)
    network = Network(net.topology, _fitted(unknowns.blocks, net.params, z[:count]), net.source)
    diagnosis = diagnose(network, seen, after, misfit, partial(experiment_at, seen.time), memory)
    _warn(ending, failure, diagnosis)

    errors = correlation = None
    if confidence is not None:
        sensor = misfit.place % len(seen.sensors)
        kind = pd.factorize(np.array([s.quantity for s in seen.sensors]))[0][sensor]
        estimated = (
            by_sensor("noise", noise, seen.sensors, np.zeros(len(seen.sensors)))[sensor] == 0
        )
        left, jacobian = map(np.asarray, residuals(misfit, z))
        errors = uncertainty(left, jacobian, box.spread, misfit.weight, kind, estimated, confidence)
        size, labels = np.sqrt(errors.covariance.diagonal()), table.index
        correlation = pd.DataFrame(errors.covariance / np.outer(size, size), labels, labels)
    values = parameter_table(Unknowns(unknowns.blocks, table), z, errors)
    return Calibration(
        network=network,
        parameters=values.iloc[:count].set_axis(unknowns.table.index),
        correlation=correlation,
        readings=reading_table(observations, before, after, until),
        history=pd.DataFrame(history, columns=["stage", "cost", "accepted", "failed"]).rename_axis(
            "trial"
        ),
        converged=ending.settled and not ending.blocked,
        offsets=offset_table(values.iloc[count:], shifts.sensors),
        diagnosis=diagnosis,
    )


@program
def _cost(
    z: ArrayLike, experiment: Experiment, misfit: Misfit, effect: Float[np.ndarray, "sensor offset"]
) -> tuple[Array, Vector]:
    """The cost of the readings, and its gradient."""

    def cost(z: Vector) -> Array:
        own, offsets = jnp.split(z, [len(z) - effect.shape[1]])
        return jnp.sum(misfit.residuals(experiment.readings(own)[0] + effect @ offsets) ** 2) / 2

    return jax.value_and_grad(cost)(z)


_fitted = program(applied)


def _warn(ending: Ending, failure: Failure, diagnosis: Diagnosis | None) -> None:
    for happened, message in (
        (not ending.settled, "The cost was still falling at the last trial. Allow more trials."),
        (
            ending.blocked,
            "The fit ended where a switch crosses a reading or the hydraulics fail, so it may not "
            "be the best, and its intervals may not hold. "
            'Try loss="cauchy", other starting values, or fitting `control_threshold` too.',
        ),
        (failure.reason, f"The fitted network fails on the held-out data. {failure.explain()}"),
        (diagnosis, str(diagnosis)),
    ):
        if happened:
            warnings.warn(message, StudyWarning, stacklevel=3)
