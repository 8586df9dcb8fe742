"""Velocity, head loss and the file's own units, beside what EPANET itself reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import SMALL, from_text

import hydrojax as hj
from hydrojax.studies.judge.epanet import as_saved
from hydrojax.studies.judge.toolkit import Option, opened

# The toolkit's codes.
NODES = {"demand": 9, "head": 10, "pressure": 11}
LINKS = {"flow": 8, "velocity": 9, "headloss": 10, "power": 13}
STEADY = {"model": "quasi-steady"}
NET = from_text(SMALL)


def reported(net):
    """What EPANET gives at each hour, with no conversion."""
    rows = {name: [] for name in NODES | LINKS}
    with opened(as_saved(net), ()) as project:
        project.set_option(Option.ACCURACY, 1e-7)
        for time, _ in project.steps():
            for kind, codes, ids in (("node", NODES, net.node_ids), ("link", LINKS, net.link_ids)):
                for name, code in codes.items() if time % 3600 == 0 else ():
                    rows[name].append(
                        project.values(kind, code, len(ids))[project.order(kind, ids)]
                    )
    rows["power"] = np.array(rows["power"])[:, net.topology.pumps]
    return {name: np.array(table) for name, table in rows.items()}


def town(options):
    """In US units the same numbers make a town too, with pipes of a few inches."""
    text = SMALL.replace(" Units LPS", options)
    if "GPM" in options or "MGD" in options:
        text = text.replace(" 200 ", " 2 ").replace(" 150 ", " 1.5 ").replace(" 100 ", " 1 ")
    if "MGD" in options:
        text = text.replace(" 5.5 ", " 0.008 ").replace("12.5 3", "12.5 0.004")
        text = text.replace("c  20", "c  0.03")
    return from_text(text)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        (" Units GPM\n Specific Gravity 1.2", ("GPM", "psi", "ft", "ft/s")),
        (" Units LPS", ("L/s", "m", "m", "m/s")),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                (" Units CMH\n Pressure KPA\n Specific Gravity 0.9", ("m3/h", "kPa", "m", "m/s")),
                (" Units LPS\n Specific Gravity 1.2", ("L/s", "m", "m", "m/s")),
                (" Units LPS\n Pressure BAR", ("L/s", "bar", "m", "m/s")),
                (
                    " Units IMGD\n Pressure FEET\n Specific Gravity 1.2",
                    ("IMGD", "ft", "ft", "ft/s"),
                ),
                (" Units GPM\n Pressure METERS\n Specific Gravity 1.2", ("GPM", "m", "ft", "ft/s")),
            )
        ),
    ],
)
def test_in_the_files_units_results_are_what_epanet_reports(options, names):
    net = town(options)
    result = hj.simulate(net, **STEADY)
    frames, data = result.to_pandas(units="file"), result.to_xarray(units="file")
    for name, theirs in reported(net).items():
        close = {"rtol": 3e-4, "atol": 3e-4 * np.abs(theirs).max(), "err_msg": name}
        np.testing.assert_allclose(frames[name], theirs, **close)
        np.testing.assert_array_equal(data[name], frames[name])
        np.testing.assert_allclose(result.final.to_pandas(units="file")[name], theirs[-1], **close)
    shown = "flow", "pressure", "headloss", "velocity"
    assert tuple(frames[name].attrs["units"] for name in shown) == names
    assert tuple(data[name].attrs["units"] for name in shown) == names
    np.testing.assert_array_equal(result.to_pandas()["flow"], result.flow)
    assert frames["status"].dtypes.iloc[0] == np.int8


def test_velocity_goes_by_the_diameters_of_the_run_and_is_nothing_in_a_closed_link():
    wider = NET.replace(diameter=np.array([0.3, 0.1]), valve_diameter=0.05, tank_initial_level=5.5)
    result, theirs = hj.simulate(wider, **STEADY), reported(wider)
    np.testing.assert_allclose(result.velocity, theirs["velocity"], atol=1e-4)
    np.testing.assert_allclose(result.headloss, theirs["headloss"], atol=1e-3)
    assert result.status[0, 2] == hj.Status.CLOSED and result.headloss[0, 2] == 0
    assert result.flow.min() < 0

    batch = jax.tree.map(lambda *x: np.stack(x), hj.simulate(NET, **STEADY), result)
    np.testing.assert_array_equal(batch.velocity[1], result.velocity)
    np.testing.assert_array_equal(batch.final.velocity[1], result.velocity[-1])


def test_saving_velocity_keeps_what_it_follows_from():
    whole, result = hj.simulate(NET, **STEADY), hj.simulate(NET, save="velocity", **STEADY)
    np.testing.assert_array_equal(result.velocity, whole.velocity)
    assert result.headloss is None and set(result.to_pandas()) == {"flow", "status", "velocity"}
    with pytest.raises(ValueError, match='Did you mean "headloss"'):
        hj.simulate(NET, save="head_loss")
    with pytest.raises(ValueError, match='"si" or "file", but is \'US\''):
        result.to_pandas(units="US")


def test_a_failed_run_has_no_velocity_or_head_loss():
    result = hj.simulate(NET.replace(length=-1.0), throw=False, **STEADY)
    assert np.isnan(result.velocity).all() and np.isnan(result.headloss).all()


@pytest.mark.slow
def test_a_save_function_sees_velocity():
    result = hj.simulate(NET.replace(diameter=0.25), save=lambda s: s.velocity, **STEADY)
    np.testing.assert_allclose(result.saved, reported(NET.replace(diameter=0.25))["velocity"], 1e-3)


@pytest.mark.slow
def test_velocity_and_head_loss_have_the_derivatives_of_their_closed_forms():
    """One pipe with a fixed demand: v goes as d^-2, and the loss as d^-4.871."""
    line = hj.NetworkBuilder().add_reservoir("R", head=50).add_junction("J", demand=0.02)
    line = line.add_pipe("P", "J", "R", length=1000, diameter=0.2, roughness=100).build()

    def logarithms(scale):
        result = hj.simulate(line.replace(diameter=0.2 * jnp.exp(scale)), **STEADY)
        return jnp.log(jnp.stack([result.velocity[0, 0], result.headloss[0, 0]]))

    slopes = jax.jit(jax.vmap(jax.jacrev(logarithms)))(np.array([0.0, 0.3]))
    np.testing.assert_allclose(slopes, [[-2, -4.871]] * 2, rtol=1e-4)
