"""Values and derivatives, against NumPy, SciPy, scikit-learn and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from sklearn import datasets, linear_model, preprocessing

from graal_jax import problems

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(30, 4)), RNG.normal(size=30), RNG.normal(size=4)
WEIGHTS = RNG.uniform(size=30)
COUNTS = RNG.poisson(2.0, size=30)
GRAM = X.T @ X


def penalised(losses):
    return np.average(losses, weights=WEIGHTS) + 0.15 * W @ W


OPTIONS = {"l2": 0.3, "sample_weight": WEIGHTS}
TRIDIAGONAL = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
FORMULAS = {
    "least_squares": ((X, Y), OPTIONS, penalised((X @ W - Y) ** 2 / 2)),
    "huber_regression": (
        (X, Y),
        {"delta": 0.7, **OPTIONS},
        penalised(scipy.special.huber(0.7, X @ W - Y)),
    ),
    "poisson_regression": ((X, COUNTS), OPTIONS, penalised(np.exp(X @ W) - COUNTS * (X @ W))),
    "logistic_regression": ((X, Y > 0), OPTIONS, penalised(np.logaddexp(0, -np.sign(Y) * (X @ W)))),
    "log_sum_exp": (
        (X, Y),
        {"smoothing": 0.2, "l2": 0.3},
        0.2 * scipy.special.logsumexp((X @ W - Y) / 0.2) + 0.15 * W @ W,
    ),
    "quadratic": ((GRAM, Y[:4]), {}, W @ GRAM @ W / 2 - Y[:4] @ W),
    "worst_case": ((4,), {"lipschitz": 3.0}, 3 / 4 * (W @ TRIDIAGONAL @ W / 2 - W[0])),
    "norm_power": ((4, 3.5), {"center": Y[:4]}, np.linalg.norm(W - Y[:4]) ** 3.5),
    "exponential_sum": ((4,), {"rate": 2.0}, np.sum(np.exp(2 * W) - 2 * W)),
    "cosh_sum": ((4,), {"rate": 2.0}, np.sum(np.cosh(2 * W))),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_dtype_follow_the_formula_and_the_mode(name, dtype):
    args, options, expected = FORMULAS[name]
    problem = getattr(problems, name)(*args, **options)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value = jax.jit(problem.fun)(jnp.asarray(W, dtype), *problem.args)
    assert problem.name == name
    assert {leaf.dtype for leaf in (value, problem.x0, *problem.args)} == {np.dtype(dtype)}
    np.testing.assert_allclose(value, expected, rtol=50 * np.finfo(dtype).eps)


def test_softmax_value_with_both_penalties():
    coef, intercept, labels = X[:4, :3], Y[:3], COUNTS % 3
    problem = problems.softmax_regression(X, labels, cubic=0.6, intercept=True, **OPTIONS)
    losses = -scipy.special.log_softmax(X @ coef + intercept, axis=1)[np.arange(30), labels]
    size = np.linalg.norm(coef)
    expected = np.average(losses, weights=WEIGHTS) + 0.15 * size**2 + 0.2 * size**3
    np.testing.assert_allclose(problem({"coef": coef, "intercept": intercept}), expected)


def test_valleys():
    point = np.array([0.36, 2.0])
    exponential, root = problems.exponential_valley(0.1), problems.square_root_valley(0.1)
    np.testing.assert_allclose(exponential(point), np.exp(0.36) + np.exp(0.64) + 0.2)
    np.testing.assert_allclose(exponential.optimal_value, 2 * np.exp(0.5))
    np.testing.assert_allclose(root(point), -0.6 - 0.8 + 0.2)
    np.testing.assert_allclose(root.optimal_value, -np.sqrt(2))
    assert np.isnan(root(np.array([-0.1, 0.0])))


def fit(problem):
    x0, unravel = ravel_pytree(problem.x0)
    oracle = jax.jit(jax.value_and_grad(lambda x: problem(unravel(x))))
    options = {"ftol": 0, "gtol": 1e-10}
    found = scipy.optimize.minimize(oracle, x0, jac=True, method="L-BFGS-B", options=options)
    return unravel(found.x)


@pytest.mark.parametrize(
    ("factory", "load"),
    [
        (problems.logistic_regression, datasets.load_breast_cancer),
        (problems.softmax_regression, datasets.load_wine),
    ],
)
def test_classifiers_match_scikit_learn(factory, load):
    bunch = load()
    features, labels = preprocessing.scale(bunch.data), bunch.target_names[bunch.target]
    weights = np.random.default_rng(1).uniform(size=len(labels))
    l2 = 1 / weights.sum()  # scikit-learn's default penalty
    ours = fit(factory(features, labels, l2=l2, intercept=True, sample_weight=weights))
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12)
    theirs.fit(features, labels, sample_weight=weights)
    np.testing.assert_allclose(ours["coef"], theirs.coef_.T.squeeze(), atol=1e-6)
    np.testing.assert_allclose(ours["intercept"], theirs.intercept_.squeeze(), atol=1e-6)


def test_poisson_matches_statsmodels_with_exposures():
    exposure = 1 + WEIGHTS
    problem = problems.poisson_regression(
        X, COUNTS / exposure, intercept=True, sample_weight=exposure
    )
    ours = fit(problem)
    family = sm.families.Poisson()
    theirs = sm.GLM(COUNTS, sm.add_constant(X), family=family, exposure=exposure).fit().params
    np.testing.assert_allclose([ours["intercept"], *ours["coef"]], theirs, atol=1e-7)


@pytest.mark.parametrize("intercept", [False, True])
def test_ridge_solution_matches_scikit_learn(intercept):
    problem = problems.least_squares(X + 3, Y, intercept=intercept, **OPTIONS)
    theirs = linear_model.Ridge(0.3 * WEIGHTS.sum(), fit_intercept=intercept).fit(X + 3, Y, WEIGHTS)
    expected = np.append(theirs.coef_, [theirs.intercept_] * intercept)
    np.testing.assert_allclose(ravel_pytree(problem.solution)[0], expected, atol=1e-12)


def test_logistic_derivatives_at_every_margin(dtype):
    problem = problems.logistic_regression([[1.0]], [1], classes=(0, 1))
    margins = np.array([-1e15, -800, -30, -1, -1e-30, 0, 1e-30, 1, 30, 800, 1e15], dtype)

    def loss(margin):
        return problem(margin[None])

    derivatives = jax.jit(jax.vmap(lambda m: (loss(m), jax.grad(loss)(m), jax.hessian(loss)(m))))
    value, slope, curvature = derivatives(margins)
    expit, exact = scipy.special.expit, margins.astype(float)
    tolerance = 20 * np.finfo(dtype).eps
    np.testing.assert_allclose(value, np.logaddexp(0, -exact), rtol=tolerance)
    np.testing.assert_allclose(slope, -expit(-exact), rtol=tolerance)
    np.testing.assert_allclose(curvature, expit(exact) * expit(-exact), rtol=tolerance)


def test_huge_scores_do_not_overflow(float32):
    softmax = problems.softmax_regression([[1.0], [1.0]], [0, 1])
    value, gradient = jax.jit(jax.value_and_grad(softmax))(jnp.array([[1e4, -1e4]]))
    np.testing.assert_allclose(value, 1e4)
    np.testing.assert_allclose(gradient, [[0.5, -0.5]])
    maximum = problems.log_sum_exp([[1.0], [-1.0]], [0, 0], smoothing=1e-3)
    value, gradient = jax.jit(jax.value_and_grad(maximum))(jnp.array([1e4]))
    np.testing.assert_allclose([value, *gradient], [1e4, 1], rtol=1e-6)


@pytest.mark.parametrize(("power", "curvature"), [(2, 2), (2.5, 0), (3, 0), (4, 0)])
def test_norm_power_derivatives_at_its_center(power, curvature):
    problem = problems.norm_power(2, power)
    hessian = jax.jit(jax.hessian(problem.fun))(problem.solution, *problem.args)
    np.testing.assert_array_equal(jax.jit(jax.grad(problem))(problem.solution), 0)
    np.testing.assert_array_equal(hessian, curvature * np.eye(2))


def test_cubic_penalty_adds_no_curvature_at_zero():
    plain, cubic = (problems.softmax_regression(X, COUNTS % 3, cubic=c) for c in (0.0, 2.0))
    hessian = jax.jit(jax.hessian(plain.fun))
    expected = np.kron(GRAM / 30, np.eye(3) / 3 - 1 / 9)
    np.testing.assert_allclose(hessian(cubic.x0, *cubic.args).reshape(12, 12), expected, atol=1e-14)


def test_huber_derivatives_at_zero_and_at_the_threshold():
    problem = problems.huber_regression([[1.0]], [0.0], delta=2.0)
    residuals = np.array([[-5.0], [-2], [0], [1], [2], [5]])
    slopes = jax.jit(jax.vmap(jax.grad(problem)))(residuals)
    curvatures = jax.jit(jax.vmap(jax.hessian(problem)))(residuals)
    np.testing.assert_array_equal(slopes, np.clip(residuals, -2, 2))
    np.testing.assert_array_equal(curvatures.ravel(), [0, 1, 1, 1, 1, 0])


def test_integer_weights_repeat_rows():
    repeats = COUNTS % 3
    weighted = problems.least_squares(X, Y, l2=0.1, sample_weight=repeats)
    repeated = problems.least_squares(X.repeat(repeats, axis=0), Y.repeat(repeats), l2=0.1)
    np.testing.assert_allclose(weighted(W), repeated(W))
    np.testing.assert_allclose(weighted.lipschitz, repeated.lipschitz)


@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.least_squares(X, Y),
        lambda: problems.log_sum_exp(X, Y),
        lambda: problems.quadratic(np.ones(4)),
        lambda: problems.norm_power(4),
        lambda: problems.worst_case(4),
    ],
)
def test_a_column_in_place_of_a_vector_is_refused(build):
    with pytest.raises(ValueError, match=r"problem\.x0"):
        build()(W[:, None])
