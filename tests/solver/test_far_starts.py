"""Starts so far off that the answer looks like 0 beside them, and answers that are 0."""

import numpy as np
import pytest
from driver_objectives import expanded_squares, solve, squared_norm, squares

import graal_jax as gj
from benchmarks import losses

pytestmark = pytest.mark.long


def regression(rng, units):
    """The data, the best coefficients, and a check of an answer."""
    Z = rng.normal(size=(100, 6)) + rng.normal(size=(100, 1))
    X, y = Z * units, Z @ rng.normal(size=6) + 0.1 * rng.normal(size=100)
    best, (least,), *_ = np.linalg.lstsq(Z, y, rcond=None)

    def is_right(result):
        return np.sum((X @ np.asarray(result.params, float) - y) ** 2) <= 1.001 * least

    return (X, y), best / units, is_right


@pytest.mark.parametrize("unit", [1e6, 1e9, 1e12])
def test_a_start_of_ones_on_columns_of_large_numbers(dtype, unit):
    rng = np.random.default_rng(0)
    for _ in range(20):
        data, _, is_right = regression(rng, unit)
        result = solve(squares, np.ones(6), *data)
        assert result.converged
        assert is_right(result)


@pytest.mark.parametrize(
    ("equations", "decades", "least_converged"), [(1, 10, 40), (2, 6, 10), (2, 8, 1)]
)
def test_a_start_that_a_projection_threw_far(float32, equations, decades, least_converged):
    rng, converged = np.random.default_rng(0), 0
    for _ in range(40):
        data, best, is_right = regression(rng, np.logspace(-decades / 2, decades / 2, 6))
        rows = rng.normal(size=(equations, 6))
        prox = gj.prox.affine(rows, rows @ best)
        result = gj.minimize(losses.least_squares, np.zeros(6), args=data, prox=prox)
        assert is_right(result) or not result.converged
        converged += bool(result.converged)
    assert converged >= least_converged


def test_a_value_of_0_at_0_does_not_make_it_the_minimiser(float32):
    (X, y), best, _ = regression(np.random.default_rng(0), 1e9)
    result = solve(expanded_squares, np.ones(6), X, y)
    assert result.converged
    assert np.linalg.norm(result.params - best) <= 1e-2 * np.linalg.norm(best)


def test_a_minimiser_at_0_is_found_exactly(dtype):
    (X, y), *_ = regression(np.random.default_rng(0), 1.0)
    result = solve(squares, np.ones(6), X, 0 * y)
    assert result.converged
    assert not np.any(result.params)
    assert result.num_evals < 50  # two checks take half of them


def test_a_squared_norm_converges_though_it_has_no_gradient_at_0(dtype):
    (X, _), *_ = regression(np.random.default_rng(0), 1.0)
    result = solve(squared_norm, np.ones(6), X)
    assert result.converged
    assert np.abs(result.params).max() < 1e-5
    assert result.num_evals < 50  # two checks take half of them


def test_the_status_of_a_run_tells_the_two_apart(float32):
    (X, y), _, is_right = regression(np.random.default_rng(0), 1e12)

    def run(start, targets):
        options = {"method": gj.accelerated_graal(None), "num_evals": 500}
        return gj.run(losses.least_squares, start, args=(X, targets), **options)

    far = zero = np.ones(6)
    for num_evals in (500, 1000, 1500, 2000):
        far, zero = run(far, y), run(zero, 0 * y)
        if num_evals >= 1500:
            assert zero.converged
            assert not is_right(far)
            assert not far.converged
