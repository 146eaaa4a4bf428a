"""A solve that fails names the true cause."""

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from driver_objectives import expanded_squares, rewarded_squares, solve
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso

import graal_jax as gj
from benchmarks import losses
from benchmarks.data import standardised

pytestmark = pytest.mark.long

P = gj.prox


@pytest.mark.parametrize("fun", [rewarded_squares, expanded_squares])
def test_an_unbounded_objective_is_called_so_and_ends_below_its_start(fun, dtype):
    for seed in range(10, 22):
        rng = np.random.default_rng(seed)
        A, b = rng.integers(-3, 4, (20, 10)).astype(dtype), rng.normal(size=20).astype(dtype)
        A[:, 0] = 2 * A[:, 9]
        result = solve(fun, np.zeros(10), A, b, c=np.eye(10)[9])
        assert result.status == gj.Status.STALLED
        assert "no minimiser" in result.message
        assert "unbounded" in result.message
        data = objectives.padded(10, A, b, np.eye(10)[9])
        assert fun(np.asarray(result.params, np.longdouble), data) < 0


def test_a_deep_minimum_is_not_called_unbounded(dtype):
    for depth in 1e3, 1e6, 1e12:
        result = solve(rewarded_squares, np.zeros(2), np.diag([1, 30]), c=[depth, 1])
        assert result.converged
        assert result.value == pytest.approx(-(depth**2) / 2, rel=1e-4)


def total_variation(x, y):
    return jnp.sum((x - y) ** 2) / 2 + 20 * jnp.sum(jnp.abs(jnp.diff(x)))


@pytest.mark.parametrize("gradient", ["reverse", "returned"])
def test_a_kink_is_named_and_not_called_converged(gradient):
    rng = np.random.default_rng(4)
    y = np.repeat(rng.normal(size=5) * 2, 20) + 0.5 * rng.normal(size=100)
    fun = total_variation if gradient == "reverse" else jax.value_and_grad(total_variation)
    result = gj.minimize(fun, np.zeros(100), args=y, gradient=gradient, max_evals=2000)
    assert result.value > 179.70  # Clarabel's least value
    assert not result.converged
    assert "seems to have a kink" in result.message


def test_the_message_at_a_kink_begins_with_it_and_claims_no_gain(float32):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(7, 0.5, 200), np.ones(200)])
    y = X @ [0.5, 100] + 100 * rng.normal(size=200)
    statuses = set()
    for budget in 60, 10_000:
        result = solve(objectives.deviations, np.zeros(2), X, y, max_evals=budget)
        statuses.add(int(result.status))
        assert result.message.startswith("The objective seems to have a kink")
        assert ".of(" in result.message
        assert "Centre" not in result.message
        assert "can fall" not in result.message
    assert statuses == {gj.Status.OUT_OF_EVALS, gj.Status.STALLED}


def test_a_slope_that_a_custom_prox_rounds_away_is_not_called_converged(float32):
    def shrink(x, stepsize, strengths):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - stepsize * strengths, 0)

    def penalty(x, strengths):
        return jnp.sum(strengths * jnp.abs(x))

    def fit(X, y):
        """The result, and its value as a multiple of the least."""
        strength, spreads = 0.01 * y.std(), X.std(axis=0)
        lasso = Lasso(strength, fit_intercept=False, tol=1e-8, max_iter=10**6, precompute=True)
        w = lasso.fit(X / spreads, y).coef_ / spreads
        least = np.mean((X @ w - y) ** 2) / 2 + strength * spreads @ np.abs(w)
        prox = P.custom(shrink, penalty, args=(strength * spreads,))
        result = gj.minimize(
            losses.least_squares, np.zeros(10), args=(X, y), prox=prox, max_evals=500
        )
        return result, result.value / least

    table = load_breast_cancer().data
    for y in table[:, 10:30:3].T:
        result, ratio = fit(table[:, :10], y)
        assert not result.converged or ratio < 1.001
        # On standardised columns no slope is rounded away.
        result, ratio = fit(standardised(table[:, :10]), y)
        assert result.converged
        assert ratio < 1.001


def test_a_smooth_solve_that_is_cut_short_is_not_blamed_on_a_kink(float32):
    weights = np.logspace(0, 4, 31)
    for budget in range(10, 61, 5):
        result = solve(objectives.cosh_of_sums, np.zeros(31), c=weights, max_evals=budget)
        assert result.status == gj.Status.OUT_OF_EVALS
        assert "kink" not in result.message


