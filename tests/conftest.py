"""Tests run with x64 on; those that take `dtype` also run in JAX's default float32 mode.

The float64 half of those is marked `long`, like the other tests that `make test` has no time for.
"""

import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, each of which has one core
jax.config.update("jax_enable_x64", True)

# Nearly all of the suite's time goes into compiling tiny programs, so compile them cheaply. The
# notebooks run with XLA's defaults, and tests that take `optimised` with its optimisations.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for subprocesses
older_emitter = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_cpu_parallel_codegen_split_count=1{older_emitter}")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, subprocesses and later runs share compiled programs. `--cache-clear` drops them."""
    shared = {
        "jax_compilation_cache_dir": str(config.cache.mkdir("programs")),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, setting in shared.items():
        jax.config.update(name, setting)
        os.environ[name.upper()] = str(setting)


def pytest_collection_finish():
    gc.freeze()  # Tracing makes much garbage, and each collection would walk all that is imported.


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.long)],
    ids=["float32", "float64"],
)
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield np.float32


@pytest.fixture
def optimised(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Thousands of live executables exhaust the memory maps that a process may hold.
    yield
    jax.clear_caches()
