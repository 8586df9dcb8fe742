import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import HOUR, SMALL, assert_agrees, column, from_text

import hydrojax as hj
from hydrojax.physics.system import System

NET = from_text(SMALL)
TIMES = jnp.array([0.0, 1.5, 3.0, 4.0]) * HOUR
SAVE = ("head", "flow", "opening", "setting")


def scheduled(speeds, settings, times=TIMES, **options):
    opened = jnp.array([1.0, 0.0, 0.0, 1.0])
    schedule = hj.Schedule(
        times, speed={"U": speeds}, setting={"V": settings}, status={"P1": opened}
    )
    return hj.simulate(NET, schedule=schedule, save=SAVE, **options)


SPEEDS, SETTINGS = jnp.array([1.0, 1.0, 0.0, 1.1]), jnp.array([12.0, 40.0, 40.0, 5.0])


def test_a_schedule_does_what_the_same_controls_do_in_epanet():
    lines = [
        f"LINK {link} {value} AT TIME {time / HOUR}"
        for link, values in (("U", SPEEDS), ("V", SETTINGS), ("P1", [1, 0, 0, 1]))
        for time, value in zip(TIMES, values, strict=True)
    ]
    start, end = SMALL.index(" LINK U"), SMALL.index("[TIMES]")
    controlled = from_text(SMALL[:start] + "\n".join(lines) + "\n" + SMALL[end:])
    assert_agrees(controlled, scheduled(SPEEDS, SETTINGS, model="quasi-steady"))


@pytest.mark.slow
def test_every_channel_follows_the_quintic_that_ends_on_time():
    result = scheduled(SPEEDS, SETTINGS, smoothing=1200.0, report_step=300.0)
    rows, quintic = slice(44, 49), np.array([0, 0.103515625, 0.5, 0.896484375, 1])
    for quantity, link, start, end in (
        ("opening", "P1", 0, 1),
        ("opening", "U", 0, 1),
        ("setting", "U", 1, 1.1),
        ("setting", "V", 40, 5),
    ):
        np.testing.assert_allclose(
            column(result, quantity, link)[rows], start + (end - start) * quintic
        )


@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
def test_a_schedules_values_and_times_are_differentiable(model):
    @jax.jit
    def level_and_slope(arguments, direction):
        def level(*arguments):
            return scheduled(*arguments, model=model, adjoint=diffrax.ForwardMode()).head[5, -1]

        return jax.jvp(level, arguments, direction)

    arguments = SPEEDS, SETTINGS, TIMES
    for which, entry, step in (
        (0, 1, 1e-5),
        (0, 3, 1e-5),
        (1, 1, 1e-3),
        (2, 1, 1e-2),
        (2, 2, 1e-3),
    ):
        direction = tuple(jnp.zeros(4).at[entry].set(float(i == which)) for i in range(3))
        up, (here, slope), down = (
            level_and_slope(
                tuple(a + h * d for a, d in zip(arguments, direction, strict=True)), direction
            )
            for h in (step, 0.0, -step)
        )
        # A hard switch exactly at a report has only the derivative for switching sooner.
        one_sided = model == "quasi-steady" and (which, entry) == (2, 2)
        difference = (here - down[0]) / step if one_sided else (up[0] - down[0]) / (2 * step)
        assert difference != 0
        # Where a ramp coincides with a pattern's, the steps on either side differ, so the computed
        # result has a kink the size of the solver's tolerance. See docs/derivatives.md.
        coincides = model == "rigid" and (which, entry) == (2, 2)
        assert slope == pytest.approx(float(difference), rel=1e-4 if coincides else 1e-5)


@pytest.mark.parametrize("model", ["quasi-steady", pytest.param("rigid", marks=pytest.mark.slow)])
def test_a_function_of_time_is_followed_and_differentiated(model):
    @jax.jit
    @jax.value_and_grad
    def level(amplitude):
        def schedule(time):
            return {"speed": {"U": 0.95 + amplitude * jnp.sin(time / HOUR)}}

        result = hj.simulate(NET, model=model, schedule=schedule, duration=2 * HOUR, save=SAVE)
        follows = jnp.allclose(result.setting[:, 2], 0.95 + amplitude * jnp.sin(jnp.arange(3.0)))
        return jnp.where(follows, result.head[-1, -1], jnp.nan)

    difference = (level(0.05 + 1e-6)[0] - level(0.05 - 1e-6)[0]) / 2e-6
    assert difference > 0.1
    assert level(0.05)[1] == pytest.approx(float(difference), rel=1e-5)


def test_a_schedule_is_checked():
    with pytest.raises(ValueError, match="must increase"):
        hj.Schedule([0, 10, 10], speed={"U": [1, 1, 1]})
    with pytest.raises(ValueError, match=r'`speed\["U"\]` must have shape \(2,\)'):
        hj.Schedule([0, 10], speed={"U": [1, 1, 1]})
    with pytest.raises(ValueError, match="which is not a valve"):
        hj.simulate(NET, schedule=hj.Schedule([0], setting={"U": [1]}))


def test_a_pattern_of_any_length_starts_again_after_its_last_period():
    lengths = np.arange(1, 110)
    lines = [f" p{n} {value}" for n in lengths for value in range(n)]
    net = from_text(SMALL.replace("[CURVES]", "\n".join([*lines, "[CURVES]"])))
    periods = np.arange(-1, 400)
    at = jax.jit(jax.vmap(lambda time: System(net.topology, net.params).multipliers(time)))
    np.testing.assert_array_equal(at(periods * HOUR)[:, 1:-1], periods[:, None] % lengths)
