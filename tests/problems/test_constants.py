"""Smoothness constants bound the Hessian, and solutions have no gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from graal_jax import problems


def features(rng):
    return rng.normal(size=(12, 3)) * 10 ** rng.uniform(-1, 1, size=3) + rng.normal()


def options(rng, intercept=True):
    return {
        "l2": rng.choice([0, 0.5]),
        "sample_weight": rng.uniform(size=12),
        "intercept": intercept,
    }


def gram(rng):
    matrix = features(rng)
    return matrix.T @ matrix


LABELS = np.arange(12)
L_SMOOTH = {
    "quadratic": lambda r: problems.quadratic(gram(r), r.normal(size=3)),
    "diagonal": lambda r: problems.quadratic(r.uniform(size=3), r.normal(size=3)),
    "worst_case": lambda r: problems.worst_case(20, lipschitz=r.uniform(0.1, 10)),
    "least_squares": lambda r: problems.least_squares(features(r), r.normal(size=12), **options(r)),
    "huber": lambda r: problems.huber_regression(features(r), np.zeros(12), **options(r, False)),
    "logistic": lambda r: problems.logistic_regression(features(r), LABELS % 2, **options(r)),
    "softmax": lambda r: problems.softmax_regression(features(r), LABELS % 2, **options(r)),
    "log_sum_exp": lambda r: problems.log_sum_exp(
        features(r), r.normal(size=12), smoothing=r.uniform(0.05, 2), l2=r.uniform()
    ),
    "square": lambda r: problems.norm_power(3, 2, center=r.normal(size=3)),
}
L0_L1_SMOOTH = {
    "poisson": lambda r: problems.poisson_regression(
        features(r) / 30, r.poisson(3, size=12), **options(r)
    ),
    "cubic": lambda r: problems.softmax_regression(
        features(r), LABELS % 2, cubic=10 ** r.uniform(-2, 3), **options(r)
    ),
    "norm_power": lambda r: problems.norm_power(3, r.uniform(2.01, 8), center=r.normal(size=3)),
    "exponential_sum": lambda r: problems.exponential_sum(3, rate=r.uniform(0.1, 3)),
    "cosh_sum": lambda r: problems.cosh_sum(3, rate=r.uniform(0.1, 3)),
    "exponential_valley": lambda r: problems.exponential_valley(10 ** r.uniform(-3, 1)),
}
ALL = L_SMOOTH | L0_L1_SMOOTH


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def derivatives(problem, point):
    def flat(x):
        return problem(ravel_pytree(problem.x0)[1](x))

    return jax.grad(flat)(point), jax.hessian(flat)(point)


def norms(problem, points):
    gradients, hessians = derivatives(problem, points)
    return np.linalg.norm(gradients, axis=1), np.linalg.norm(hessians, 2, axis=(1, 2))


def probes(problem, rng):
    """The origin, and points at distances from 0.01 to 30."""
    size = ravel_pytree(problem.x0)[0].size
    return rng.normal(size=(40, size)) * np.append(0, np.geomspace(0.01, 20, 39))[:, None]


@pytest.mark.long
@pytest.mark.parametrize("name", ALL)
@given(seed=st.integers(0, 2**32))
def test_constants_bound_the_hessian(name, seed):
    rng = np.random.default_rng(seed)
    problem = ALL[name](rng)
    slopes, curvatures = norms(problem, probes(problem, rng))
    assert np.all(curvatures <= (float(problem.l0) + float(problem.l1) * slopes) * (1 + 1e-14))
    if name in L_SMOOTH:
        assert (problem.l0, problem.l1) == (problem.lipschitz, 0)
    else:
        assert problem.lipschitz is None


@pytest.mark.parametrize("name", ["quadratic", "diagonal", "huber", "square"])
def test_lipschitz_constant_is_attained(name):
    rng = np.random.default_rng(0)
    problem = ALL[name](rng)
    np.testing.assert_allclose(norms(problem, probes(problem, rng))[1].max(), problem.lipschitz)


@pytest.mark.parametrize("factory", [problems.logistic_regression, problems.softmax_regression])
def test_classifiers_attain_their_constant_at_zero(factory):
    rng = np.random.default_rng(0)
    problem = factory(features(rng), LABELS % 2, intercept=True)
    np.testing.assert_allclose(norms(problem, probes(problem, rng))[1][0], problem.lipschitz)


@given(seed=st.integers(0, 2**32))
def test_rounding_to_float32_keeps_the_bound(seed):
    matrix = features(np.random.default_rng(seed)).astype(np.float32)
    problem = problems.least_squares(matrix, np.zeros(12))
    exact = np.linalg.norm(matrix.astype(float), 2) ** 2 * float(problem.args[2][0])
    assert problem.lipschitz.dtype == np.float32
    assert exact <= float(problem.lipschitz) <= exact * (1 + 1e-5)


def test_square_root_valley_is_cubically_smooth_and_no_better():
    problem = problems.square_root_valley()
    x = np.geomspace(1e-12, 0.5, 200)
    slopes, curvatures = norms(problem, np.column_stack([np.append(x, 1 - x), np.zeros(400)]))
    assert np.all(curvatures <= 4 + 10 * slopes**3)
    assert curvatures[0] > 1e6 * slopes[0] ** 2
    assert (problem.lipschitz, problem.l0, problem.l1) == (None, None, None)


KNOWN = ["quadratic", "diagonal", "worst_case", "least_squares", "square", "norm_power"]


@pytest.mark.parametrize("name", [*KNOWN, "exponential_sum", "cosh_sum", "exponential_valley"])
@given(seed=st.integers(0, 2**32))
def test_solutions_have_no_gradient(name, seed):
    problem = ALL[name](np.random.default_rng(seed))
    solution = np.asarray(ravel_pytree(problem.solution)[0])
    assert norms(problem, np.tile(solution, (40, 1)))[0][0] < 1e-9
    assert problem.optimal_value < problem(problem.x0)


def test_worst_case_has_nesterovs_optimal_value():
    np.testing.assert_allclose(problems.worst_case(9, lipschitz=4).optimal_value, -0.5 * 0.9)


def test_singular_problems_give_the_shortest_solution(dtype):
    wide = np.random.default_rng(0).normal(size=(2, 5))
    expected = np.linalg.pinv(wide) @ [1, 2]
    np.testing.assert_allclose(problems.least_squares(wide, [1, 2]).solution, expected, rtol=1e-4)
    singular = problems.quadratic(wide.T @ wide, wide.T @ [1, 2])
    np.testing.assert_allclose(singular.solution, expected, rtol=1e-4)
    np.testing.assert_array_equal(problems.quadratic([2, 0], [1, 0]).solution, [0.5, 0])


@pytest.mark.parametrize("hessian", [[1.0, 0.0], [[1.0, 1.0], [1.0, 1.0]]])
def test_an_unbounded_quadratic_has_no_solution(hessian):
    problem = problems.quadratic(hessian, [1.0, 2.0])
    assert (problem.solution, problem.optimal_value) == (None, None)


def test_unknown_facts_are_none():
    poisson = problems.poisson_regression(jnp.eye(2), [1, 2])
    for problem in (poisson, problems.norm_power(2, 1.5)):
        assert (problem.lipschitz, problem.l0, problem.l1) == (None, None, None)
    assert (poisson.solution, poisson.optimal_value) == (None, None)
