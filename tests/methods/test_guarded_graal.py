"""Attempts to refute the theorem of docs/guarantee.md, with adversaries for the fast steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_trees_equal, optax_loop
from transcription import algorithm_1

import graal_jax as gj
from graal_jax.methods.guarded_graal import factory, schedule
from graal_jax.methods.shared import first_stepsize
from graal_jax.numerics.curvature import Evaluation
from graal_jax.prox._proximal import gap_terms

UNKNOWNS = 40
SOLUTION = 1 - np.arange(1, UNKNOWNS + 1) / (UNKNOWNS + 1)
HESSIAN = (2 * np.eye(UNKNOWNS) - np.eye(UNKNOWNS, k=1) - np.eye(UNKNOWNS, k=-1)) / 4  # L = 1
SOFTEST = np.linalg.eigh(HESSIAN)[1][:, 0]


def worst_case(x):
    """Nesterov's quadratic, less its least value."""
    return jnp.sum(jnp.diff(jnp.pad(x - SOLUTION, 1)) ** 2) / 8


def useless(best, evals):
    return best.point


def wild(best, evals):
    noise = jax.random.normal(jax.random.key(evals), best.point.shape)
    return jnp.where(evals % 5 == 0, jnp.nan, best.point + 10.0 ** (evals % 40 - 8) * noise)


def evasive(best, evals):
    """As far out in the flattest direction as will just pass the next check."""
    check = jnp.maximum(256, 2 ** jnp.ceil(jnp.log2(evals + 1.0)))
    allowed = 0.99 * (64 / check) ** 2 * np.linalg.norm(HESSIAN @ SOLUTION)
    return SOLUTION + allowed / np.linalg.norm(HESSIAN @ SOFTEST) * SOFTEST


@pytest.fixture
def guarded_by(monkeypatch):
    """`guarded_graal`, with an adversary choosing the point of every fast step."""

    def make(adversary):
        def advance(state, new, prox, unasked, epsilon):
            target, state = honest(state, new, prox, unasked, epsilon)
            chosen = adversary(state.fast.base, state.schedule.evals)
            return jnp.where(
                state.guarding, target, chosen if prox is None else prox(chosen, 0.0)
            ), state

        monkeypatch.setattr(factory, "advance", advance)
        return gj.guarded_graal(memory=1)

    honest = factory.advance
    return make


def play(method, fun, x0, steps, record, **extras):
    """Like `optax_loop`, but a NaN point does not spoil the next."""

    def step(carry, _):
        x, state = carry
        value, gradient = jax.value_and_grad(fun)(x)
        x = jnp.nan_to_num(x)
        update, state = method.update(gradient, state, x, value=value, **extras)
        return (x + update, state), record(state)

    return jax.lax.scan(step, (x0, method.init(x0)), length=steps)[1]


def theorem(n, smoothness, diameter):
    """The bound of the theorem where tau L lies between 1e-16 and 1e3, so that n_0 = 270."""
    return 1.4e10 * smoothness * diameter**2 / (n - 270.0) ** 2


def level_set_radius(value):
    return np.sqrt(2 * value / np.linalg.eigvalsh(HESSIAN)[0])


