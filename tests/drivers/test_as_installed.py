"""Large solves in a process of their own, with XLA's defaults and not the suite's cheap options."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, scipy.sparse, scipy.sparse.linalg
import graal_jax as gj
rng, size = np.random.default_rng(0), 20_000

def check(result, expected, accuracy):
    assert np.all(result.converged), result
    np.testing.assert_allclose(result.params, expected, atol=accuracy)

# A sparse ridge regression.
A = scipy.sparse.diags_array([-1.0, 2.0], offsets=[0, 1], shape=(size, size), format="csr")
y = rng.normal(size=size)
fun = lambda x, A, y: jnp.sum((A @ x - y) ** 2) + x @ x
exact = scipy.sparse.linalg.spsolve((A.T @ A + scipy.sparse.eye_array(size)).tocsc(), A.T @ y)
check(gj.minimize(fun, np.zeros(size), args=(A, y)), exact, 2e-3)

# A tiny problem, which gets compiler options of its own.
fun = lambda x, share: jnp.sum(jax.nn.softplus(x) - share * x)
for share in rng.uniform(0.1, 0.9, (2, 3)):
    check(gj.minimize(fun, np.zeros(3), args=share), np.log(share / (1 - share)), 2e-3)

# A lasso in float64.
jax.config.update("jax_enable_x64", True)
y, weights = rng.normal(size=size), rng.uniform(1, 10, size)
fun = lambda x: jnp.sum(weights * (x - y) ** 2) / 2
exact = np.sign(y) * np.maximum(np.abs(y) - 1 / weights, 0)
check(gj.minimize(fun, np.zeros(size), prox=gj.prox.l1(1.0)), exact, 1e-6)
"""


@pytest.mark.long
def test_the_default_finds_the_known_solutions():
    plain = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and "OPTIMIZATIONS" not in k}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, env=plain, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
