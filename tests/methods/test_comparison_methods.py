"""Special cases that must coincide, rough conditions, and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from contract.cases import CASES
from method_support import (
    REFERENCE_SMOOTHNESS,
    REFERENCE_START,
    assert_at_most,
    reference_path,
    squared,
)
from support import all_finite, optax_loop, reference_function

import graal_jax as gj
from graal_jax.runtime.keys import recipe

TUNING_FREE = {
    "graal": gj.graal,
    "adgd": gj.adgd,
    "adgd_accelerated": gj.adgd_accelerated,
    "ac_fgm": gj.ac_fgm,
    "adanag-g12": lambda *first: gj.adanag(*first, variant="g12"),
    "backtracking_agd": gj.backtracking_agd,
    "barzilai_borwein": gj.barzilai_borwein,
}


def reference_gradient(points):
    x, y = np.moveaxis(points, -1, 0)
    return np.stack([np.exp(x) - np.exp(1 - x), 0.1 * y], axis=-1)


def assert_same_points(method, other, steps=30):
    points, others = reference_path(method, steps)[0], reference_path(other, steps)[0]
    np.testing.assert_allclose(points, others, rtol=1e-10)


def test_gradient_descents_coincide():
    assert_same_points(gj.gd(0.04), optax.sgd(0.04))
    assert_same_points(gj.gd(0.04), gj.generalized_gd(25.0))


def test_the_warm_start_is_tyurins_gradient_descent():
    warm = gj.tyurin_warm_agd(REFERENCE_SMOOTHNESS, radius=4.0)
    assert_same_points(warm, gj.generalized_gd(REFERENCE_SMOOTHNESS))


def test_stm_without_the_maximum_follows_the_latest_gradient():
    points, _, state = reference_path(gj.l0l1_stm(REFERENCE_SMOOTHNESS, running_max=False), 30)
    expected = 0.2835716452 / (3.4 + np.sqrt(squared(reference_gradient(points))))
    np.testing.assert_allclose(state.stepsize, expected, rtol=1e-9)


def test_graal_is_its_extrapolated_form():
    x = ahead = REFERENCE_START
    eta = previous = 0.01 / 3
    for point in reference_path(gj.graal(0.01), 40)[0]:
        np.testing.assert_allclose(point, ahead, rtol=1e-10)
        step = -eta * reference_gradient(ahead)
        x, behind, ahead = x + step, ahead, x + 3 * step
        change = reference_gradient(ahead) - reference_gradient(behind)
        limit = squared(ahead - behind) / squared(change) / (16 * previous)
        eta, previous = min(10 / 9 * eta, limit), eta


def test_ac_fgm_at_full_acceleration_is_corollary_1():
    points, _, state = reference_path(gj.ac_fgm(0.01, acceleration=1.0), 30)
    g, f = reference_gradient(points), np.asarray(reference_function(points.T))
    divergence = -np.diff(f) + np.sum(g[1:] * np.diff(points, axis=0), axis=1)
    inverse_curvature = 2 * divergence / squared(np.diff(g, axis=0))
    k, eta = np.arange(3, 30), state.stepsize
    expected = np.minimum((k + 1) / k * eta[k - 1], k / 8 * inverse_curvature[k - 1])
    np.testing.assert_allclose(eta[k], expected, rtol=1e-9)


def test_accelerated_adgd_against_a_plain_loop():
    lam, mu, theta, big_theta = 1e-3, 1e3, np.inf, np.inf
    y = behind = REFERENCE_START
    x = behind - lam * reference_gradient(behind)
    for point in reference_path(gj.adgd_accelerated(lam), 25)[0][1:]:
        np.testing.assert_allclose(point, x, rtol=1e-8)
        change = reference_gradient(x) - reference_gradient(behind)
        curvature = np.sqrt(squared(change) / squared(x - behind))
        new_lam = min(np.sqrt(1 + theta / 2) * lam, 1 / (2 * curvature))
        new_mu = min(np.sqrt(1 + big_theta / 2) * mu, curvature / 2)
        lam, mu, theta, big_theta = new_lam, new_mu, new_lam / lam, new_mu / mu
        landing, root = x - lam * reference_gradient(x), np.sqrt(lam * mu)
        behind, x, y = x, landing + (1 - root) / (1 + root) * (landing - y), landing


@pytest.mark.parametrize("rule", ["short", "long"])
def test_barzilai_borwein_stepsizes(rule):
    points, _, state = reference_path(gj.barzilai_borwein(0.01, rule=rule), 10)
    s, y = np.diff(points, axis=0), np.diff(reference_gradient(points), axis=0)
    inner = np.sum(s * y, axis=1)
    expected = inner / squared(y) if rule == "short" else squared(s) / inner
    np.testing.assert_allclose(state.stepsize[1:], expected, rtol=1e-8)


def test_the_first_step_search_of_ac_fgm_costs_one_update_a_trial():
    fun = lambda x: 2 * x**2  # noqa: E731
    opt = gj.ac_fgm(1.0, line_search=True)
    points, counts = optax_loop(opt, fun, 1.0, 9, lambda x, s: (x, s.progress.count))[2]
    np.testing.assert_allclose(points[1:8], 1 - 4 / 1.5 ** np.arange(7))  # 4 / 1.5^6 <= 0.4
    np.testing.assert_array_equal(counts, [1] * 7 + [2, 3])


@pytest.mark.parametrize(("factory", "product"), [(gj.ac_fgm, 0.4), (gj.adanag, 0.4254988386)])
def test_the_probe_finds_the_curvature_at_any_scale(factory, product, float32):
    def first_stepsize(curvature, centre):
        fun = lambda x: curvature * (x - centre) ** 2 / 2  # noqa: E731
        states = optax_loop(factory(), fun, jnp.zeros(()), 8, lambda _, state: state)[2]
        return states.stepsize[jnp.argmax(states.progress.probes_left == 0)]

    curvatures, centres = jnp.array([1e-12, 1, 1e12, 1]), jnp.array([1, 1e-6, 1, 1e6])
    found = jax.jit(jax.vmap(first_stepsize))(curvatures, centres)
    np.testing.assert_allclose(found * curvatures, product, rtol=1e-3)


def test_graal_solves_a_bilinear_game(dtype):
    rng = np.random.default_rng(0)
    payoff, saddle = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), rng.normal(size=6)
    skew = np.block([[np.zeros((3, 3)), payoff], [-payoff.T, np.zeros((3, 3))]]).astype(dtype)
    opt = gj.graal(0.1)

    def step(carry, _):
        z, state = carry
        updates, state = opt.update(skew @ (z - saddle.astype(dtype)), state, z)
        return (z + updates, state), (z, state)

    _, (z, state) = jax.lax.scan(step, (jnp.zeros(6), opt.init(jnp.zeros(6))), length=3000)
    np.testing.assert_allclose(z[-1], saddle, atol=1e-4)
    theta = 1.5 * state.stepsize / state.previous_stepsize
    energy = 3 * squared(state.anchor[1:] - saddle) + theta[:-1] / 2 * squared(np.diff(z, axis=0))
    assert_at_most(energy[1:100], energy[:99])


def test_restart_gives_a_linear_rate_at_feasible_points():
    curvatures, centre = np.logspace(-3, 0, 20), np.linspace(-1, 1, 20)
    fun = lambda x: jnp.sum(curvatures * (x - centre) ** 2)  # noqa: E731

    def errors(restart):
        opt, prox = gj.backtracking_agd(restart=restart), gj.prox.box(-0.99, 0.5)
        points = optax_loop(opt, fun, jnp.zeros(20), 1200, lambda x, _: x, prox=prox)[2]
        assert -0.99 - 1e-15 <= points.min() < points.max() <= 0.5 + 1e-15
        return np.abs(points[-1] - np.clip(centre, -0.99, 0.5)).max()

    assert errors(True) < 1e-9 < 1e-6 < errors(False)


def rough_objective(x, kind):
    """A barrier, a long slope with no curvature, and a large offset. Each has its minimum at 1."""
    barrier = jnp.sum(x - jnp.log(jnp.where(kind == 0, x, 1)))
    slope = jnp.sum(optax.huber_loss(x - 1, delta=1.0))
    shifted = 1e6 + jnp.sum(np.array([1, 0.05], np.float32) * (x - 1) ** 2)
    return jnp.select([kind == 0, kind == 1], [barrier, slope], shifted)


@pytest.mark.long
@pytest.mark.parametrize("name", TUNING_FREE)
def test_rough_objectives_in_float32_long_past_convergence(name, float32):
    def solve(x0, kind):
        fun = lambda x: rough_objective(x, kind)  # noqa: E731
        params, state, seen = optax_loop(TUNING_FREE[name](), fun, x0, 20_000, lambda x, _: x)
        return gj.eval_params(state, params), state, seen[-5000:]

    starts = jnp.array([[300.0, 20.0], [50.0, -20.0], [5.0, -3.0]])
    answers, states, late = jax.jit(jax.vmap(solve))(starts, jnp.arange(3))
    assert all_finite(states)
    if name == "barzilai_borwein":  # On the slope it falls into a cycle, as its docstring warns.
        np.testing.assert_allclose(late[1, -1], late[1, -5], atol=1e-2)
        answers, late = answers[::2], late[::2]
    np.testing.assert_allclose(answers, 1, atol=1e-3)
    np.testing.assert_allclose(late, 1, atol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize(
    "factory", [gj.graal, gj.backtracking_agd, gj.adagrad_norm], ids=lambda f: f.__name__
)
def test_a_step_out_of_the_domain_is_taken_back(factory):
    fun = lambda x: x - jnp.log(x)  # noqa: E731
    result = gj.run(fun, 3.0, method=factory(1e4), num_evals=500)
    assert np.isnan(result.trace.value[1])
    np.testing.assert_allclose(result.params, 1, atol=1e-5)


@pytest.mark.parametrize("factory", [gj.adgd, gj.backtracking_agd], ids=lambda f: f.__name__)
def test_a_vertex_solution_stays_exact(factory, float32):
    fun = lambda x: jnp.sum(np.array([1, 2, 3], np.float32) * x)  # noqa: E731
    x0, prox = jnp.full(3, 1 / 3), gj.prox.simplex()
    params, state, _ = optax_loop(factory(0.01), fun, x0, 3000, prox=prox)
    np.testing.assert_allclose(params, [1, 0, 0], atol=1e-5)
    assert state.stepsize < 1e4


def test_a_negative_traced_stepsize_is_reported():
    result = jax.jit(lambda t: gj.run(jnp.cosh, 1.0, method=gj.graal(t), num_evals=5))(-1.0)
    assert result.status == gj.Status.NON_FINITE


def test_equal_arguments_share_a_program():
    for case in CASES.values():
        assert recipe(case.build()) == recipe(case.build())

    def build(l1):
        smoothness = gj.Smoothness(jnp.asarray(1.0), jnp.asarray(l1))
        return recipe(gj.tyurin_warm_agd(smoothness, radius=jnp.asarray(2.0)))

    assert build(1.0) == build(1.0) != build(2.0)


SQUARE, CUBE = gj.Smoothness(1.0, 1.0, power=2), gj.Smoothness(1.0, 1.0, power=3)
EXPONENTIAL = gj.Smoothness.from_function(jnp.exp)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gj.gd(0.0), "`stepsize` must be positive"),
        (lambda: gj.graal(-1.0), "`initial_stepsize` must be positive"),
        (lambda: gj.graal(ratio=2.0), "above 1 and at most 1.61803"),
        (lambda: gj.graal(growth=1.2), "at most 1.11111"),
        (lambda: gj.adgd(rule=2020), "'2020', '2024'"),
        (lambda: gj.ac_fgm(averaging=0.184), "at most 0.183503"),
        (lambda: gj.ac_fgm(acceleration=1.5), "at least 0 and at most 1"),
        (lambda: gj.adanag(variant="G12"), "'g12'"),
        (lambda: gj.backtracking_agd(growth=0.9), "at least 1"),
        (lambda: gj.generalized_gd((1.0, 2.0)), r"gj.Smoothness\(l0, l1\)"),
        (lambda: gj.generalized_gd(jnp.exp), "from_function"),
        (lambda: gj.generalized_gd(SQUARE, rule="gorbunov"), r"is for \(L0, L1\)"),
        (lambda: gj.l0l1_stm(SQUARE), r"is for \(L0, L1\)"),
        (lambda: gj.tyurin_agd(SQUARE, radius=1.0), "more slowly than s"),
        (lambda: gj.li_nag(EXPONENTIAL, radius=1.0), "more slowly than s"),
        (lambda: gj.tyurin_agd(1.0, radius=0.0), "`radius` must be positive"),
        (lambda: gj.tyurin_agd(1.0, radius=1.0, domain=(0, 1)), "gj.prox.box"),
        (lambda: gj.tyurin_warm_agd(CUBE, radius=1.0), "Pass `gradient_bound`"),
        (lambda: gj.tyurin_warm_agd(EXPONENTIAL, radius=1.0), "Pass `gradient_bound`"),
        (lambda: gj.tyurin_warm_agd(1.0, radius=1.0, lower_bound=np.nan), "one finite number"),
        (lambda: gj.agmsdr(1.0, search_steps=0), "at least 1"),
        (lambda: gj.agmsdr(1.0, lower_bound=0.0), "Pass `radius` too"),
    ],
)
def test_bad_arguments_name_their_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_too_large_a_warm_gap_warns():
    with pytest.warns(UserWarning, match="above the 0.0531"):
        gj.tyurin_warm_agd(REFERENCE_SMOOTHNESS, radius=4.0, warm_gap=0.06)
