"""Optax chains around our methods, under `minimize`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import LogisticRegression
from support import long

import graal_jax as gj

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 4)).tolist()
SIGNS = np.sign(np.array(X) @ [1, -2, 0.5, 1] + RNG.logistic(size=80)).tolist()
METHODS = {
    "momentum": gj.fast_graal(),
    "memory": gj.fast_graal(memory=10),
    "accelerated": gj.accelerated_graal(),
    "ac_fgm": gj.ac_fgm(),
}


def logistic(w):
    return jnp.mean(jax.nn.softplus(-jnp.array(SIGNS) * (jnp.array(X) @ w)))


@functools.partial(jax.jit, static_argnums=0)
def solve_with_links_in_front(name, decay, frozen):
    """The frozen leaf adds to the free one, so that it has a gradient and shifts the answer."""
    freeze = optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
    method = optax.chain(optax.add_decayed_weights(decay), freeze, METHODS[name])
    start = {"free": np.zeros(4), "frozen": jnp.full(4, frozen)}
    return gj.minimize(lambda p: logistic(p["free"] + p["frozen"]), start, method=method)


each_method = pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("momentum", np.float32),
        long("memory", np.float32),
        long("accelerated", np.float32),
        long("ac_fgm", np.float64),
    ],
    indirect=["dtype"],
)


@pytest.mark.long
@each_method
def test_weight_decay_gives_the_regularised_minimiser(name, dtype):
    result = solve_with_links_in_front(name, 0.1, 0.0)
    reference = LogisticRegression(C=1 / 8, fit_intercept=False, tol=1e-12).fit(X, SIGNS)
    assert result.converged, result
    assert result.num_evals < 3000
    np.testing.assert_allclose(result.params["free"], reference.coef_[0], rtol=1e-3)
    np.testing.assert_allclose(result.value, logistic(result.params["free"]), rtol=1e-6)


@each_method
def test_frozen_leaves_stay_and_the_others_converge(name, dtype):
    result = solve_with_links_in_front(name, 0.0, 0.25)
    reference = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-12).fit(X, SIGNS)
    assert result.converged, result
    np.testing.assert_array_equal(result.params["frozen"], 0.25)
    np.testing.assert_allclose(result.params["free"], reference.coef_[0] - 0.25, rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_a_constraint_behind_the_method_stops_early_and_points_to_prox(name):
    method = optax.chain(METHODS[name], optax.keep_params_nonnegative())
    result = gj.minimize(logistic, np.full(4, 0.1), method=method)
    assert result.status == gj.Status.STALLED
    assert result.num_evals < 1000
    assert "`prox=`" in result.message
    assert (result.params >= 0).all()