@pytest.mark.parametrize("adversary", [useless, wild, evasive])
def test_each_check_leaves_a_proof_of_the_rate(guarded_by, adversary):
    def record(state):
        bound = gj.theory.certificate(state, np.linalg.norm(SOLUTION))
        return worst_case(state.output()), state.takeovers, bound, state.stretch.run

    x0 = np.zeros(UNKNOWNS)
    gaps, takeovers, bounds, runs = play(guarded_by(adversary), worst_case, x0, 37_000, record)
    diameter, first_norm = level_set_radius(worst_case(x0)), np.linalg.norm(HESSIAN @ SOLUTION)
    assert np.all(np.diff(gaps) <= 1e-15)
    assert np.all(gaps <= bounds)
    for n in 256 * 2 ** np.arange(8):
        end = n + n // 8 - 1
        if takeovers[n - 1] == takeovers[n - 2]:
            assert gaps[n - 1] <= (64 / n) ** 2 * first_norm * diameter
        else:
            iterations, total = runs.count[end], runs.previous_stepsize_sum[end]
            assert iterations >= (n // 8 - 9) / 2
            assert gaps[end] <= 2.31 * diameter**2 / total
            assert total >= 1e-3 * iterations**2  # far more than Theorem 2 promises
    assert takeovers[-1] == 0 if adversary is evasive else takeovers[-1] >= 4


def huber(x):
    """L = 1 and D = 1e4 from a start at 1e4. Far out, the gradient tells nothing."""
    return jnp.sum(jnp.sqrt(1 + x**2) - 1)


@pytest.mark.long
@pytest.mark.parametrize("guard", [True, False], ids=["guarded", "unguarded"])
def test_the_bound_holds_and_fails_without_the_guard(guarded_by, monkeypatch, guard):
    """Only after 170,000 evaluations does the bound say more than L D^2 / 2."""
    if not guard:
        monkeypatch.setattr(schedule, "keeps_pace", lambda *_: jnp.asarray(True))

    def stiff(x):
        return (x[0] ** 2 + 0.5 * x[1] ** 2) / 2

    steps, x0 = 300_000, np.array([0.0, 1.0])
    gaps = play(guarded_by(useless), stiff, x0, steps, lambda state: stiff(state.output()))
    stuck = stiff(x0)
    assert theorem(steps, 1, 1) < stuck
    assert np.all(gaps[287:] <= theorem(np.arange(288, steps + 1), 1, 1)) == guard


@pytest.mark.long
@pytest.mark.parametrize("adversary", [useless, wild])
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: jnp.sum(jnp.cosh(x) - 1), [20.0, -3.0]),
        (lambda x: jnp.sum(x**2) ** 3, [30.0, 1.0]),
        (huber, [1e4, 3.0]),
    ],
    ids=["cosh", "sixth power", "huber"],
)
def test_generalised_smooth_objectives(guarded_by, adversary, fun, x0):
    def record(state):
        certificate = gj.theory.certificate(state, np.linalg.norm(x0))
        return fun(state.output()), certificate, state.takeovers

    gaps, bounds, takeovers = play(guarded_by(adversary), fun, np.array(x0), 37_000, record)
    first_norm, n = np.linalg.norm(jax.grad(fun)(np.array(x0))), 32_768
    diameter = np.sqrt(2) * np.linalg.norm(x0)
    assert np.all(gaps <= bounds)
    assert takeovers[-1] >= 1 or adversary is wild  # which may be lucky
    assert gaps[-1] <= (64 / n) ** 2 * first_norm * diameter


