"""Kinds of input on which solvers are known to fail their users."""

import functools
import gc
import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression
from support import all_finite, driver_work, long, optax_loop

import graal_jax as gj
from benchmarks import data, losses


@pytest.fixture(params=[None, long(gj.fast_graal())], ids=["default", "no-memory"])
def minimize(request):
    return functools.partial(gj.minimize, method=request.param)


def accuracy(dtype):
    return 1e-4 if dtype is np.float32 else 1e-7


def exponential(x):
    return jnp.sum(jnp.exp(x) - x)


def scaled_logistic(w, features, signs, scale, shift):
    return scale * losses.logistic(w, features, signs, 1e-2) + shift


def logistic_reference(features, signs, l2):
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return model.fit(features, signs, np.full(len(signs), 1 / (l2 * len(signs)))).coef_[0]


@pytest.mark.sampled(1)
def test_steep_and_flat_starts(minimize, dtype):
    for start in ([20.0] * 3, [-20.0] * 3, [-500.0] * 3, [20.0, -20.0, -500.0], [80.0, 1.0, 0.0]):
        result = minimize(exponential, np.array(start))
        assert result.converged, start
        np.testing.assert_allclose(result.params, 0, atol=accuracy(dtype))


@pytest.mark.sampled(2)
def test_no_curvature_at_the_start(minimize, dtype):
    result = minimize(lambda x: jnp.sum(jnp.sqrt(1 + x**2)), np.array([1000.0, -30.0, 5.0]))
    assert result.converged
    np.testing.assert_allclose(result.params, 0, atol=accuracy(dtype))


@pytest.mark.sampled(1)
def test_huber_regression_from_afar(minimize, dtype):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 5))
    targets = features @ np.arange(5) + rng.standard_t(2, 200)
    result = minimize(losses.huber, np.full(5, 100.0), args=(features, targets))
    residuals = lambda w: features @ w - targets  # noqa: E731
    expected = scipy.optimize.least_squares(residuals, np.zeros(5), loss="huber", ftol=1e-15).x
    assert result.converged
    np.testing.assert_allclose(result.params, expected, atol=1e-4)


@pytest.mark.sampled(1)
def test_steps_back_from_outside_the_domain(minimize, dtype):
    c = np.array([1.0, 10.0, 1000.0], dtype)
    # The condition number is 1e6, which takes over 10,000 evaluations without a metric.
    options = {"max_evals": 15_000} if minimize.keywords["method"] else {}
    result = minimize(lambda x: jnp.sum(c * x - jnp.log(x)), np.full(3, 5.0), **options)
    assert result.converged
    np.testing.assert_allclose(result.params, 1 / c, rtol=10 * accuracy(dtype))


@pytest.mark.sampled(1)
def test_huge_curvature_and_a_zero_first_value(minimize, dtype):
    def fun(x, scale, centre, shift):
        return scale * jnp.sum((x - centre) ** 2) + shift

    for start, args in [(0.0, (1e7, 1.0, 0.0)), (1.0, (1.0, 0.0, -2.0)), (0.0, (1e-25, 1.0, 0.0))]:
        result = minimize(fun, np.full(2, start), args=args)
        assert result.converged
        np.testing.assert_allclose(result.params, args[1], atol=accuracy(dtype))


@pytest.mark.sampled(1)
def test_scale_and_shift_of_the_loss_change_nothing(minimize, dtype):
    cancer, counts = data.cancer(), []
    expected = logistic_reference(*cancer, 1e-2)
    for scale, shift in [(1e-6, 0.0), (1.0, 0.0), (1e6, 0.0), (1.0, 1e6)]:
        result = minimize(scaled_logistic, np.zeros(31), args=(*cancer, scale, shift))
        assert result.converged
        np.testing.assert_allclose(result.params, expected, atol=2 * accuracy(dtype))
        counts.append(int(result.num_evals))
    assert max(counts) <= 1.5 * min(counts)


