"""The promises to users of commit 0a9ae0c, which wrote the files beside this one."""

import json
import shutil
from pathlib import Path

import interface
import jax
import numpy as np
import pytest
from scenarios import INPUTS, NET, scenario, whole

import hydrojax as hj

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0a9ae0c.json").read_text())


def accepts(now, then):
    """Whether every call that suited the old arguments suits the new, and means the same."""
    positional = [argument for argument in then if argument[1].startswith("POSITIONAL")]
    added = [argument for argument in now if argument not in then]
    return (
        now[: len(positional)] == positional
        and all(argument in now for argument in then)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


def test_a_changed_order_default_or_name_would_be_noticed():
    then = interface.arguments(lambda a, b=1, *, c=2: None)
    assert accepts(interface.arguments(lambda a, b=1, d=0, *, e=0, c=2: None), then)
    for broken in (
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=3: None,
        lambda x, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not accepts(interface.arguments(broken), then)


def test_every_released_name_keeps_its_members_arguments_and_defaults():
    now = interface.names()
    for name, members in RELEASED["names"].items():
        for member, then in members.items():
            found = now[name][member]
            assert accepts(found, then) if isinstance(then, list) else found == then, (name, member)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_command_keeps_its_flags(command):
    now, then = interface.flags()[command], RELEASED["flags"][command]
    assert {flag: now[flag][:3] for flag in then} == {flag: then[flag][:3] for flag in then}
    assert all(now[flag][3] for flag in then if then[flag][3])  # more may become repeatable
    assert not [flag for flag in now if flag not in then and now[flag][2]]


def test_a_released_sweep_folder_opens_and_goes_on(tmp_path):
    """It was stopped with its last chunk still to run."""
    folder = shutil.copytree(HERE / "sweep-1", tmp_path / "sweep")
    stored, fresh = hj.read_sweep(folder), hj.sweep(scenario, INPUTS)
    done = np.arange(len(stored.ok)) < 16
    np.testing.assert_array_equal(stored.ok, done & fresh.ok)
    assert stored.failures[4] == fresh.failures[4]
    np.testing.assert_allclose(stored.values["head"][done], fresh.values["head"][done], rtol=1e-12)

    resumed = hj.sweep(scenario, INPUTS, folder=folder)
    assert resumed.failures == fresh.failures
    np.testing.assert_array_equal(resumed.values["head"][done], stored.values["head"][done])
    np.testing.assert_allclose(resumed.values["head"], fresh.values["head"], rtol=1e-12)


def test_a_released_sweep_of_whole_results_goes_on_though_they_now_hold_more(tmp_path):
    """It too was stopped with its last chunk still to run."""
    folder = shutil.copytree(HERE / "sweep-1-whole", tmp_path / "sweep")
    assert hj.read_sweep(folder).ok.sum() == 15
    fresh, resumed = hj.sweep(whole, INPUTS), hj.sweep(whole, INPUTS, folder=folder)
    assert resumed.failures == fresh.failures
    np.testing.assert_allclose(resumed.values.head, fresh.values.head, rtol=1e-9)
    assert np.isnan(resumed.values.unmet[0]).all() and (resumed.values.unmet[-1] == 0).all()
    np.testing.assert_array_equal(hj.read_sweep(folder).values["head"], resumed.values.head)


def doubled(net):
    return net.replace(roughness=2 * net.params.roughness)


def test_a_released_sweep_over_whole_networks_goes_on_though_they_have_more_parameters(tmp_path):
    """Networks are both its inputs and its outputs, and its last chunk was still to run."""
    folder = shutil.copytree(HERE / "sweep-1-networks", tmp_path / "sweep")
    nets = jax.vmap(lambda value: NET.replace(roughness=value))(np.array([80.0, 90.0, 100.0]))
    assert hj.read_sweep(folder).ok.tolist() == [True, True, False]
    params = hj.sweep(doubled, nets, folder=folder).values.params
    assert params.roughness.tolist() == [[160], [180], [200]]
    assert (params.in_service == 1).all() and not params.extra_demand.any()
    with pytest.raises(hj.StudyError, match="different inputs"):
        hj.sweep(doubled, nets.replace(extra_demand=0.01), folder=folder)
