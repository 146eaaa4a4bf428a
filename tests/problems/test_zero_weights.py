"""A row of weight 0 has no effect, whatever it holds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import assert_trees_close, long

import graal_jax as gj
from graal_jax import problems

X, Y = np.array([[1.0, 2], [-1, 0.5], [0.3, -2], [2, 1]]), np.array([0.0, 1, 1, 0])
WEIGHTS = np.array([1.0, 2, 1, 3, 0])
FACTORIES = [
    problems.least_squares,
    problems.huber_regression,
    problems.poisson_regression,
    problems.logistic_regression,
    problems.softmax_regression,
]
JUNK = [np.nan, np.inf, 1e30, 1e300, -999.0, 999.0]


@jax.jit
def derivatives(problem):
    point = jax.tree.map(lambda x: 0.3 + 0.1 * jnp.arange(x.size).reshape(x.shape), problem.x0)
    return problem(point), jax.jvp(jax.grad(problem), (point,), (point,))


def facts(problem):
    return derivatives(problem), problem.l0, problem.l1


def spoilt(junk):
    return np.vstack([X, [junk, junk]]), np.append(Y, junk)


# The next test gives the junk to every factory in float64.
@pytest.mark.parametrize(
    ("factory", "x64"),
    [
        (FACTORIES[0], False),
        *(long(factory, False) for factory in FACTORIES[1:]),
        long(problems.poisson_regression, True),
    ],
)
def test_the_problem_is_that_of_the_other_rows(factory, x64):
    make = functools.partial(factory, intercept=True, l2=0.1)
    tables = [spoilt(junk) for junk in JUNK]
    tables += [(scipy.sparse.csr_array(x), y) for x, y in tables]
    tables += [
        tuple(map(np.ma.masked_invalid, spoilt(np.nan))),
        (pd.DataFrame([*X, ["?", None]]), pd.array([*Y, None], "Float64")),
    ]
    with jax.enable_x64(x64):
        expected = facts(make(X, Y, sample_weight=WEIGHTS[:-1]))
        for table in tables:
            assert_trees_close(facts(make(*table, sample_weight=WEIGHTS)), expected, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("factory", FACTORIES)
def test_traced_rows_and_weights(factory):
    if factory is problems.softmax_regression:
        factory = functools.partial(factory, classes=[0, 1])

    def build(features, targets, weights):
        return derivatives(factory(features, targets, sample_weight=weights))

    expected, traced = build(X, Y, WEIGHTS[:-1]), jax.jit(build)
    for junk in JUNK:
        assert_trees_close(traced(*spoilt(junk), WEIGHTS), expected)
    of_weights = jax.jit(functools.partial(build, *spoilt(np.nan)))
    assert_trees_close(of_weights(WEIGHTS), expected)
    assert np.isnan(of_weights(WEIGHTS + 1)[0])


@pytest.mark.long
def test_a_rate_that_overflows_in_an_ignored_row(float32):
    problem = problems.poisson_regression([[1], [1], [999]], [2, 4, 0], sample_weight=[1, 1, 0])
    result = gj.minimize(problem.fun, problem.x0, args=problem.args)
    assert result.converged
    np.testing.assert_allclose(result.params, [np.log(3)], rtol=1e-4)


def test_the_closed_form_ignores_the_row():
    expected = problems.least_squares(X, Y, sample_weight=WEIGHTS[:-1], intercept=True).solution
    for junk in JUNK:
        problem = problems.least_squares(*spoilt(junk), sample_weight=WEIGHTS, intercept=True)
        assert_trees_close(problem.solution, expected)


def test_the_derivative_in_a_weight_of_zero_is_the_rows_influence():
    def value(weights):
        return problems.least_squares(*spoilt(3.0), sample_weight=weights)(np.ones(2))

    mean, slopes = jax.device_get(jax.jit(jax.value_and_grad(value))(WEIGHTS))
    assert slopes[-1] == pytest.approx((4.5 - mean) / WEIGHTS.sum())


def test_folds_share_their_data():
    folds = (problems.logistic_regression(X, Y, sample_weight=1 - row) for row in np.eye(4))
    assert problems.stack(folds).instance_axes == (None, None, 0, None)


@pytest.mark.parametrize("scale", [1e-60, 1e38, 1e60])
def test_only_the_ratios_of_weights_matter(scale, float32):
    problem = problems.least_squares(*spoilt(1.0), sample_weight=scale * WEIGHTS)
    np.testing.assert_allclose(problem.args[2], WEIGHTS / 7, rtol=1e-6)