def test_a_bounded_set_never_lacks_a_minimiser(float32):
    assert "no minimiser" in solve(objectives.fading, np.zeros(3), prox=P.box(0.0, np.inf)).message
    bounded = solve(objectives.fading, np.zeros(3), prox=P.box(0.0, 1e4))
    assert "no minimiser" not in bounded.message
    assert bounded.value < 1e-20


def test_an_infimum_at_infinite_dispersion_is_right_or_not_converged(float32):
    rng = np.random.default_rng(0)
    y = rng.binomial(400, 0.5, 400)  # less dispersed than any negative binomial
    infimum = -np.mean(scipy.stats.poisson.logpmf(y, y.mean()))
    result = solve(objectives.negative_binomial, np.zeros(2), y=y)
    assert result.value < 1.1 * infimum
    assert not result.converged or result.value == pytest.approx(infimum, rel=2e-4)

    # Counts that are dispersed enough have a minimiser, and it must be found.
    for size, chance in (1, 0.2), (2, 0.3), (5, 0.1):
        y = rng.negative_binomial(size, chance, 400)
        sizes = np.geomspace(0.5, 10, 300)[:, None]
        least = -scipy.stats.nbinom.logpmf(y, sizes, sizes / (sizes + y.mean())).mean(axis=1).max()
        result = solve(objectives.negative_binomial, np.zeros(2), y=y)
        assert result.converged
        assert result.value == pytest.approx(least, rel=2e-4)


def near(x):
    return jnp.sum((x - np.array([3.0, 4.0])) ** 2) / 2


def shrink_group(x, stepsize):
    return jax.nn.relu(1 - stepsize / jnp.linalg.norm(x)) * x


def onto_circle(x, _):
    return x / jnp.linalg.norm(x)


def solve_with_operator(operator):
    """One program serves both operators. The circle's penalty is 0."""
    is_group = np.bool_(operator is shrink_group)
    prox = P.custom(
        lambda x, stepsize, is_group: jax.lax.cond(
            is_group, shrink_group, onto_circle, x, stepsize
        ),
        lambda x, is_group: is_group * jnp.linalg.norm(x),
        args=(is_group,),
    )
    return gj.minimize(near, np.zeros(2), prox=prox)


def test_an_operator_that_is_nan_at_a_stepsize_of_0(float32):
    assert np.isnan(shrink_group(jnp.zeros(2), 0.0)).all()
    result = solve_with_operator(shrink_group)
    assert result.converged
    np.testing.assert_allclose(result.params, [2.4, 3.2], rtol=1e-3)


def test_a_custom_prox_that_gives_nan_is_named(float32):
    result = solve_with_operator(onto_circle)
    assert result.status == gj.Status.NON_FINITE
    assert "custom prox gave NaN" in result.message


def test_a_custom_prox_that_lacks_its_penalty_is_named(float32):
    prox = P.per_leaf({"a": P.custom(lambda x, t: x / (1 + t)), "b": P.l1(1.0)})
    result = gj.minimize(
        lambda p: near(p["a"]) + near(p["b"]), {"a": np.ones(2), "b": np.ones(2)}, prox=prox
    )
    assert not result.converged
    assert "Pass `penalty=`" in result.message


def test_impossible_sizes_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"`memory` of 10,000,000 needs .* the limit here is"):
        gj.minimize(near, np.zeros(2), method=gj.guarded_lbfgs(memory=10**7))
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB of memory, but the limit here is"):
        gj.run(
            near,
            np.zeros(2),
            method=gj.gd(0.1),
            num_evals=10**9,
            record=lambda x, _: x.repeat(10**4),
        )


def test_a_linear_objective_on_a_ball_converges(float32):
    result = gj.minimize(lambda x: -3 * x[0] - 4 * x[1], np.zeros(2), prox=P.l2_ball(1.0))
    assert result.converged
    np.testing.assert_allclose(result.params, [0.6, 0.8], atol=1e-3)


def test_an_answer_of_0_with_a_value_of_0_is_converged(float32):
    result = solve(expanded_squares, np.zeros(31), np.eye(31), c=1, prox=P.l1(np.full(31, 10.0)))
    assert result.converged
    assert not result.params.any()
