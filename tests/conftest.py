import gc
import os

import jax
import pytest

# Two devices need spare threads, or their batched LAPACK calls can wait for each other for ever.
os.environ["PJRT_NPROC"] = os.environ["NPROC"] = "8"
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run in JAX's default 32-bit mode, then in 64-bit mode."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    # Each compiled program holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests marked thorough")
    parser.addoption("--optimised", action="store_true", help="compile as users do, slowly")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Tests spend their time compiling, so by default they compile the quick way."""
    gc.set_threshold(200_000)
    config.addinivalue_line("markers", "optimised: runs only with XLA's default flags")
    if not config.getoption("--optimised"):
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):
            quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ["XLA_FLAGS"] = quick


def pytest_collection_modifyitems(config, items):
    for mark in ("thorough", "optimised"):
        if not config.getoption(f"--{mark}"):
            config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker(mark)])
            items[:] = [item for item in items if not item.get_closest_marker(mark)]