@pytest.mark.long
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "factory", [gj.fast_graal, functools.partial(gj.fast_graal, memory=5), gj.accelerated_graal]
)
def test_a_tiny_stepsize_is_not_convergence(factory, dtype):
    result = gj.minimize(exponential, np.ones(3), method=factory(1e-30), max_evals=5)
    assert result.status == gj.Status.OUT_OF_EVALS
    assert result.num_evals == 5
    assert gj.minimize(exponential, np.ones(3), method=factory(1e-30)).converged


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("memory", [0, 10])
def test_poisson_regression_from_any_initial_stepsize(memory, dtype):
    features, visits = data.randhie()
    features = data.with_intercept(features)
    expected = sm.GLM(visits, features, sm.families.Poisson()).fit(tol=1e-13).params

    def solve(stepsize):
        method = gj.fast_graal(stepsize, memory=memory)
        return gj.minimize(losses.poisson, np.zeros(10), args=(features, visits), method=method)

    result = jax.vmap(solve)(jnp.logspace(-10, 2, 13))
    assert result.converged.all()
    np.testing.assert_allclose(result.params, np.tile(expected, (13, 1)), atol=5 * accuracy(dtype))


@pytest.mark.long
@pytest.mark.sampled(1)
def test_unbounded_objective(minimize, dtype):
    result = minimize(lambda x: -x[0], np.zeros(2))
    assert not result.converged
    assert all_finite((result.params, result.value, result.state))
    boxed = minimize(lambda x: -x[0], np.zeros(2), prox=gj.prox.box(-1, 1))
    assert boxed.converged
    np.testing.assert_array_equal(boxed.params, [1, 0])


@pytest.mark.sampled(1)
def test_separable_logistic_regression(minimize, dtype):
    features = np.random.default_rng(0).normal(size=(50, 3))
    signs = np.sign(features @ np.ones(3))
    result = minimize(losses.logistic, np.zeros(3), args=(features, signs, 0.0))
    assert all_finite(result.params)
    assert result.value < 1e-6


@pytest.mark.sampled(1)
@pytest.mark.long
def test_bad_and_already_optimal_members_leave_a_batch_alone(minimize, dtype, capfd):
    def solve(x0, centre):
        return minimize(lambda x, centre: jnp.sum(jnp.cosh(x - centre)), x0, args=(centre,))

    starts = np.array([[1, 2], [np.nan, 0], [np.inf, 0], [1, 2], [1, 2], [3, 3]], dtype)
    centres = np.array([3, 3, 3, np.nan, -np.inf, 3], dtype)
    batch = jax.vmap(solve)(starts, centres)
    np.testing.assert_array_equal(batch.status[1:5], gj.Status.NON_FINITE)
    np.testing.assert_array_equal(batch.num_evals[1:], 1)
    assert batch.converged[0]
    assert batch.converged[5]
    np.testing.assert_allclose(batch.params[::5], 3, atol=accuracy(dtype))
    assert capfd.readouterr() == ("", "")
    alone = solve(starts[3], centres[3])
    assert (alone.status, alone.num_evals) == (gj.Status.NON_FINITE, 1)
    assert "NaN" in str(alone)


@pytest.mark.parametrize("memory", [0, 10])
def test_no_drift_long_past_convergence(memory, float32):
    cancer = data.cancer()
    fun = functools.partial(losses.logistic, features=cancer[0], signs=cancer[1], l2=1e-2)
    opt = gj.fast_graal(memory=memory)
    answer = lambda params, state: gj.eval_params(state, params)  # noqa: E731
    params, state, answers = optax_loop(opt, fun, jnp.zeros(31), 10_500, answer)
    assert all_finite((params, state))
    assert np.abs(answers[500:] - logistic_reference(*cancer, 1e-2)).max() < 1e-4


def test_an_unreachable_tolerance_stalls_early(minimize, float32):
    result = minimize(scaled_logistic, np.zeros(31), args=(*data.cancer(), 1.0, 0.0), tol=1e-14)
    assert result.status == gj.Status.STALLED
    assert result.num_evals < 1500
    assert result.grad_norm < 1e-6
    assert "x64" in str(result)


@pytest.mark.long
@pytest.mark.sampled(1)
def test_unscaled_features_are_solved_or_the_status_says_so(minimize, dtype):
    features, labels = load_breast_cancer(return_X_y=True)
    args = data.with_intercept(features), 2.0 * labels - 1, 1e-3
    result = minimize(losses.logistic, np.zeros(31), args=args)
    if result.converged:
        with jax.enable_x64(True):
            least = float(losses.logistic(logistic_reference(*args), *args))
        assert float(result.value) - least < 1e-5
    else:
        assert "scaling" in result.message


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize(
    "dtypes", [("float32", "float32"), ("bfloat16", "bfloat16"), ("float16", "float64")], ids=str
)
def test_dtypes_are_kept(minimize, dtypes):
    def fun(params):
        return sum(jnp.sum((leaf.astype(jnp.float32) - 1.5) ** 2) for leaf in params)

    result = minimize(fun, tuple(jnp.zeros(3, name) for name in dtypes))
    assert result.converged
    assert tuple(leaf.dtype.name for leaf in result.params) == dtypes
    np.testing.assert_allclose(np.concatenate(result.params, dtype=float), 1.5, atol=0.02)


