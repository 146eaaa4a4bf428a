"""Answers at the limits of float32, and tails that must be told from valleys."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from driver_objectives import poisson, product, quartic, solve, squares

import graal_jax as gj
from benchmarks import losses
from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import attempt, rounded

pytestmark = pytest.mark.long

ROWS = 60


def fit(X, y, x0):
    return solve(squares, x0, X, y, scale=2.0)


def is_right(result, X, y):
    X, y = rounded(X, "float32"), rounded(y, "float32")
    least = np.linalg.lstsq(X / np.linalg.norm(X, axis=0), y, rcond=1e-15)[1][0]
    return np.sum((X @ np.asarray(result.params, float) - y) ** 2) <= 1.001 * least


@pytest.mark.parametrize("name", ["offsets/float32/286", "timestamps/float32/258"])
def test_a_valley_as_shallow_as_the_rounding_of_the_gradient(name):
    assert not attempt(catalogue.build(name)).false_success


def test_a_start_of_zeros_does_not_stand_because_its_value_hides_the_gain():
    assert not attempt(catalogue.build("walls/float32/1000156")).false_success


def test_a_noisy_fit_on_a_high_floor_is_not_taken_for_an_exact_one(float32):
    years = np.arange(1960.0, 2020.0)
    X, u = years[:, None] ** np.arange(4), (years - 1990) / 30
    y = 300 + 20 * u + 5 * u**2 + 2 * u**3 + 0.5 * np.random.default_rng(0).normal(size=ROWS)
    result = fit(X, y, np.zeros(4))
    assert is_right(result, X, y) or "Centre" in result.message


@pytest.mark.parametrize("error", [1, 1e-3, 1e-5, 0])
@pytest.mark.parametrize("offset", [0, 2000])
def test_an_exact_fit_is_converged_from_any_distance(float32, offset, error):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3)) + np.array([offset, 0, 0])])
    solution = np.array([1.0 - offset, 1, -2, 0.5])
    result = fit(X, X @ solution, solution * (1 - error))
    assert result.converged
    np.testing.assert_allclose(result.params, solution, rtol=1e-3)


def test_a_value_that_underflows_is_named(float32):
    rng, hertz = np.random.default_rng(4), np.linspace(5.5e14, 1.2e15, ROWS)
    X = np.column_stack([np.ones(ROWS), hertz, rng.normal(size=(ROWS, 2))])
    joules = 6.626e-34 * hertz - 3.6e-19 + 1e-20 * rng.normal(size=ROWS)
    result = fit(X, joules, np.zeros(4))
    assert not result.converged
    assert "underflow" in result.message
    result = fit(X, 1e6 * joules, np.zeros(4))
    assert result.converged
    assert is_right(result, X, 1e6 * joules)


def test_a_start_on_a_saddle_is_left(dtype):
    result = solve(product, np.zeros(2))
    assert result.converged
    assert result.value < 1e-10


def test_a_group_whose_counts_are_all_zero_has_no_minimiser():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS), np.arange(ROWS) < 6])
        counts = rng.poisson(np.exp(1 + X[:, 1] / 2)) * (1 - X[:, 2])
        assert "no minimiser" in solve(poisson, np.zeros(3), X, counts).message


def test_a_long_way_down_a_valley_is_no_escape(float32):
    table = sm.datasets.cpunish.load_pandas().data
    X = sm.add_constant(table[["INCOME", "PERPOVERTY", "EXECUTIONS", "SOUTH"]])
    counts = table["VC100k96"].round()
    result = gj.minimize(losses.poisson, np.zeros(5), args=(X, counts))
    assert result.converged
    expected = sm.GLM(counts, X, sm.families.Poisson()).fit().params
    np.testing.assert_allclose(result.params, expected, rtol=1e-2)


def test_the_flat_bottom_of_a_quartic_is_no_escape(dtype):
    result = solve(quartic, np.zeros(6))
    assert result.converged
    np.testing.assert_allclose(result.params, 3, atol=0.03)


def test_a_tiny_slope_at_0_with_a_value_of_0_is_followed(float32):
    result = gj.minimize(lambda x: jnp.sum(x * x / 2 - 1e-9 * x), np.zeros(2))
    assert result.converged
    np.testing.assert_allclose(result.params, 1e-9, rtol=1e-4)


@pytest.mark.long
def test_a_bound_holds_an_entry_that_a_penalty_pulls_inside():
    prox = gj.prox.box(None, 2.0) + gj.prox.l1(0.5)
    target = np.array([4.0, 0.1, 1.5, -3.0])
    result = gj.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, np.full(4, 9.0), prox=prox)
    assert result.converged
    np.testing.assert_allclose(result.params, [2, 0, 1, -2.5], atol=1e-7)
