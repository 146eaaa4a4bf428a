"""Optax chains around our methods, under `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.linear_model import LogisticRegression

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


def in_two_leaves(params):
    return logistic(jnp.concatenate([params["free"], params["frozen"]]))


@pytest.mark.long
@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", METHODS)
def test_weight_decay_gives_the_regularised_minimiser(name, dtype):
    method = optax.chain(optax.add_decayed_weights(0.1), METHODS[name])
    result = gj.minimize(logistic, np.zeros(4), method=method)
    reference = LogisticRegression(C=1 / 8, fit_intercept=False, tol=1e-12).fit(X, SIGNS)
    assert result.converged, result
    assert result.num_evals < 3000
    np.testing.assert_allclose(result.params, reference.coef_[0], rtol=1e-3)
    np.testing.assert_allclose(result.value, logistic(result.params), rtol=1e-6)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_frozen_leaves_stay_and_the_others_converge(name, dtype):
    freeze = optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
    start = {"free": np.zeros(2), "frozen": np.full(2, 0.25)}
    result = gj.minimize(in_two_leaves, start, method=optax.chain(freeze, METHODS[name]))
    with jax.enable_x64(True):
        fun = jax.jit(jax.value_and_grad(lambda w: in_two_leaves(start | {"free": w})))
        reference = scipy.optimize.minimize(fun, np.zeros(2), jac=True, tol=1e-10).x
    assert result.converged, result
    np.testing.assert_array_equal(result.params["frozen"], 0.25)
    np.testing.assert_allclose(result.params["free"], reference, rtol=1e-3)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_a_constraint_behind_the_method_stops_early_and_points_to_prox(name):
    method = optax.chain(METHODS[name], optax.keep_params_nonnegative())
    result = gj.minimize(logistic, np.full(4, 0.1), method=method)
    assert result.status == gj.Status.STALLED
    assert result.num_evals < 1000
    assert "`prox=`" in result.message
    assert (result.params >= 0).all()
