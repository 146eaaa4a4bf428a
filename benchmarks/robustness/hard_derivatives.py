"""Derivatives where the plain formula misleads: in valleys, on kinks and at degenerate bounds.

As in `derivatives.py`, a case counts as converged if its derivative is finite. Where a solution has
only one-sided derivatives, that of either side is right.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import isotonic_regression, nnls

import graal_jax as gj
from benchmarks.robustness.cases import Case, Family, Verdict, precision, rounded
from benchmarks.robustness.deceptive import squares

P = gj.prox
ACCURACY = 0.02  # as a share of the derivative's size, which each family makes about 1


@functools.partial(jax.jit, static_argnums=0)
def _differentiated(solve, data):
    _, derivative, result = jax.jvp(lambda t: solve(t, *data), (0.0,), (1.0,), has_aux=True)
    status = jnp.where(jnp.isfinite(derivative).all(), gj.Status.CONVERGED, gj.Status.NON_FINITE)
    return dataclasses.replace(result, params=derivative, status=status.astype(result.status.dtype))


class Derivative(Case):
    """`fun(t, *args)` gives a quantity of a solve, and its result. The derivative is at t = 0."""

    def solve(self):
        with precision(self.dtype):
            return _differentiated(self.fun, self.args)


def _family(draw, seeds):
    """`draw(rng, dtype)` gives that function, its data, and the right derivatives."""

    def case(_, rng, dtype):
        solve, data, right = draw(rng, dtype)

        def judge(derivative):
            excess = min(np.abs(np.asarray(derivative) - side).max() for side in right) / ACCURACY
            return Verdict(bool(excess <= 1), False, float(excess))

        data = tuple(np.asarray(array, dtype) for array in data)
        return Derivative(solve, np.zeros(1), data, None, judge, dtype)

    return Family(case, (draw,), seeds)


def _fit(X, y, **options):
    return gj.minimize(squares, jnp.zeros(X.shape[1]), args=(X, y), **options)


def _rise(t, X, y, change, span):
    result = _fit(X, y + t * change)
    return span * result.params[1], result


def in_a_valley(rng, dtype):
    """A line through from half an hour to a month of Unix times."""
    span = 1800 * 1440 ** rng.random()
    times = rounded(1.7e9 + span * rng.random(300), dtype)
    change = (times - 1.7e9) / span
    y = rng.choice([0, 2]) * change + rng.normal(size=300)
    return _rise, (np.column_stack([np.ones(300), times]), y, change, span), [1.0]


def _with_abs(t, X, y):
    def loss(w):
        return squares(w, X, y) / 2 + (0.05 + t) * jnp.sum(jnp.abs(w))

    result = gj.minimize(loss, jnp.zeros(3))
    return result.params, result


def on_a_kink(rng, dtype):
    """A lasso that is written with `abs`. Its last weight is 0 in about a third of the cases."""
    X = rng.normal(size=(100, 3))
    y = X @ [2, -1, 0] + rng.normal(size=100)
    for last in (0, 1, -1):
        signs = np.array([1, -1, last])
        A, w, derivative = X[:, signs != 0], np.zeros(3), np.zeros(3)
        derivative[signs != 0] = -np.linalg.solve(A.T @ A / 100, signs[signs != 0])
        w[signs != 0] = np.linalg.lstsq(A, y)[0]
        w += 0.05 * derivative
        if np.sign(w[2]) == last and abs(X[:, 2] @ (X @ w - y)) / 100 <= 0.05 + 1e-9:
            break
    return _with_abs, (X, y), [derivative]


def _not_negative(t, X, y, change):
    result = _fit(X, y + t * change, prox=P.non_negative())
    return result.params, result


def _not_negative_by_rows(t, X, y, change):
    result = _fit(X, y + t * change, prox=P.non_negative().of(lambda w: w))
    return result.params, result


def on_a_bound(rng, dtype, solve=_not_negative):
    """With no noise, as in half of the cases, two bounds have multipliers of 0."""
    X = rng.normal(size=(50, 4))
    y, change = X @ [1, 2, 0, 0] + rng.choice([0, 1]) * rng.normal(size=50), X @ [0, 0, 1, -1]
    sides = [(nnls(X, y + h * change)[0] - nnls(X, y)[0]) / h for h in (1e-5, -1e-5)]
    return solve, (X, y, change), sides


def _rising(t, y, change):
    result = _fit(jnp.eye(8), y + t * change, prox=P.non_negative().of(jnp.diff))
    return result.params, result


def at_a_tie(rng, dtype):
    """Rising values. In half of the cases the data are whole numbers, so that some are equal."""
    y, change = np.arange(8) - 3 + 1.5 * rng.normal(size=8), rng.normal(size=8)
    y = rounded(np.round(y) if rng.random() < 0.5 else y, dtype)
    sides = [
        (isotonic_regression(y + h * change).x - isotonic_regression(y).x) / h
        for h in (1e-6, -1e-6)
    ]
    return _rising, (y, change), sides


def _capped(t, target, change, cap):
    prox = P.box(None, cap).of(jnp.sum)
    result = _fit(jnp.eye(4), target + t * change, prox=prox)
    return result.params, result


def at_a_cap(rng, dtype):
    """In a third of the cases, the cap on the sum is just what the free answer needs."""
    target, change = rng.integers(-3, 4, 4), rng.normal(size=4) + 1
    slack = rng.integers(-1, 2)
    free, held = change, change - change.mean()
    sides = [free, held] if slack == 0 else [free] if slack > 0 else [held]
    return _capped, (target, change, target.sum() + slack), sides


def _in_a_chain(t, X, y, change, decay):
    chain = optax.chain(optax.add_decayed_weights(decay), gj.guarded_lbfgs())
    result = _fit(X, y + t * change, method=chain)
    return result.params, result


def through_a_chain(rng, dtype):
    X, decay = rng.normal(size=(50, 4)), 10 ** rng.uniform(-2, 0.5)
    y, change = X @ rng.normal(size=4) + rng.normal(size=50), X @ rng.normal(size=4)
    derivative = np.linalg.solve(X.T @ X / 25 + decay * np.eye(4), X.T @ change / 25)
    return _in_a_chain, (X, y, change, decay), [derivative]


def _price(t, X, y, budget):
    result = _fit(X, y, prox=P.box(None, budget + t).of(jnp.sum))
    return result.multipliers[0], result


def of_a_multiplier(rng, dtype):
    X = rng.normal(size=(50, 4))
    y = X @ rng.normal(size=4) + rng.normal(size=50)
    budget = np.linalg.lstsq(X, y)[0].sum() - rng.uniform(0.1, 2)
    return _price, (X, y, budget), [-1 / np.linalg.inv(X.T @ X / 25).sum()]


FAMILIES = {
    "derivatives-in-valleys": _family(in_a_valley, 100),
    "derivatives-on-kinks": _family(on_a_kink, 100),
    "derivatives-on-bounds": _family(on_a_bound, 100),
    "derivatives-through-chains": _family(through_a_chain, 30),
    "derivatives-of-multipliers": _family(of_a_multiplier, 30),
    "derivatives-on-rows": _family(functools.partial(on_a_bound, solve=_not_negative_by_rows), 60),
    "derivatives-at-ties": _family(at_a_tie, 60),
}
HELD_OUT = {
    "derivatives-at-caps": _family(at_a_cap, 60),
}
