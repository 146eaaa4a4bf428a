"""Several devices, several processes, and lowering for accelerators."""

import functools
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import graal_jax as gj

HERE = Path(__file__).parent


@pytest.mark.long
@pytest.mark.parametrize("mesh", ["Auto", "Explicit"])
def test_four_simulated_devices(mesh):
    command = [sys.executable, HERE / "on_four_devices.py", mesh]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_shard_map_with_its_defaults():
    command = [sys.executable, HERE / "under_shard_map.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def test_every_branch_goes_through_the_cond_that_suits_shard_map():
    sources = Path(gj.__file__).parent.rglob("*.py")
    raw = {path.name for path in sources if re.search(r"lax\.(cond|switch)\(", path.read_text())}
    assert raw == {"control.py", "progress_bar.py"}  # the progress bar's branch only prints


@pytest.mark.long
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, HERE / "one_of_two_processes.py", port]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([*command, rank], **pipes) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    summaries = [[line for line in out.splitlines() if "Result" in line] for out, _ in outputs]
    assert summaries[0] == summaries[1]
    assert [line.split()[1] for line in summaries[0]] == ["converged", "converged"]


@pytest.mark.long
@pytest.mark.parametrize(
    "driver",
    [
        functools.partial(gj.minimize, prox=gj.prox.l1(0.1)),
        functools.partial(gj.run, num_evals=5),
        functools.partial(gj.sweep, num_evals=5, initial_stepsizes=[0.1, 1.0]),
        functools.partial(gj.path, strengths=[0.1, 1.0], prox=gj.prox.l1),
    ],
    ids=["minimize", "run", "sweep", "path"],
)
def test_the_drivers_lower_for_accelerators(driver, float32):
    def solve(centre):
        return driver(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros(3), args=centre).params

    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.ones(3))
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
