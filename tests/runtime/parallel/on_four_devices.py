"""Run by test_parallel.py in a process with four simulated devices, once for each kind of mesh."""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import graal_jax as gj

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
MESH = jax.make_mesh((4,), ("all",), axis_types=(getattr(AxisType, sys.argv[1]),))
jax.set_mesh(MESH)
RNG = np.random.default_rng(0)
UNKNOWNS, MEMORY = 400, 5
# Older JAX cannot batch a `where` along an explicit axis, as the docs say.
CAN_BATCH = sys.argv[1] == "Auto" or jax.__version_info__ >= (0, 10, 2)


def spread(array):
    return jax.device_put(array, NamedSharding(MESH, P("all")))


def is_spread(array, axis):
    return array.sharding.shard_shape(array.shape)[axis] == array.shape[axis] // 4


def separable(params, centres, weights):
    return jnp.sum(weights * jnp.cosh(params["w"] - centres)) + (params["b"] - 1) ** 2


def check_rows():
    features, targets = RNG.normal(size=(64, 5)), RNG.normal(size=64)
    fun = lambda w, a, b: jnp.mean((a @ w - b) ** 2)  # noqa: E731
    result = gj.minimize(fun, np.zeros(5), args=(spread(features), spread(targets)))
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(features, targets)[0], atol=1e-7)


def check_parameters(method, prox):
    centres, weights = RNG.normal(size=UNKNOWNS), RNG.uniform(1, 2, UNKNOWNS)
    inputs = {"w": spread(np.zeros(UNKNOWNS)), "b": jnp.zeros(())}, spread(centres), spread(weights)

    def solve(x0, *args):
        return gj.minimize(separable, x0, args=args, method=method, prox=prox, tol=1e-5)

    program = jax.jit(solve).lower(*inputs).compile()
    result = program(*inputs)
    assert result.converged
    np.testing.assert_allclose(
        result.params["w"], np.maximum(centres, 0) if prox else centres, 0, 1e-5
    )
    vectors = [a for a in jax.tree.leaves(result) if a.shape[-1:] == (UNKNOWNS,)]
    assert len(vectors) >= 6
    assert all(is_spread(vector, -1) for vector in vectors)

    text = program.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute|reduce-scatter", text)
    reduced = " ".join(re.findall(r"= (.*?) all-reduce(?:-start)?\(", text))
    shapes = set(re.findall(r"\[([\d,]*)\]", reduced))
    assert "" in shapes
    assert shapes <= {"", str(MEMORY)}, shapes


def check_derivative():
    def total(centres):
        x0 = {"w": jnp.zeros_like(centres), "b": jnp.zeros(())}
        result = gj.minimize(separable, x0, args=(centres, 1.0), method=gj.fast_graal())
        return jnp.sum(result.params["w"] ** 2)

    centres = RNG.normal(size=UNKNOWNS)
    np.testing.assert_allclose(jax.grad(total)(spread(centres)), 2 * centres, atol=1e-6)


def check_members():
    fun = lambda x, centre: jnp.sum(jnp.cosh(x - centre))  # noqa: E731
    options = {"method": gj.fast_graal, "args": (2.0,), "num_evals": 60, "tol": 1e-7}
    swept = gj.sweep(fun, np.zeros(3), initial_stepsizes=spread(np.logspace(-7, 0, 8)), **options)
    np.testing.assert_allclose(swept.params, 2, atol=1e-6)
    assert is_spread(swept.trace.value, 0)

    centres = np.linspace(-1, 1, 8)
    solve = jax.vmap(lambda centre: gj.minimize(fun, np.zeros(3), args=centre))
    batch = solve(spread(centres))
    np.testing.assert_allclose(np.asarray(batch.params)[:, 0], centres, atol=1e-6)
    assert is_spread(batch.params, 0)


def check_paths():
    """With the rows, the parameters and the folds spread in turn.

    The default method meets spread rows and members in other checks, so here they get a cheap one.
    """
    features, targets = RNG.normal(size=(64, 8)), RNG.normal(size=(4, 64))
    strengths = np.array([0.1, 1.0, 0.01])

    def solve(x0, a, b, method=None):
        fun = lambda w, l2: jnp.mean((jnp.sum(a * w, 1) - b) ** 2) + l2 * jnp.sum(w**2)  # noqa: E731
        return gj.path(fun, x0, strengths, method=method, tol=1e-9).params

    descend = functools.partial(solve, method=optax.sgd(0.15))
    normal = features.T @ features / 64 + strengths[:, None, None] * np.eye(8)
    exact = np.linalg.solve(normal, features.T @ targets[0] / 64)
    found = [
        descend(np.zeros(8), spread(features), spread(targets[0])),
        solve(spread(np.zeros(8)), features, targets[0]),
    ]
    if CAN_BATCH:
        folds = jax.vmap(descend, (None, None, 0))(np.zeros(8), features, spread(targets))
        found.append(np.asarray(folds)[0])
    np.testing.assert_allclose(found, [exact] * len(found), atol=1e-8)


def check_rows_of_a_map():
    values = RNG.normal(size=16)
    rows = spread(values)
    result = gj.minimize(lambda x: 0.0, 0.0, prox=gj.prox.pinball(0.9).of(lambda x: rows - x))
    np.testing.assert_allclose(result.params, np.sort(values)[14], atol=1e-7)


check_paths()
check_rows_of_a_map()
check_rows()
check_parameters(gj.accelerated_graal(), None)
check_parameters(gj.fast_graal(), None)
check_parameters(gj.fast_graal(memory=MEMORY), gj.prox.non_negative())
check_derivative()
if CAN_BATCH:
    check_members()
