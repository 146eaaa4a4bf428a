"""Kinds of input on which solvers are known to fail their users."""

import functools
import gc
import hashlib

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm
from driver_objectives import logistic, solve, squares
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression
from support import all_finite, driver_work, long, optax_loop

import graal_jax as gj
from benchmarks import data, losses

# For a test that compiles a solver of its own: each method and each dtype once.
each_method_once = pytest.mark.parametrize(
    ("method", "dtype"),
    [(None, np.float32), (gj.fast_graal(), np.float64)],
    ids=["default-float32", "no-memory-float64"],
    indirect=True,
)


@pytest.fixture(params=[None, long(gj.fast_graal())], ids=["default", "no-memory"])
def method(request):
    return request.param


def accuracy(dtype):
    return 1e-4 if dtype is np.float32 else 1e-7


def logistic_reference(features, signs, l2):
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return model.fit(features, signs, np.full(len(signs), 1 / (l2 * len(signs)))).coef_[0]


def test_steep_and_flat_starts(method, dtype):
    for start in ([20.0] * 3, [-20.0] * 3, [-500.0] * 3, [20.0, -20.0, -500.0]):
        result = solve(objectives.exponential, np.array(start), method=method)
        assert result.converged, start
        np.testing.assert_allclose(result.params, 0, atol=accuracy(dtype))


def test_a_start_so_steep_that_another_variable_is_thrown_far(method, dtype):
    result = solve(objectives.exponential, np.array([80.0, 1.0, 0.0]), method=method)
    assert result.converged
    np.testing.assert_allclose(result.params, 0, atol=accuracy(dtype))


def test_no_curvature_at_the_start(method, dtype):
    result = solve(objectives.hyperbola, np.array([1000.0, -30.0, 5.0]), method=method)
    assert result.converged
    np.testing.assert_allclose(result.params, 0, atol=accuracy(dtype))


def test_huber_regression_from_afar(method, dtype):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 31))
    targets = features @ (np.arange(31) % 5) + rng.standard_t(2, 200)
    result = solve(objectives.huber, np.full(31, 100.0), features, targets, method=method)
    residuals = lambda w: features @ w - targets  # noqa: E731
    expected = scipy.optimize.least_squares(residuals, np.zeros(31), loss="huber", ftol=1e-15).x
    assert result.converged
    np.testing.assert_allclose(result.params, expected, atol=1e-4)


def test_steps_back_from_outside_the_domain(method, dtype):
    c = np.array([1.0, 10.0, 1000.0], dtype)
    # The condition number is 1e6, which takes over 10,000 evaluations without a metric.
    options = {"max_evals": 15_000} if method else {}
    result = solve(objectives.barrier, np.full(3, 5.0), c=c, method=method, **options)
    assert result.converged
    np.testing.assert_allclose(result.params, 1 / c, rtol=10 * accuracy(dtype))


def test_huge_curvature_and_a_zero_first_value(method, dtype):
    for start, centre, scale, shift in [
        (0.0, 1, 1e7, 0.0),
        (1.0, 0, 1.0, -2.0),
        (0.0, 1, 1e-25, 0.0),
    ]:
        options = {"c": centre, "scale": scale, "shift": shift, "method": method}
        result = solve(objectives.bowl, np.full(2, start), **options)
        assert result.converged
        np.testing.assert_allclose(result.params, centre, atol=accuracy(dtype))


def test_scale_and_shift_of_the_loss_change_nothing(method, dtype):
    cancer, counts = data.cancer(), []
    expected = logistic_reference(*cancer, 1e-2)
    for scale, shift in [(1e-6, 0.0), (1.0, 0.0), (1e6, 0.0), (1.0, 1e6)]:
        options = {"c": 1e-2, "scale": scale, "shift": shift, "method": method}
        result = solve(logistic, np.zeros(31), *cancer, **options)
        assert result.converged
        np.testing.assert_allclose(result.params, expected, atol=2 * accuracy(dtype))
        counts.append(int(result.num_evals))
    assert max(counts) <= 1.5 * min(counts)