def test_a_run_asks_for_the_points_of_the_paper(guarded_by):
    def record(point, state):
        return point, state.output(), state.stretch.probing

    x0 = np.zeros(UNKNOWNS)
    _, _, (points, best, probing) = optax_loop(guarded_by(useless), worst_case, x0, 1152, record)
    for check in (256, 512, 1024):
        start = check + np.argmin(probing.active[check - 1 :])
        asked = points[start : check + check // 8]
        expected = algorithm_1(
            lambda x: (x - SOLUTION) @ HESSIAN @ (x - SOLUTION) / 2,
            lambda x: HESSIAN @ (x - SOLUTION),
            np.asarray(best[check - 1], np.longdouble),  # a run grows its roundings 1e8 times
            float(probing.stepsize[start - 1]),
            iterations=len(asked),
        )
        assert len(asked) >= check // 8 - 9
        np.testing.assert_allclose(asked, expected[1 : len(asked) + 1], atol=1e-9)


@pytest.mark.long
def test_with_a_prox_a_run_is_ac_fgm_and_keeps_its_bound(guarded_by):
    box, x0 = gj.prox.box(0, 0.5), np.zeros(UNKNOWNS)

    def record(point, state):
        return point, state.output(), state.stretch.probing

    method = guarded_by(useless)
    _, _, (points, best, probing) = optax_loop(method, worst_case, x0, 9216, record, prox=box)
    least = gj.minimize(worst_case, x0, prox=box).value
    start = 512 + np.argmin(probing.active[511:])
    alone = gj.ac_fgm(probing.stepsize[start - 1], acceleration=1.0)
    expected = optax_loop(alone, worst_case, best[511], 577 - start, lambda x, _: x, prox=box)[2]
    np.testing.assert_allclose(points[start:576], expected[1:], atol=1e-12)
    assert np.all((points >= 0) & (points <= 0.5))
    assert worst_case(best[-1]) - least <= 1510 * (UNKNOWNS / 4) / (1024 - 9) ** 2
    assert worst_case(best[-1]) - least < 1e-3 * (worst_case(x0) - least)


def test_until_it_takes_over_the_steps_are_those_of_fast_graal():
    x0 = np.zeros(UNKNOWNS)
    guarded, fast = (
        optax_loop(make(memory=5), worst_case, x0, 60, lambda x, _: x)[2]
        for make in (gj.guarded_graal, gj.fast_graal)
    )
    np.testing.assert_allclose(guarded, fast, atol=1e-9)


def test_the_metric_survives_a_run(monkeypatch):
    monkeypatch.setattr(schedule, "PACE", 0)
    monkeypatch.setattr(schedule, "FIRST_CHECK", 32)
    record = lambda _, state: (state.guarding, state.fast.metric, state.fast.scale)  # noqa: E731
    _, _, (guarding, *learned) = optax_loop(
        gj.guarded_graal(), worst_case, np.zeros(UNKNOWNS), 40, record
    )
    assert np.flatnonzero(guarding).tolist() == [31, 32, 33, 34]
    before, after = (jax.tree.map(lambda leaf, k=k: leaf[k], learned[0]) for k in (31, 35))
    assert_trees_equal(after, before)


def test_minimize_lets_a_run_finish_and_is_rescued_by_it(guarded_by):
    def crawl(best, evals):
        return best.point - 1e-4 * best.gradient

    def fun(x):
        return jnp.sum(jnp.array([1.0, 0.1]) * (x - 1) ** 2)

    result = gj.minimize(fun, np.zeros(2), method=guarded_by(crawl), tol=1e-2)
    assert result.converged
    assert result.state.takeovers >= 1
    assert result.num_evals < 2500  # crawling alone takes 150,000


@jax.jit
def probes(curvatures, first, x):
    def at(point):
        return Evaluation(point, curvatures * jnp.tanh(point), jnp.zeros(()))

    def step(loop):
        probing, count = loop
        probe = at(x - probing.stepsize * at(x).gradient)
        return first_stepsize.observe(probing, at(x), probe), count + 1

    probing, count = jax.lax.while_loop(
        lambda loop: loop[0].active, step, (first_stepsize.begin(first), 0)
    )
    moved = at(x - probing.stepsize * at(x).gradient).gradient - at(x).gradient
    return probing.stepsize, count, jnp.linalg.norm(moved) / jnp.linalg.norm(at(x).gradient)


@given(st.integers(0, 10_000), st.floats(-14, 14))
def test_the_first_stepsize_obeys_its_lemma(seed, power):
    rng = np.random.default_rng(seed)
    curvatures, first = 10 ** rng.uniform(-3, 3, 3), 10.0**power
    stepsize, count, product = probes(
        curvatures, first, rng.normal(size=3) * 10 ** rng.uniform(-1, 2)
    )
    smoothness = curvatures.max()
    assert product <= 0.4 * (1 + 1e-9)
    assert stepsize >= min(1 / (75 * smoothness), 30**8 * first) * (1 - 1e-9)
    assert count <= max(9, 2 + np.log(2.5 * first * smoothness) / np.log(4))


@given(st.integers(0, 10_000), st.floats(-3, 3))
def test_the_terms_of_a_check_bound_the_gap_with_a_prox(seed, power):
    x, u = np.random.default_rng(seed).normal(size=(2, UNKNOWNS))
    lasso = gj.prox.l1(0.3)
    residual, slack = gap_terms(lasso, x, HESSIAN @ (x - SOLUTION), jnp.asarray(10.0**power))
    linear = (HESSIAN @ (x - SOLUTION)) @ (x - u) + 0.3 * (np.abs(x).sum() - np.abs(u).sum())
    assert linear <= residual @ (x - u) + slack + 1e-9


@pytest.mark.long
def test_the_default_is_guarded_and_fast_graal_can_resume_it():
    solve = functools.partial(gj.minimize, worst_case)
    default = solve(np.zeros(UNKNOWNS), max_evals=10)
    assert jax.tree.structure(default.state) == jax.tree.structure(
        gj.guarded_graal().init(default.params)
    )
    fast = solve(default, method=gj.fast_graal(memory=20), max_evals=10)
    assert fast.value < default.value
    np.testing.assert_allclose(solve(fast).params, SOLUTION, atol=1e-6)


def test_it_asks_for_values_and_a_memory():
    with pytest.raises(ValueError, match="`memory` must be at least 1"):
        gj.guarded_graal(memory=0)
    method = optax.chain(gj.guarded_graal())
    with pytest.raises(ValueError, match="needs the objective's `value`"):
        method.update(jnp.ones(2), method.init(jnp.ones(2)), jnp.ones(2))
