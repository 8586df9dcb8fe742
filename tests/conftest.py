import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

# The tests compile many small programs and run each briefly, so favour compile time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1024,"
    "xla_cpu_disable_loop_unrolling=true,xla_cpu_disable_slp_vectorizer=true"
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10."),
)
# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["HYDROJAX_CACHE"] = ""

import pytest
from hypothesis import HealthCheck, settings

import hydrojax  # noqa: F401  (turns on 64-bit mode before any test imports JAX)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

PUBLIC = Path(__file__).parents[2] / "shared" / "networks"


def pytest_configure(config):
    """Workers and child processes share what they compile, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hydrojax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # A file's tests stay on one worker, where they share traced programs.
        if not item.get_closest_marker("xdist_group") and "public" not in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        for kind in ("slow", "claim"):
            for mark in list(item.iter_markers(f"{kind}_if")):
                if all(item.callspec.params[name] == value for name, value in mark.kwargs.items()):
                    item.add_marker(kind)
        if item.get_closest_marker("claim"):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def public():
    """The folder of public networks."""
    if not PUBLIC.is_dir():
        pytest.skip("the public networks are not in ../shared/networks")
    return PUBLIC


@pytest.fixture(scope="session")
def cases():
    """The folder of small inputs, each of which stands for a kind of fault."""
    if not (folder := PUBLIC.with_name("cases")).is_dir():
        pytest.skip("the small cases are not in ../shared/cases")
    return folder


@pytest.fixture
def compilations():
    """The names of all that is lowered or compiled, in any thread, as a list that grows."""
    from jax import monitoring

    def note(event, seconds, fun_name=None, **more):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            names.append(fun_name)

    names = []
    monitoring.register_event_duration_secs_listener(note)
    yield names
    monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Compiled programs hold memory mappings, of which a process may only have so many."""
    yield
    import jax

    jax.clear_caches()