FACTORIES = {
    "no-memory": gj.fast_graal,
    "memory": functools.partial(gj.fast_graal, memory=10),
    "accelerated": gj.accelerated_graal,
}
EXPONENTIAL, POISSON = range(2)


@functools.cache
def doctor_visits():
    features, visits = data.randhie()
    return data.with_intercept(features), visits


@functools.partial(jax.jit, static_argnums=0)
def from_stepsize(name, stepsize, index, x0, max_evals):
    funs = lambda x: jnp.sum(jnp.exp(x) - x), lambda w: losses.poisson(w, *doctor_visits())
    fun, method = functools.partial(jax.lax.switch, index, funs), FACTORIES[name](stepsize)
    return gj.minimize(fun, x0, method=method, max_evals=max_evals)


@pytest.mark.long
@pytest.mark.parametrize("name", FACTORIES)
def test_a_tiny_stepsize_is_not_convergence(name, float32):
    result = from_stepsize(name, 1e-30, EXPONENTIAL, np.ones(10), 5)
    assert result.status == gj.Status.OUT_OF_EVALS
    assert result.num_evals == 5
    assert from_stepsize(name, 1e-30, EXPONENTIAL, np.ones(10), 10_000).converged


@pytest.mark.long
@pytest.mark.parametrize("name", ["no-memory", "accelerated"])
def test_a_traced_negative_stepsize_gives_a_status(name, float32):
    result = from_stepsize(name, -1.0, EXPONENTIAL, np.ones(10), 10_000)
    assert result.status == gj.Status.NON_FINITE


@pytest.mark.long
@pytest.mark.parametrize("name", ["no-memory", "memory"])
def test_poisson_regression_from_any_initial_stepsize(name, float32):
    features, visits = doctor_visits()
    expected = sm.GLM(visits, features, sm.families.Poisson()).fit(tol=1e-13).params
    for stepsize in np.logspace(-10, 2, 13).tolist():
        result = from_stepsize(name, stepsize, POISSON, np.zeros(10), 10_000)
        assert result.converged, stepsize
        np.testing.assert_allclose(result.params, expected, atol=5 * accuracy(float32))


def test_unbounded_objective(method, dtype):
    result = solve(objectives.linear, np.zeros(2), c=[-1, 0], method=method)
    assert not result.converged
    assert all_finite((result.params, result.value, result.state))


@pytest.mark.long
@each_method_once
def test_a_box_bounds_a_linear_objective(method, dtype):
    corner, box = np.eye(12)[0], gj.prox.box(-1.0, 1.0)
    result = solve(objectives.linear, np.zeros(12), c=-corner, prox=box, method=method)
    assert result.converged
    np.testing.assert_array_equal(result.params, corner)


def test_separable_logistic_regression(method, dtype):
    features = np.random.default_rng(0).normal(size=(50, 3))
    signs = np.sign(features @ np.ones(3))
    result = solve(logistic, np.zeros(3), features, signs, method=method)
    assert all_finite(result.params)
    assert result.value < 1e-6


@functools.partial(jax.jit, static_argnums=0)
def solve_batch(method, starts, centres, rises):
    """Each member is a cosh if its rise is 1, and has no minimiser if that is 0."""

    def solve_member(x0, centre, rise):
        def fun(x):
            rising = jnp.exp(jnp.where(rise, x - centre, -jnp.inf))
            return jnp.sum(rising + jnp.exp(centre - x)) / 2

        return gj.minimize(fun, x0, method=method)

    return jax.vmap(solve_member)(starts, centres, rises)


@pytest.mark.long
@each_method_once
def test_bad_and_already_optimal_members_leave_a_batch_alone(method, dtype, capfd):
    starts = np.array([[1, 2], [np.nan, 0], [np.inf, 0], [1, 2], [1, 2], [3, 3]])
    centres = np.array([3, 3, 3, np.nan, -np.inf, 3])
    batch = solve_batch(method, starts, centres, np.ones(6))
    np.testing.assert_array_equal(batch.status[1:5], gj.Status.NON_FINITE)
    np.testing.assert_array_equal(batch.num_evals[1:5], 1)
    assert batch.num_evals[5] <= 10  # one check, since a start with no slope may be a saddle
    assert batch.converged[0]
    assert batch.converged[5]
    np.testing.assert_allclose(batch.params[::5], 3, atol=accuracy(dtype))
    assert capfd.readouterr() == ("", "")


