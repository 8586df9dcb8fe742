import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from networks import SMALL, from_text

import hydrojax as hj
from hydrojax.network.params import FIELDS, NEUTRAL
from hydrojax.network.topology import Headloss, element_ids

NET1 = hj.example("Net1")
MORE = "[DEMANDS]\n J1 2 day\n J1 3\n[EMITTERS]\n J2 0.1\n[PATTERNS]\n flat 1\n[TIMES]"
NET = from_text(SMALL.replace("[TIMES]", MORE))


@pytest.mark.parametrize("name", [name for name in FIELDS if FIELDS[name]["per"]])
def test_a_series_goes_by_its_labels_for_every_parameter(name):
    old, ids = np.asarray(getattr(NET.params, name)), element_ids(NET.topology, FIELDS[name]["per"])
    new = np.arange(old.size, dtype=float).reshape(old.shape)
    table = (pd.Series if old.ndim == 1 else pd.DataFrame)(new, pd.Index(ids, dtype=object))
    shuffled = table.sort_index(ascending=False, kind="stable")
    np.testing.assert_array_equal(getattr(NET.replace(**{name: shuffled}).params, name), new)


@pytest.mark.parametrize(
    "given",
    [
        {"12": 80, "10": 90},
        {12: 80, 10: 90},
        pd.Series([80, 90], [12, 10]),
        xr.DataArray([80, 90], {"link": ["12", "10"]}),
    ],
)
def test_elements_that_are_not_named_stay_as_they_are(given):
    assert NET1.replace(roughness=given).params.roughness.tolist() == [90, 100, 80] + [100] * 9
    assert (NET1.params.roughness == 100).all()


def test_a_series_that_only_numbers_its_rows_goes_by_position():
    values = np.arange(12.0)
    for index in (None, range(500, 512)):
        changed = NET1.replace(roughness=pd.Series(values, index))
        np.testing.assert_array_equal(changed.params.roughness, values)
    net = from_text(SMALL.replace("P1 ", "1 ").replace("P2 ", "0 "))
    series = pd.Series([70.0, 80.0])
    assert net.replace(roughness=series).params.roughness.tolist() == [70, 80]
    assert net.replace(roughness=series.rename_axis("id")).params.roughness.tolist() == [80, 70]


def test_a_junction_with_two_categories_takes_a_demand_for_each():
    assert NET.demand_ids == ("J1", "J1", "J2")
    assert NET.replace(base_demand={"J1": [1, 2], "J2": 3}).params.base_demand.tolist() == [1, 2, 3]
    assert NET.replace(base_demand={"J1": 0}).params.base_demand.tolist() == [0, 0, 0.003]


def test_a_row_is_as_long_as_its_own_pattern():
    patterns = NET.replace(patterns={"flat": [4], "day": 2}).params.patterns
    assert patterns[0].tolist() == [2, 2, 2] and patterns[1, 0] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"roughness": {"P11": 1}}, '"P11", which is not a pipe. Did you mean "P1"'),
        ({"in_service": pd.Series({"u": 0})}, 'not a link. Did you mean "U"'),
        ({"roughness": pd.Series([1.0])}, '"0", which is not a pipe'),
        ({"roughness": pd.Series([1, 2], ["P1", "P1"])}, 'names "P1" 2 times'),
        ({"roughness": {"P1": [1, 2]}}, "must be one number"),
        ({"roughness": {"P1": None}}, "must be a number, but is None"),
        ({"roughness": {"P1": "rough"}}, "must be a number"),
        ({"base_demand": {"J1": 0.1}}, "a list of 2, one for each category"),
        ({"patterns": {"day": [1, 2]}}, "a row of 3"),
        ({"emitter_coefficient": {"J1": 1}}, 'junction "J1", which has no emitter'),
        ({"control_time": {"3": 1}}, "numbered from 1 to 2"),
        ({"viscosity": {"P1": 1}}, "takes no ids"),
    ],
)
def test_a_bad_label_or_value_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NET.replace(**change)


def test_values_by_id_can_be_traced():
    def weighted(values):
        changed = NET.replace(base_demand=values, roughness=pd.Series({"P2": 7.0})).params
        return changed.base_demand @ jnp.array([1.0, 10.0, 100.0]) * changed.roughness[1]

    slopes = jax.jit(jax.grad(weighted))({"J2": 1.0, "J1": [1.0, 1.0]})
    assert slopes == {"J1": [7, 70], "J2": 700}
    batch = jax.vmap(lambda x: NET.replace(roughness={"P2": x}).params.roughness)(jnp.arange(2.0))
    assert batch.tolist() == [[120, 0], [120, 1]]


def test_changes_by_id_compile_nothing(compilations):
    NET1.replace(roughness={"12": NET1.params.viscosity}, patterns={"1": np.ones(12)})
    NET1.with_options(duration=60, required_pressure=3)
    assert not compilations


def test_params_can_be_made_without_the_fields_that_no_file_has():
    given = {name: getattr(NET.params, name) for name in FIELDS if name not in NEUTRAL}
    params = hj.Params(**given)
    assert params.in_service.tolist() == [1] * 4 and params.extra_demand.tolist() == [0] * 2
    batch = hj.Params(**{name: np.stack([value] * 3) for name, value in given.items()})
    assert batch.in_service.shape == (3, 4)
    closed = NET.replace(in_service=0).params
    assert not dataclasses.replace(closed, viscosity=1.0).in_service.any()


def test_options_give_the_network_that_the_edited_file_gives():
    lines = """[OPTIONS]
 Demand Model PDA
 Minimum Pressure 2
 Required Pressure 20
 Pressure Exponent 0.6
 Emitter Exponent 0.7
 Demand Multiplier 1.5
[TIMES]
 Duration 3:00
 Hydraulic Timestep 0:10
 Pattern Start 1:00
 Start Clocktime 2 AM
[END]"""
    read = from_text(SMALL.replace("[END]", lines))
    changed = from_text(SMALL).with_options(
        pressure_driven=True,
        minimum_pressure=2,
        required_pressure=20,
        pressure_exponent=0.6,
        emitter_exponent=0.7,
        demand_multiplier=1.5,
        duration=10800,
        hydraulic_step=600,
        pattern_start=3600,
        clock_start=7200 + 86400,
    )
    assert changed.topology == read.topology
    jax.tree.map(np.testing.assert_array_equal, changed.params, read.params)


def test_another_law_of_head_loss_needs_its_own_roughness():
    with pytest.raises(ValueError, match="give a new `roughness`"):
        NET.with_options(headloss="D-W")
    net = NET.with_options(headloss="d-w", roughness=1e-4)
    assert net.topology.options.headloss == Headloss.DARCY_WEISBACH
    assert net.params.roughness.tolist() == [1e-4] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pressure_drive": True}, 'Did you mean "pressure_driven"'),
        ({"pressure_driven": "no"}, "True or False"),
        ({"duration": "24:00"}, "a number of seconds"),
        ({"report_step": 0}, "more than zero"),
        ({"duration": np.nan}, "finite"),
        ({"pressure_exponent": 0}, "between 0.05 and 20"),
        ({"headloss": "Colebrook"}, "H-W"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NET.with_options(**options)
