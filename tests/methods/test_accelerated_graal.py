"""`accelerated_graal` against a plain transcription of the paper, and in floating point."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from support import all_finite, optax_loop, reference_function
from transcription import algorithm_1

import graal_jax as gj


@functools.partial(jax.jit, static_argnames="curvature")
def query_points(a, x0, eta0, theta, curvature):
    def fun(params):
        x = jnp.concatenate([params["head"], params["tail"].ravel()])
        return jnp.sum(jnp.logaddexp(0, a @ x)) + 0.05 * x @ x

    opt = gj.accelerated_graal(eta0, theta=theta, curvature=curvature)
    tree = {"head": x0[:1], "tail": x0[1:].reshape(2, 2)}
    _, _, seen = optax_loop(opt, fun, tree, 81, lambda params, _: params)
    return jnp.concatenate([seen["head"], seen["tail"].reshape(-1, 4)], axis=1)


@pytest.mark.parametrize("curvature", ["bregman", "secant"])
@given(seed=st.integers(0, 10_000), eta0=st.floats(3e-3, 0.3), theta=st.floats(2.0, 8.0))
def test_query_points_equal_the_transcription(curvature, seed, eta0, theta):
    rng = np.random.default_rng(seed)
    a, x0 = rng.normal(size=(12, 5)), rng.normal(size=5)
    expected = algorithm_1(
        lambda x: np.logaddexp(0, a @ x).sum() + 0.05 * x @ x,
        lambda x: a.T @ expit(a @ x) + 0.1 * x,
        x0,
        eta0,
        iterations=40,
        theta=theta,
        secant=curvature == "secant",
    )
    actual = query_points(a, x0, eta0, theta, curvature)[: len(expected)]
    np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("k", "x_bar", "eta", "h", "beta", "evaluations"),
    [
        (1, (-2, 3), 3.870157164e-04, 1.038701572e-02, 0.071131902, 2),
        (2, (-1.9702665644, 2.9995528852), 3.515886234e-04, 1.073860434e-02, 0.831574503, 4),
        (10, (-1.9048665635, 2.9985402939), 7.536614389e-04, 1.516140531e-02, 1, 13),
        (50, (-0.3830780929, 2.9489377514), 2.158396136e-02, 3.130243310e-01, 0.953736681, 62),
    ],
)
def test_reference_values(k, x_bar, eta, h, beta, evaluations):
    opt, x0 = gj.accelerated_graal(0.01), jnp.array([-2.0, 3.0])
    params, state, _ = optax_loop(opt, reference_function, x0, evaluations)
    assert state.count == k
    np.testing.assert_allclose(gj.eval_params(state, params), x_bar, atol=1e-9)
    actual = state.stepsize, state.stepsize_sum, state.beta
    np.testing.assert_allclose(actual, (eta, h, beta), rtol=1e-7)


@functools.cache
def cancer():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    signed = features * (2 * labels - 1)[:, None]
    fit = LogisticRegression(fit_intercept=False, tol=1e-12, max_iter=1000)
    return signed, fit.fit(features, labels, np.full(569, 1 / (1e-2 * 569))).coef_[0]


def logistic(w, signed, shift=0.0):
    return jnp.mean(jax.nn.softplus(-signed @ w)) + 0.005 * w @ w + shift


@pytest.mark.long
@pytest.mark.parametrize("shift", [0.0, 1e4])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_papers_initial_stepsize_works_on_real_data(dtype, shift, start):
    signed, expected = cancer()
    x0, method = np.full(30, start), gj.accelerated_graal(1e-10)
    result = gj.run(logistic, x0, args=(signed, shift), method=method, num_evals=3000)
    assert np.all(result.trace.stepsize > 0)
    answer = gj.eval_params(result.state, result.next_params)
    np.testing.assert_allclose(answer, expected, atol=2e-3)


@pytest.mark.long
def test_each_decade_too_small_costs_about_24_evaluations(dtype):
    signed, solution = cancer()
    decades = np.arange(4, 21)
    result = gj.sweep(
        logistic, np.zeros(30), args=(signed,), initial_stepsizes=0.1**decades, num_evals=1200
    )
    reached = np.asarray(result.trace.value - logistic(solution, signed) <= 1e-4)
    assert reached.any(axis=1).all()
    slope, intercept = np.polyfit(decades, reached.argmax(axis=1), 1)
    assert slope == pytest.approx(np.log(10) / np.log(1.1), abs=1.5)
    assert np.abs(reached.argmax(axis=1) - slope * decades - intercept).max() < 24


@pytest.mark.parametrize("fun", [lambda x: -x[0], lambda x: 0 * x[0]], ids=["linear", "constant"])
def test_nothing_overflows_without_curvature(dtype, fun):
    params, state, _ = optax_loop(gj.accelerated_graal(1.0), fun, jnp.zeros(2), 20_000)
    assert all_finite((params, state))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_gradients_whose_squares_leave_float32(float32, scale):
    opt = gj.accelerated_graal(1e-3 / scale)
    fun = lambda x: scale * jnp.sum(jnp.array([1, 5]) * (x - 1) ** 2)  # noqa: E731
    params, state, _ = optax_loop(opt, fun, jnp.zeros(2), 1000)
    np.testing.assert_allclose(gj.eval_params(state, params), 1, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("initial_stepsize", [1e-10, 1e3])
def test_steps_back_into_the_domain(dtype, initial_stepsize):
    c = jnp.array([1.0, 10.0])
    fun = lambda x: jnp.sum(c * x - jnp.log(x))  # noqa: E731
    method = gj.accelerated_graal(initial_stepsize)
    result = gj.run(fun, jnp.full(2, 500.0), method=method, num_evals=4000)
    assert np.isnan(result.trace.value).any()
    assert all_finite(result.state)
    np.testing.assert_allclose(result.params, 1 / c, rtol=1e-3)


def test_a_later_link_may_move_the_parameters():
    opt = optax.chain(gj.accelerated_graal(1e-3), optax.scale(0.5))
    params, state, _ = optax_loop(opt, lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), 2000)
    np.testing.assert_allclose(gj.eval_params(state, params), 1, atol=1e-4)


@pytest.mark.parametrize("constants", [{"gamma": 0.2}, {"nu": 0.01}, {"theta": 1.0, "gamma": 0.1}])
def test_constants_that_break_eq_19_warn(constants):
    with pytest.warns(UserWarning, match="guarantee is gone"):
        opt = gj.accelerated_graal(**constants)
    assert not opt.init(jnp.zeros(1)).certified


def test_admissible_constants_do_not_warn():
    with warnings.catch_warnings(action="error"):
        opt = gj.accelerated_graal(theta=3, gamma=0.1, nu=5 / 726)
    assert opt.init(jnp.zeros(1)).certified


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_stepsize": -1.0}, "`initial_stepsize` must be positive"),
        ({"initial_stepsize": float("nan")}, "`initial_stepsize` must be positive"),
        ({"initial_stepsize": [1.0, 2.0]}, "gj.sweep"),
        ({"theta": 1.5}, "golden ratio"),
        ({"gamma": 0.0}, "`gamma` must be positive"),
        ({"curvature": "newton"}, "'bregman', 'secant'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gj.accelerated_graal(**arguments)


def test_each_stretch_between_restarts_is_the_paper_s_algorithm():
    curvatures, x0 = np.logspace(-1, 0, 5), np.ones(5)

    def fun(x):
        return curvatures @ x**2 / 2

    def record(point, state):
        certificate = gj.theory.certificate(state, np.sqrt(5))
        return point, state.run, state.probing.active, certificate

    method = gj.accelerated_graal(None, restart=True)
    _, _, (points, runs, probing, bounds) = optax_loop(method, fun, x0, 400, record)
    starts = np.flatnonzero((runs.count == 0) & ~probing)
    assert len(starts) >= 3
    assert (
        0.05
        <= runs.stepsize[starts[0]] * np.linalg.norm(curvatures**2) / np.linalg.norm(curvatures)
        <= 0.4
    )
    for start, end in itertools.pairwise(starts):
        anchor, eta = np.asarray(runs.average[start]), float(runs.stepsize[start])
        expected = algorithm_1(fun, lambda x: curvatures * x, anchor, eta, end - start)
        np.testing.assert_allclose(
            points[start + 1 : end + 1], expected[1 : end - start + 1], rtol=1e-6, atol=1e-14
        )
    assert np.all(jax.vmap(fun)(runs.average) <= bounds)
    assert np.isfinite(bounds[starts[-1] - 1])


@pytest.mark.long
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_without_a_stepsize_it_finds_one_in_a_few_evaluations(scale, dtype):
    result = gj.run(
        lambda x, scale: scale * jnp.sum(jnp.cosh(x - 1)),
        np.zeros(3),
        args=(scale,),
        method=gj.accelerated_graal(None),
        num_evals=5,
    )
    assert result.state.run.count >= 1
    assert 0.03 < result.trace.stepsize[2] * scale * np.cosh(1) < 0.4