@pytest.mark.sampled(1)
@pytest.mark.long
def test_starts_of_any_numeric_kind(dtype):
    def fun(x):
        return jnp.sum((x - 0.5) ** 2)

    for x0 in (3.0, 3, np.arange(2), jnp.arange(2), np.ones(2), [1, 2.0]):
        result = gj.minimize(fun, x0)
        assert result.params.dtype == dtype
        assert result.params.shape == np.shape(x0)
        np.testing.assert_allclose(result.params, 0.5, atol=accuracy(dtype))


@pytest.mark.sampled(1)
def test_complex_parameters(minimize, dtype):
    result = minimize(lambda x: jnp.sum(jnp.abs(x - (1 + 2j)) ** 2), np.zeros(2, complex))
    assert result.converged
    np.testing.assert_allclose(result.params, 1 + 2j, atol=accuracy(dtype))


@pytest.mark.long
@pytest.mark.sampled(1)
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


@pytest.mark.sampled(2)
def test_rosenbrock_gives_no_false_success(minimize, dtype):
    def fun(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = minimize(fun, np.array([-1.2, 1.0]))
    assert result.value < 24.2
    assert not result.converged or np.abs(result.params - 1).max() < 1e-3


@pytest.mark.sampled(1)
def test_minibatch_noise_gives_no_false_success(minimize, dtype):
    features, signs = data.cancer()

    def rows_for(w):
        seed = int.from_bytes(hashlib.sha256(np.asarray(w).tobytes()).digest()[:4])
        return np.random.default_rng(seed).integers(len(signs), size=32, dtype=np.int32)

    def fun(w, features, signs):
        shape = jax.ShapeDtypeStruct((32,), np.int32)
        rows = jax.pure_callback(rows_for, shape, jax.lax.stop_gradient(w))
        return losses.logistic(w, features[rows], signs[rows], 1e-2)

    result = minimize(fun, np.zeros(31), args=(features, signs), max_evals=2000)
    assert all_finite((result.params, result.state))
    assert not result.converged


@pytest.mark.long
@pytest.mark.sampled(1)
def test_one_dimensional_elastic_net(minimize, dtype):
    result = minimize(lambda w: (1 - w) ** 2 / 3 + 0.175 * w**2, 0.0, prox=gj.prox.l1(0.15))
    assert result.converged
    assert result.params == pytest.approx((2 / 3 - 0.15) / (2 / 3 + 0.35), abs=accuracy(dtype))


@pytest.mark.long
@pytest.mark.sampled(1)
def test_lasso_matches_scikit_learn_with_exact_zeros(minimize, dtype):
    features, targets = load_diabetes(return_X_y=True)
    expected = Lasso(0.5, tol=1e-14).fit(features, targets)

    def fun(params):
        return losses.least_squares(params["w"], features, targets - params["b"])

    prox = gj.prox.per_leaf({"w": gj.prox.l1(0.5), "b": None})
    result = minimize(fun, {"w": np.ones(10), "b": 0.0}, prox=prox)
    assert result.converged
    np.testing.assert_array_equal(result.params["w"] == 0, expected.coef_ == 0)
    np.testing.assert_allclose(result.params["w"], expected.coef_, atol=500 * accuracy(dtype))


@pytest.mark.long
@pytest.mark.sampled(1)
def test_non_negative_least_squares_matches_scipy(minimize, dtype):
    rng = np.random.default_rng(0)
    args = rng.normal(size=(40, 12)), rng.normal(size=40)
    expected = scipy.optimize.nnls(*args)[0]
    result = minimize(losses.least_squares, -np.ones(12), args=args, prox=gj.prox.non_negative())
    assert result.converged
    assert result.params.min() == 0
    np.testing.assert_array_equal(result.params == 0, expected == 0)
    np.testing.assert_allclose(result.params, expected, atol=accuracy(dtype))
