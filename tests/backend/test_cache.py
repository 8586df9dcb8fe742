"""The program cache. `jax.clear_caches` stands for a new process where that is enough."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import SMALL

import hydrojax as hj
from hydrojax.backend import store
from hydrojax.backend.frozen import freeze
from hydrojax.backend.identity import UnknownCodeError, fingerprint
from hydrojax.backend.programs import program

X = np.arange(3.0)


@program
def scaled(x, factor):
    return {"value": x * factor, "factor": factor}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HYDROJAX_CACHE", str(tmp_path))
    jax.clear_caches()
    return tmp_path / "programs"


@pytest.fixture
def compiles(compilations):
    """Whether a new process would compile. Its answer must be right either way."""

    def check(factor=2):
        jax.clear_caches()
        compilations.clear()
        found = scaled(X, factor)
        np.testing.assert_array_equal(found["value"], X * factor)
        assert type(found["factor"]) is type(factor)
        return bool(compilations)

    return check


def test_a_program_is_kept_for_each_static_argument(home, compiles):
    assert [compiles(factor) for factor in (2, 3, 2.0, 2, 3, 2.0)] == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    "damage", [lambda d: d[:-9], lambda d: b"", lambda d: d[:99] + b"?" + d[100:]]
)
def test_a_damaged_entry_is_made_again(home, compiles, damage):
    compiles()
    (path,) = home.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_that_will_not_load_is_made_again(home, compiles):
    compiles()
    entry = store.Entry(*home.iterdir())
    known, (code, *trees) = entry.read()
    entry.write((known, (code[:50], *trees)))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_anothers_name_is_not_run(home, compiles):
    compiles(2), compiles(3)
    one, other = home.iterdir()
    other.write_bytes(one.read_bytes())
    assert compiles(2) != compiles(3)


def test_other_code_or_settings_find_nothing(home, compiles, monkeypatch):
    compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()
    monkeypatch.setattr(store, "_CODE", b"older")
    assert [compiles(), compiles()] == [True, True]  # and what is no longer on disk is not kept


def test_a_cache_that_cannot_be_written_still_serves(home, compiles, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    compiles(2)
    monkeypatch.setattr(store, "write_atomically", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [compiles(2), compiles(3), compiles(3)] == [False, True, True]


def test_a_folder_that_others_may_write_in_is_not_used(home, compiles):
    compiles()
    home.chmod(0o777)
    assert compiles()


def test_the_cache_can_be_off_or_out_of_reach(home, compiles, monkeypatch):
    (file := home.with_name("file")).touch()
    for chosen in ("", str(file)):
        monkeypatch.setenv("HYDROJAX_CACHE", chosen)
        assert [compiles(), compiles()] == [True, True]


def test_the_programs_used_longest_ago_make_room(home, compiles, monkeypatch):
    compiles(2)
    monkeypatch.setattr(store, "MOST_BYTES", 2.5 * next(home.iterdir()).stat().st_size)
    compiles(3)
    for path in home.iterdir():
        os.utime(path, (0, 0))
    compiles(2), compiles(4)
    assert [compiles(2), compiles(4), compiles(3)] == [False, False, True]


def test_a_users_class_or_function_is_not_known_by_its_name(home, compiles):
    class Factor(float):
        pass

    assert [compiles(Factor(2)), compiles(Factor(2))] == [True, True]
    assert not list(home.iterdir())
    with pytest.raises(UnknownCodeError):
        fingerprint(test_a_users_class_or_function_is_not_known_by_its_name)


def test_functions_differ_by_their_constants_and_their_derivatives():
    def code(function):
        return fingerprint(freeze(function, X)[0].code)

    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda tangent, value, x: slope * tangent)
        return function

    def nested(table):
        return lambda x: jax.jit(lambda y: y + jnp.asarray(table).sum())(x)

    assert code(lambda x: 2 * x) == code(lambda y: 2 * y) != code(lambda x: 3 * x)
    assert code(with_slope(2)) == code(with_slope(2)) != code(with_slope(3))
    long, other = np.arange(5000.0), np.arange(5000.0)
    other[2500] = 0
    assert code(nested(long)) == code(nested(long)) != code(nested(other))
    assert freeze(lambda x: jax.pure_callback(np.sin, x, x), X) is None


def test_a_sweep_knows_a_users_function_by_what_it_computes(home, compilations):
    def swept(factor):
        compilations.clear()
        np.testing.assert_array_equal(hj.sweep(lambda x: factor * x, X).values, factor * X)
        return len(compilations)

    first = swept(2)
    assert swept(3) == first > swept(2)


SCRIPT = """
import sys, hydrojax as hj, jax
from hydrojax.cli.app import app
compiled, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *a, **k: "compile" in event and compiled.append(k.get("fun_name"))
)
{}
assert all(jax.config.values[name] == value for name, value in settings.items())
print("compiled", compiled)
"""


def in_new_process(code, folder):
    command = [sys.executable, "-c", SCRIPT.format(code)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    printed, _, compiled = done.stdout.partition("compiled")
    return printed, compiled.strip() != "[]"


def test_processes_share_a_run_even_at_once_and_need_no_solver_for_it(home, tmp_path):
    run = (
        "print(hj.simulate(hj.read_inp('town.inp'), model='quasi-steady', duration={}).final.head)"
    )
    (tmp_path / "town.inp").write_text(SMALL)
    with ThreadPoolExecutor() as pool:
        one, other = pool.map(in_new_process, [run.format(7200)] * 2, [tmp_path] * 2)
    assert one[0] == other[0] and (one[1] or other[1])
    unaided = "\nassert not {'diffrax', 'optimistix'} & set(sys.modules)"
    assert in_new_process(run.format(7200) + unaided, tmp_path) == (one[0], False)

    max(home.iterdir(), key=lambda path: path.stat().st_size).unlink()  # the set-up stays
    assert in_new_process(run.format(7200), tmp_path) == (one[0], True)
    (tmp_path / "town.inp").write_text(SMALL.replace("R   20", "R   24").replace("J2", "K"))
    printed, compiled = in_new_process(run.format(9000), tmp_path)
    assert printed != one[0] and not compiled


@pytest.mark.parametrize(
    "words",
    [
        pytest.param("calibrate town.inp --heads h.csv", marks=pytest.mark.claim),
        pytest.param("simulate town.inp", marks=pytest.mark.claim),
        pytest.param("sweep town.inp --scenarios 8", marks=pytest.mark.slow),
        pytest.param("sensitivity town.inp --duration 2h", marks=pytest.mark.slow),
        pytest.param("validate town.inp", marks=pytest.mark.slow),
    ],
)
def test_a_second_command_traces_and_compiles_nothing(words, home, tmp_path):
    (tmp_path / "town.inp").write_text(SMALL)
    (tmp_path / "h.csv").write_text("time (s),J1 (m),J2 (m)\n0,46,45\n3600,46,45\n7200,47,46\n")
    code = f"app({words.split()}, standalone_mode=False)"
    printed, compiled = in_new_process(code, tmp_path)
    assert printed and compiled
    assert in_new_process(code, tmp_path) == (printed, False)