@pytest.mark.long
def test_a_batch_names_each_cause_once(float32):
    starts = np.zeros((6, 2))
    starts[[2, 4]] = np.nan
    batch = solve_batch(None, starts, np.ones(6), np.array([1.0, 0, 1, 0, 1, 1]))
    assert batch.converged.tolist() == [True, False, False, False, False, True]
    first, second = batch.message.splitlines()
    assert "no minimiser" in first
    assert "Check `x0`" in second


def test_nan_in_the_data_is_named_after_one_evaluation(method, dtype):
    result = solve(objectives.bowl, np.array([1.0, 2.0]), c=np.nan, method=method)
    assert (result.status, result.num_evals) == (gj.Status.NON_FINITE, 1)
    assert "NaN" in str(result)


@pytest.mark.long
@pytest.mark.parametrize("memory", [long(0), 10])
def test_no_drift_long_past_convergence(memory, float32):
    cancer = data.cancer()
    fun = functools.partial(losses.logistic, features=cancer[0], signs=cancer[1], l2=1e-2)
    opt = gj.fast_graal(memory=memory)
    answer = lambda params, state: gj.eval_params(state, params)  # noqa: E731
    params, state, answers = optax_loop(opt, fun, jnp.zeros(31), 10_500, answer)
    assert all_finite((params, state))
    assert np.abs(answers[500:] - logistic_reference(*cancer, 1e-2)).max() < 1e-4


@pytest.mark.long
def test_an_unreachable_tolerance_stalls_early(method, float32):
    result = solve(logistic, np.zeros(31), *data.cancer(), c=1e-2, tol=1e-14, method=method)
    assert result.status == gj.Status.STALLED
    assert result.num_evals < 1500
    assert result.grad_norm < 1e-6
    assert "x64" in str(result)


def test_unscaled_features_are_solved_or_the_status_says_so(method, dtype):
    features, labels = load_breast_cancer(return_X_y=True)
    args = data.with_intercept(features), 2.0 * labels - 1, 1e-3
    result = solve(logistic, np.zeros(31), *args[:2], c=args[2], method=method)
    assert result.converged or method  # the default learns the scales
    if result.converged:
        with jax.enable_x64(True):
            least = float(losses.logistic(logistic_reference(*args), *args))
        assert float(result.value) - least < 1e-5
    else:
        assert "scaling" in result.message


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "dtypes"),
    [
        (None, ("float32", "float32")),
        (None, ("bfloat16", "bfloat16")),
        (None, ("float16", "float64")),
        (gj.fast_graal(), ("bfloat16", "bfloat16")),
    ],
    ids=["float32", "bfloat16", "mixed", "bfloat16-no-memory"],
)
def test_dtypes_are_kept(method, dtypes):
    def fun(params):
        return sum(jnp.sum((leaf.astype(jnp.float32) - 1.5) ** 2) for leaf in params)

    result = gj.minimize(fun, tuple(jnp.zeros(3, name) for name in dtypes), method=method)
    assert result.converged
    assert tuple(leaf.dtype.name for leaf in result.params) == dtypes
    np.testing.assert_allclose(np.concatenate(result.params, dtype=float), 1.5, atol=0.02)


def test_starts_of_any_numeric_kind(dtype):
    for x0 in (3.0, 3, np.arange(2), jnp.arange(2), np.ones(2), [1, 2.0]):
        result = solve(objectives.bowl, x0, c=0.5)
        assert result.params.dtype == dtype
        assert result.params.shape == np.shape(x0)
        np.testing.assert_allclose(result.params, 0.5, atol=accuracy(dtype))


