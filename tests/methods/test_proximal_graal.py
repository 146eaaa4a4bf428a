"""`proximal_graal` in floating point and in the drivers. tests/theory has its theorem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso
from support import all_finite, optax_loop

import graal_jax as gj

pytestmark = pytest.mark.usefixtures("float32")

CURVATURES, CENTRE = np.float32([0.01, 0.05, 0.2, 1.0]), np.float32([1.0, -2.0, 3.0, 0.5])


def bowl(x, unit=1.0, scale=1.0, shift=0.0):
    return scale * jnp.sum(CURVATURES * (x / unit - CENTRE) ** 2) / 2 + shift


@functools.partial(jax.jit, static_argnames=("fun", "steps", "restart"))
def train(fun, x0, args=(), prox=None, stepsize=None, steps=1000, restart=False):
    """The final state, and each evaluated point with the answer and the certificate after it."""
    opt = gj.proximal_graal(stepsize, restart=restart)

    def record(point, state):
        return point, gj.eval_params(state, point), gj.theory.certificate(state, 4.0)

    _, state, seen = optax_loop(opt, lambda x: fun(x, *args), x0, steps, record, prox=prox)
    return state, *seen


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(("scale", "shift"), [(1e-10, 0.0), (1.0, 0.0), (1.0, 1e6), (1e10, 0.0)])
def test_units_and_offsets_do_not_matter_and_it_stays_at_the_answer(unit, scale, shift):
    state, _, answers, _ = train(bowl, np.zeros(4), (unit, scale, shift))
    np.testing.assert_allclose(answers[500:] / unit, np.tile(CENTRE, (500, 1)), atol=2e-3)
    assert all_finite(state)
    assert not state.noisy


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_gradients_whose_squares_leave_float32(scale):
    _, _, answers, _ = train(bowl, np.zeros(4), (1.0, scale, 0.0))
    np.testing.assert_allclose(answers[-1], CENTRE, atol=1e-3)


def test_each_decade_too_small_costs_about_8_evaluations():
    decades, counts = np.arange(2, 30), []
    for decade in decades:
        _, _, answers, _ = train(bowl, np.ones(4), stepsize=0.1**decade)
        counts.append(np.argmax(np.abs(answers - CENTRE).max(axis=1) < 0.1))
    assert min(counts) > 0
    assert np.polyfit(decades, counts, 1)[0] == pytest.approx(np.log(10) / np.log(4 / 3), abs=0.3)


def barrier(x):
    return jnp.sum(jnp.array([1.0, 10.0]) * x - jnp.log(x))


@pytest.mark.parametrize("stepsize", [1e-10, 1e3, 1e30])
def test_it_steps_back_into_the_domain(stepsize):
    state, points, answers, _ = train(barrier, np.full(2, 500.0), stepsize=stepsize, steps=4000)
    assert (points <= 0).any()
    assert (answers > 0).all()
    assert all_finite(state)
    np.testing.assert_allclose(answers[-1], [1, 0.1], rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("factory", [gj.proximal_graal, gj.accelerated_graal])
def test_a_step_back_from_far_away_leaves_no_false_certificate(factory):
    def strip(p):  # its least value is 1
        return -jnp.log(1 - (p[0] - 0.5) ** 2) + jnp.sqrt(1 + (p[1] - 100) ** 2)

    def record(point, state):
        return strip(gj.eval_params(state, point)) - 1, gj.theory.certificate(state, 1.04)

    gaps, bounds = optax_loop(factory(1e10), strip, np.float32([0.75, 101]), 300, record)[2]
    assert np.all(gaps <= bounds)
    if factory is gj.proximal_graal:
        assert gaps[-1] < 1e-5


def linear(x, costs):
    return costs @ x


@pytest.mark.long
@pytest.mark.parametrize("total", [1e-6, 1.0, 1e6])
def test_at_a_vertex_the_stepsize_does_not_run_away(total):
    costs, start = np.array([3.0, 1.0, 2.0, 1.5]), np.full(4, total / 4)
    state, points, answers, _ = train(linear, start, (costs,), gj.prox.simplex(total))
    np.testing.assert_allclose(answers[-1] / total, [0, 1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(points.sum(axis=1), total, rtol=1e-5)
    assert (points >= 0).all()
    assert all_finite(state)


def test_nothing_overflows_without_curvature():
    for costs in np.array([1.0, 0.0]), np.zeros(2):
        state, points, *_ = train(linear, np.zeros(2), (costs,), steps=5000)
        assert all_finite((state, points))


def priced_bowl(x, price):
    return bowl(x) + price * x[1]


@pytest.mark.long
@pytest.mark.parametrize("start", [0.0, -50.0], ids=["feasible", "infeasible"])
@pytest.mark.parametrize("price", [0.0, 1e5])
def test_bounds_hold_from_any_start_and_a_steep_one_does_not_slow_the_rest(start, price):
    prox, solution = gj.prox.box(0.0, 2.0), np.clip(CENTRE, 0, 2)
    _, points, answers, bounds = train(priced_bowl, np.full(4, start), (price,), prox)
    assert np.all((points[1:] >= 0) & (points[1:] <= 2))
    np.testing.assert_allclose(answers[-1], solution, atol=2e-3)
    assert np.isfinite(bounds[-1])


@pytest.mark.parametrize(("dtype", "middle"), [(jnp.float32, 1000.0), (jnp.bfloat16, 0.0)])
def test_the_certificate_allows_for_an_answer_that_rounding_holds_off_a_bound(dtype, middle):
    def shifted(x):
        return bowl(x.astype(jnp.float32) - middle)

    box = gj.prox.box(middle - 0.75, middle + 0.75)
    _, _, answers, bounds = train(shifted, jnp.full(4, middle, dtype), prox=box, steps=5000)
    errors = np.asarray(answers, float) - middle - CENTRE
    gaps = (errors**2 - (CENTRE.clip(-0.75, 0.75) - CENTRE) ** 2) @ CURVATURES / 2
    assert np.all(gaps <= bounds)
    assert bounds[-1] < 1e-2


@pytest.mark.long
def test_restarts_pay_at_high_accuracy_and_keep_a_certificate():
    counts = {}
    for restart in False, True:
        with jax.enable_x64(True):
            _, _, answers, bounds = jax.device_get(train(bowl, np.zeros(4), restart=restart))
        gaps = (answers - CENTRE) ** 2 @ CURVATURES / 2
        assert np.all(gaps <= bounds)
        assert np.isfinite(bounds).mean() > 0.5
        counts[restart] = np.argmax(gaps < 1e-20)
    assert 0 < counts[True] < 0.8 * counts[False]


def test_nothing_is_certified_without_values_or_after_a_step_back():
    opt = gj.proximal_graal(0.1, curvature="secant")
    assert gj.theory.certificate(optax_loop(opt, bowl, np.zeros(4), 20)[1], 4.0) == np.inf
    *_, bounds = train(barrier, np.full(2, 500.0), stepsize=1e-10)
    assert np.isfinite(bounds[1])
    assert bounds[-1] == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_stepsize": 0.0}, "`initial_stepsize` must be positive"),
        ({"curvature": "newton"}, "'bregman', 'secant'"),
        ({"restart": "yes"}, "`restart` must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gj.proximal_graal(**arguments)


def test_a_traced_stepsize_that_is_negative_shows_as_nan():
    state, *_ = train(bowl, np.ones(4), stepsize=-1.0)
    assert np.isnan(state.stepsize)


@pytest.mark.long
def test_a_sweep_with_a_prox_fits_an_l1_logistic_regression_from_every_stepsize():
    features, labels = load_breast_cancer(return_X_y=True)
    signed = (features - features.mean(0)) / features.std(0) * (2 * labels - 1)[:, None]

    def in_two_signs(parts):
        margins = signed @ (parts[:30] - parts[30:])
        slope = -signed.T @ (1 / (1 + np.exp(margins))) / 569
        value = np.logaddexp(0, -margins).mean() + 0.02 * parts.sum()
        return value, np.concatenate([slope, -slope]) + 0.02

    bounds, options = [(0, None)] * 60, {"ftol": 0, "gtol": 1e-10}
    best = scipy.optimize.minimize(
        in_two_signs, np.zeros(60), (), jac=True, bounds=bounds, options=options
    )
    solution = best.x[:30] - best.x[30:]

    @jax.jit
    def sweep(signed, stepsizes):
        return gj.sweep(
            lambda w: jnp.mean(jax.nn.softplus(-signed @ w)),
            np.zeros(30),
            prox=gj.prox.l1(0.02),
            initial_stepsizes=stepsizes,
            num_evals=1500,
        )

    result = sweep(signed, np.logspace(-10, 0, 11))
    assert result.params.dtype == np.float32
    assert result.converged.all(), result
    np.testing.assert_allclose(result.value, best.fun, rtol=1e-5)
    assert np.all((result.params == 0) == (solution == 0))
    bound = gj.theory.gap_bound(result, np.linalg.norm(solution))
    assert np.all((result.value - best.fun <= bound) & (bound < 1e-4))


RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 4))
Y = X @ [1.0, 0.0, -2.0, 0.0] + 0.1 * RNG.normal(size=40)


def squares(w):
    return jnp.mean((X @ w - Y) ** 2) / 2


def lasso(strength):
    return Lasso(strength, fit_intercept=False, tol=1e-12).fit(X, Y).coef_


@pytest.mark.long
def test_minimize_solves_a_lasso_also_in_a_chain_and_resumes():
    method = optax.chain(optax.clip(100.0), gj.proximal_graal())
    solve = functools.partial(gj.minimize, squares, prox=gj.prox.l1(0.1), method=method)
    whole, resumed = solve(np.zeros(4)), solve(solve(np.zeros(4), max_evals=9))
    assert whole.converged
    np.testing.assert_allclose(whole.params, lasso(0.1), atol=1e-3)
    np.testing.assert_array_equal(whole.params == 0, lasso(0.1) == 0)
    np.testing.assert_array_equal(resumed.params, whole.params)


@pytest.mark.long
def test_a_path():
    path = gj.path(squares, np.zeros(4), [0.5, 0.1], prox=gj.prox.l1, method=gj.proximal_graal())
    assert path.converged.all()
    np.testing.assert_allclose(path.params, [lasso(0.5), lasso(0.1)], atol=1e-3)


@pytest.mark.long
def test_general_constraints():
    rising = gj.prox.non_negative().of(jnp.diff)
    fun = lambda x: jnp.sum((x - jnp.array([1.0, 4.0, 2.0])) ** 2)  # noqa: E731
    result = gj.minimize(fun, np.zeros(3), prox=rising, method=gj.proximal_graal())
    assert result.converged
    np.testing.assert_allclose(result.params, [1, 3, 3], atol=2e-3)


@pytest.mark.long
def test_derivatives_through_its_iterations_match_differences():
    @jax.jit
    def value(shift):
        _, _, answers, _ = train(
            lambda x: bowl(x - shift), np.zeros(4), prox=gj.prox.l1(0.005), steps=15
        )
        return answers[-1].sum()

    with jax.enable_x64(True):
        expected = (value(1e-6) - value(-1e-6)) / 2e-6
        np.testing.assert_allclose(jax.grad(value)(0.0), expected, rtol=1e-4)
