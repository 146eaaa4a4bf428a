"""`scipy_method` with `constraints`, against SLSQP and published answers."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import graal_jax as gj

pytestmark = pytest.mark.long

BOUNDS = [(1, 5)] * 4
PUBLISHED = [1, 4.7429996, 3.8211500, 1.3794083]


def objective(x):
    """Hock and Schittkowski's problem 71."""
    return x[0] * x[3] * x[:3].sum() + x[2]


def solve(total=100.0, method=gj.scipy_method, x0=(1.0, 5, 5, 1), **options):
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: 2 * x),
        LinearConstraint(sparse.csr_array(np.ones((1, 4))), ub=total),
    ]
    return optimize.minimize(
        objective, x0, method=method, bounds=BOUNDS, constraints=constraints, **options
    )


def test_each_form_of_constraint():
    result = solve()
    assert result.success
    np.testing.assert_allclose(result.fun, 17.0140173, rtol=1e-8)
    np.testing.assert_allclose(result.x, PUBLISHED, rtol=1e-6)
    np.testing.assert_allclose(np.concatenate(result.v), [-0.5522937, 0.1614686, 0], atol=1e-6)
    np.testing.assert_allclose(result.jac, optimize.approx_fprime(result.x, objective), rtol=1e-5)
    assert result.fun == objective(result.x)
    assert result.maxcv < 1e-6


def test_a_linear_constraint_that_binds():
    result = solve(10.9)
    peer = solve(10.9, "SLSQP", PUBLISHED, tol=1e-12)  # it takes no step from the usual start
    assert result.success
    assert peer.success
    assert result.v[2] > 0
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-5)


def test_a_contradiction_is_named():
    result = solve(3.0)
    assert result.status == gj.Status.INFEASIBLE
    assert "`LinearConstraint`" in result.message
    assert result.maxcv >= 1


def test_a_limit_is_no_success():
    result = solve(options={"maxiter": 4})
    assert result.status == gj.Status.OUT_OF_EVALS
    assert "`maxiter`" in result.message