@pytest.mark.long
@each_method_once
def test_complex_parameters(method, dtype):
    result = gj.minimize(
        lambda x: jnp.sum(jnp.abs(x - (1 + 2j)) ** 2), np.zeros(2, complex), method=method
    )
    assert result.converged
    np.testing.assert_allclose(result.params, 1 + 2j, atol=accuracy(dtype))


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [gj.fast_graal, lambda: optax.chain(optax.clip(5.0), gj.accelerated_graal(1e-3, theta=4.0))],
)
def test_new_data_and_an_equal_method_compile_nothing(build):
    fun, rng = losses.least_squares, np.random.default_rng(0)
    live, compiled = [], []
    for index in range(200):
        args = rng.normal(size=(8, 2)), rng.normal(size=8)
        with driver_work() as work:
            result = gj.minimize(fun, np.zeros(2), args=args, method=build(), tol=1e-7)
        compiled += work if index else []
        np.testing.assert_allclose(result.params, np.linalg.lstsq(*args)[0], atol=1e-5)
        if index in (10, 199):
            gc.collect()
            live.append(len(jax.live_arrays()))
    assert not compiled
    assert live[1] <= live[0]


def test_rosenbrock_gives_no_false_success(method, dtype):
    for start in [-1.2, 1.0], [0.0, 0.0], [1.0, 0.0], [0.9, 0.8]:
        result = solve(objectives.rosenbrock, np.array(start), method=method)
        assert result.converged, start
        np.testing.assert_allclose(result.params, 1, atol=1e-3)


@pytest.mark.long
@each_method_once
def test_minibatch_noise_gives_no_false_success(method, dtype):
    features, signs = data.cancer()

    def rows_for(w):
        seed = int.from_bytes(hashlib.sha256(np.asarray(w).tobytes()).digest()[:4])
        return np.random.default_rng(seed).integers(len(signs), size=32, dtype=np.int32)

    def fun(w, features, signs):
        shape = jax.ShapeDtypeStruct((32,), np.int32)
        rows = jax.pure_callback(rows_for, shape, jax.lax.stop_gradient(w))
        return losses.logistic(w, features[rows], signs[rows], 1e-2)

    result = gj.minimize(fun, np.zeros(31), args=(features, signs), method=method, max_evals=2000)
    assert all_finite((result.params, result.state))
    assert not result.converged


@pytest.mark.long
@each_method_once
def test_one_dimensional_elastic_net(method, dtype):
    result = gj.minimize(
        lambda w: (1 - w) ** 2 / 3 + 0.175 * w**2, 0.0, prox=gj.prox.l1(0.15), method=method
    )
    assert result.converged
    assert result.params == pytest.approx((2 / 3 - 0.15) / (2 / 3 + 0.35), abs=accuracy(dtype))


@pytest.mark.long
@each_method_once
def test_lasso_matches_scikit_learn_with_exact_zeros(method, dtype):
    features, targets = load_diabetes(return_X_y=True)
    expected = Lasso(0.5, tol=1e-14).fit(features, targets)

    def fun(params):
        return losses.least_squares(params["w"], features, targets - params["b"])

    prox = gj.prox.per_leaf({"w": gj.prox.l1(0.5), "b": None})
    result = gj.minimize(fun, {"w": np.ones(10), "b": 0.0}, prox=prox, method=method)
    assert result.converged
    np.testing.assert_array_equal(result.params["w"] == 0, expected.coef_ == 0)
    np.testing.assert_allclose(result.params["w"], expected.coef_, atol=500 * accuracy(dtype))


@pytest.mark.long
@each_method_once
def test_non_negative_least_squares_matches_scipy(method, dtype):
    rng = np.random.default_rng(0)
    args = rng.normal(size=(40, 12)), rng.normal(size=40)
    expected = scipy.optimize.nnls(*args)[0]
    result = solve(squares, -np.ones(12), *args, prox=gj.prox.non_negative(), method=method)
    assert result.converged
    assert result.params.min() == 0
    np.testing.assert_array_equal(result.params == 0, expected == 0)
    np.testing.assert_allclose(result.params, expected, atol=accuracy(dtype))
