"""In a chain, the answer is where the gradient that reaches our method is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import graal_jax as gj

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 4)), RNG.normal(size=20)


def squares(w, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def ridge(y, decay):
    w = jnp.linalg.solve(X.T @ X + decay * jnp.eye(4), X.T @ y)
    return w, squares(w, y)


def in_front(*links):
    return optax.chain(*links, gj.guarded_lbfgs())


def assert_same_derivatives(ours, theirs, inputs, mode=jax.jacrev):
    places = tuple(range(len(inputs)))
    found, expected = (jax.jit(mode(f, places))(*inputs) for f in (ours, theirs))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-4)


def test_weight_decay_in_the_data_and_in_its_own_strength(float32):
    def fit(y, decay):
        links = optax.inject_hyperparams(optax.add_decayed_weights)(decay)
        result = gj.minimize(squares, np.zeros(4), args=y, method=in_front(links))
        return result.params, result.value

    assert_same_derivatives(fit, ridge, (Y, 3.0))


def test_a_run_that_has_settled():
    def fit(y, decay):
        method = in_front(optax.add_decayed_weights(decay))
        result = gj.run(squares, np.zeros(4), args=y, method=method, num_evals=60)
        return result.params, result.value

    assert_same_derivatives(fit, ridge, (Y, 3.0), jax.jacfwd)


def test_a_frozen_leaf_follows_the_start_and_moves_the_others():
    def fit(y, last):
        freeze = optax.masked(optax.set_to_zero(), (False, True))
        joined = lambda parts, y: squares(jnp.concatenate(parts), y)  # noqa: E731
        result = gj.minimize(joined, (np.zeros(2), last), args=y, method=in_front(freeze))
        return jnp.concatenate(result.params), result.value

    def closed_form(y, last):
        first = np.linalg.pinv(X[:, :2]) @ (y - X[:, 2:] @ last)
        return jnp.concatenate([first, last]), squares(jnp.concatenate([first, last]), y)

    assert_same_derivatives(fit, closed_form, (Y, np.array([0.5, -1.0])))


def test_clipping_at_a_gradient_of_exactly_zero(float32):
    def fit(target):
        method = in_front(optax.clip_by_global_norm(1.0))
        return gj.minimize(lambda w: (w - 2 * target) ** 2, 3.0, method=method).params

    assert jax.grad(fit)(1.5) == pytest.approx(2)


@pytest.mark.parametrize(
    "link",
    [
        optax.add_decayed_weights(optax.piecewise_constant_schedule(1.0, {2: 3.0})),
        optax.stateless(lambda g, _: g * np.array([1, 1.2, 1, 0.8])),
    ],
    ids=["a schedule", "unequal scales"],
)
def test_links_that_are_no_fixed_penalty_give_nan(link):
    def fit(y):
        result = gj.minimize(squares, np.zeros(4), args=y, method=in_front(link))
        return result.params[0], result.converged

    derivative, converged = jax.jit(jax.grad(fit, has_aux=True))(Y)
    assert converged
    assert np.isnan(derivative).all()


def test_the_least_value_needs_no_unique_answer(float32):
    def least(y):
        twice = lambda w, y: squares(w[:4] + 3 * w[4:], y)  # noqa: E731
        return gj.minimize(twice, np.zeros(8), args=y, method=in_front(optax.clip(1e3))).value

    assert_same_derivatives(least, lambda y: ridge(y, 0.0)[1], (Y,))
