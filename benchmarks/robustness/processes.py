"""How the suite's many small solves are run."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax


def spread(function, tasks, jobs):
    if jobs == 1:
        return list(map(function, tasks))
    # JAX has threads, so it cannot be forked.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, tasks))


def compile_cheaply():
    """There are hundreds of programs, and only their rounding depends on XLA's optimisations."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    older_emitter = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", f"--xla_cpu_parallel_codegen_split_count=1{older_emitter}")
