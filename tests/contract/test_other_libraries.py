"""Our methods in the loops of Flax and Optimistix, as docs/optax.md describes them."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from flax import linen
from flax.training.train_state import TrainState
from support import flax_nnx

import graal_jax as gj

pytestmark = pytest.mark.usefixtures("float32")

WEIGHTS = np.array([1.0, -2.0, 0.5], np.float32)
X = np.random.default_rng(0).normal(size=(100, 3)).astype(np.float32)


def error(predictions):
    return jnp.mean((predictions.ravel() - X @ WEIGHTS) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("tx", [gj.fast_graal(), gj.proximal_graal(curvature="secant")])
def test_a_train_state_of_flax(tx):
    layer = linen.Dense(1)
    state = TrainState.create(apply_fn=layer.apply, params=layer.init(jax.random.key(0), X), tx=tx)
    gradient = jax.grad(lambda params: error(layer.apply(params, X)))
    step = jax.jit(lambda state: state.apply_gradients(grads=gradient(state.params)))
    for _ in range(100):
        state = step(state)
    assert error(layer.apply(gj.eval_params(state.opt_state, state.params), X)) < 1e-8


def test_an_optimizer_of_nnx():
    nnx = flax_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, gj.fast_graal(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(lambda model: error(model(X)))(model)
        optimizer.update(model, grads, value=value)

    for _ in range(100):
        step(model, optimizer)
    assert error(model(X)) < 1e-8


@pytest.mark.long
def test_a_model_of_nnx_is_fitted_in_parts():
    nnx = flax_nnx()
    graph, weights = nnx.split(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
    result = gj.minimize(lambda w: error(nnx.merge(graph, w)(X)), weights)
    assert error(nnx.merge(graph, result.params)(X)) < 1e-8


@pytest.mark.long
def test_a_minimiser_of_optimistix():
    solver = optimistix.OptaxMinimiser(gj.fast_graal(memory=5), rtol=1e-6, atol=1e-6)
    solution = optimistix.minimise(lambda w, _: error(X @ w) / 2, solver, jnp.zeros(3))
    np.testing.assert_allclose(solution.value, WEIGHTS, atol=1e-4)
