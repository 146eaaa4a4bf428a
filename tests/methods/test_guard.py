"""Attempts to refute the theorem of docs/guarantee.md, with adversaries for the fast steps."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import long, optax_loop

import graal_jax as gj
from graal_jax.methods.lbfgs import guard
from graal_jax.prox.proximal import feasible
from graal_jax.solver import convergence, minimize, newton

UNKNOWNS, EVALS, FIRST_HELD, STRENGTH = 24, 600, 50, 0.01
PROXES = {"none": None, "box": gj.prox.box(-1.0, 1.0), "l1": gj.prox.l1(STRENGTH)}
ROUNDING = 1e-13  # of a value of order 1


class Problem(NamedTuple):
    """A Huber function with L = 1, tilted so that `solution` is a minimiser under the prox."""

    matrix: np.ndarray
    width: float
    solution: np.ndarray
    subgradient: np.ndarray  # of the penalty, at the solution
    least: float  # f there
    x0: np.ndarray

    @property
    def radius(self):
        return np.linalg.norm(np.float64(self.x0) - self.solution)


def make_problem(shape, prox="none", least=0.0, seed=0):
    rng, eye = np.random.default_rng(seed), np.eye(UNKNOWNS)
    solution, x0 = rng.uniform(-0.9, 0.9, (2, UNKNOWNS))
    if shape == "chain":  # Nesterov's worst case
        matrix, x0 = eye - np.eye(UNKNOWNS, k=1), np.zeros(UNKNOWNS)
        solution = np.linspace(0.03, 0.9, UNKNOWNS)
    else:
        matrix = np.geomspace(1, 1e-3, UNKNOWNS)[:, None] * eye
        matrix = matrix @ np.linalg.qr(rng.normal(size=eye.shape))[0]
    pinned, subgradient = np.arange(UNKNOWNS) % 6 == 0, np.zeros(UNKNOWNS)
    if prox == "box":
        solution = np.where(pinned, np.sign(solution), solution)
        subgradient = STRENGTH * pinned * solution
    if prox == "l1":
        subgradient = STRENGTH * np.where(pinned, solution, np.sign(solution))
        solution = np.where(pinned, 0, solution)
    width = 0.05 if shape == "huber" else 1e30
    matrix = matrix / np.linalg.norm(matrix, 2)
    return cast(Problem(matrix, width, solution, subgradient, least, x0), float)


def problems(prox):
    """The least values have both signs."""
    shapes = {"chain": 0.0, "spread": -3.0, "huber": 1.0}
    return [make_problem(shape, prox, least) for shape, least in shapes.items()]


def cast(problem, dtype):
    return Problem(*(np.asarray(part, dtype) for part in problem))


def above_least(x, problem, xp=np):
    error = x - problem.solution
    size = xp.abs(error @ problem.matrix.T)
    inner = xp.minimum(size, problem.width)
    return xp.sum(inner * (size - inner / 2), axis=-1) - error @ problem.subgradient


def objective(x, problem):
    return above_least(x, problem, jnp) + problem.least


def gradient(x, problem):
    residual = problem.matrix @ (x - problem.solution)
    return problem.matrix.T @ np.clip(residual, -problem.width, problem.width) - problem.subgradient


def penalty(x, prox):
    return STRENGTH * np.abs(x).sum(axis=-1) * (prox == "l1")


def gap(x, problem, prox):
    x, problem = np.asarray(x, float), cast(problem, float)
    return above_least(x, problem) + penalty(x, prox) - penalty(problem.solution, prox)


def still(best, state, problem):
    return best.point


def wild(best, state, problem):
    noise = jax.random.normal(
        jax.random.key(jnp.int32(state.evals)), best.point.shape, best.point.dtype
    )
    jump = 10 ** (state.evals % 13 - 4).astype(noise.dtype) * noise
    return best.point + jnp.where(state.evals % 7 == 0, jnp.nan, jump)


def crawling(best, state, problem):
    return best.point - 1e-4 * best.gradient


def creeping(best, state, problem):
    """From 0, its steps change the gradient by nothing, or now and then by one rounding."""
    return best.point - 0.3 * jnp.finfo(best.point.dtype).eps * best.gradient


def grudging(best, state, problem):
    """It shows the guard all of L, and then moves only when its allowance is about to run out."""
    share = jnp.where(guard.evaluations_in_credit(state) < 4, 4 / (state.evals + 4), 0)
    onward = share.astype(best.point.dtype) * (problem.solution - best.point)
    return best.point + jnp.where(state.evals == 1, problem.matrix[0], onward)


ADVERSARIES = [still, wild, crawling, creeping, grudging]


def install(patch, index, problem, guarded=True, nan=jnp.nan):
    """Let an adversary choose every fast step. All of them share one program."""
    honest = guard.advance

    def choose(best, state, prox):
        point = jnp.stack([each(best, state, problem) for each in ADVERSARIES])[index]
        return feasible(prox, jnp.where(jnp.isnan(point), nan, point))

    def advance(state, seen, _, prox, epsilon):
        chosen = choose(seen.best, state, prox)
        target, state = honest(state, seen, chosen, prox, epsilon)
        phase = jnp.where(guarded, state.phase, guard.FAST)
        return jnp.where(guarded, target, chosen), state._replace(phase=phase)

    patch.setattr(guard, "advance", advance)
    return choose


class Record(NamedTuple):
    """An evaluation, and the state after it."""

    point: np.ndarray
    best: np.ndarray
    guard: guard.Guard
    certificate: np.ndarray


@functools.partial(jax.jit, static_argnums=0)
def _loop(prox, index, problem, guarded, radius):
    method = gj.guarded_lbfgs(memory=1)

    def evaluate(carry, _):
        x, state = carry
        value, grads = jax.value_and_grad(objective)(x, problem)
        x = jnp.nan_to_num(x)  # No update leads away from NaN.
        update, state = method.update(grads, state, x, value=value, prox=PROXES[prox])
        certificate = gj.theory.certificate(state, radius)
        return (x + update, state), Record(x, state.output(), state.guard, certificate)

    with pytest.MonkeyPatch.context() as patch:
        install(patch, index, problem, guarded)
        return jax.lax.scan(evaluate, (problem.x0, method.init(problem.x0)), length=EVALS)[1]


def play(adversary, problem, prox, guarded=True):
    """An Optax loop."""
    played = _loop(prox, ADVERSARIES.index(adversary), problem, guarded, problem.radius)
    return jax.tree.map(np.asarray, played)


def delay(first_guess):
    """n_0, for L = 1."""
    return 20 + 2 * abs(np.log2(first_guess))


def share_of_bound(gaps, problem, n0, constant=64):
    """The largest gap over the bound, from n = 50 on. `gaps[0]` is that of the start."""
    n = np.arange(FIRST_HELD, len(gaps) + 1)
    bound = constant * problem.radius**2 / (n - n0) ** 2
    assert n0 < FIRST_HELD
    assert bound[-1] < gaps[0] / 10
    return np.max(gaps[n - 1] / bound)


def quality(cut):
    return 2 * np.maximum(cut.height, 0) / np.maximum(np.sum(cut.slope**2, axis=-1), 1e-300)


EVERY_PROX = pytest.mark.parametrize("prox", ["none", long("box"), long("l1")])
EVERY_ADVERSARY = pytest.mark.parametrize("adversary", ADVERSARIES)


@EVERY_PROX
@EVERY_ADVERSARY
def test_the_bound_holds_in_an_optax_loop(adversary, prox):
    for problem in problems(prox):
        run = play(adversary, problem, prox)
        gaps = gap(run.best, problem, prox)
        assert share_of_bound(gaps, problem, delay(run.guard.guess[0])) <= 1
        assert prox != "box" or np.all(np.abs(run.best) <= 1)


def test_steps_that_stay_ahead_are_left_alone():
    state = play(grudging, make_problem("spread"), "none").guard
    assert state.takeovers[-1] == 0
    assert np.min(guard.evaluations_in_credit(state)[FIRST_HELD:]) < 4


@EVERY_PROX
@pytest.mark.parametrize("adversary", [still, wild, crawling, creeping])
def test_the_bound_fails_without_the_guard(adversary, prox):
    problem = make_problem("spread", prox)
    run = play(adversary, problem, prox, guarded=False)
    assert share_of_bound(gap(run.best, problem, prox), problem, delay(run.guard.guess[0])) > 1


@EVERY_PROX
@EVERY_ADVERSARY
def test_the_lemmas_hold_along_a_run(adversary, prox):
    for problem in problems(prox):
        run = play(adversary, problem, prox)
        state, gaps = run.guard, gap(run.best, problem, prox)
        # The cut lies below F at every best point, and at the minimiser, which gives Lemma 1.
        points = np.vstack([problem.solution, run.best])
        heights = (gaps + state.cut.height)[:, None] + state.cut.slope @ (points - problem.x0).T
        assert np.all(heights <= gap(points, problem, prox) + ROUNDING)
        assert np.all(2 * quality(state.cut) * (gaps - ROUNDING) <= problem.radius**2)

        # The rest is claimed only above the floor of the dtype.
        end = np.sum(gaps > 1e-8)
        state = jax.tree.map(lambda leaf, end=end: leaf[:end], state)
        root = np.sqrt(quality(state.cut))
        assert end >= FIRST_HELD
        assert np.all(root[1:] >= root[:-1] * (1 - 1e-6))
        assert np.all(state.curvature <= 2)
        between = state.phase != guard.AT_Z  # The schedule's own sqrt(A) waits for z.
        np.testing.assert_allclose(state.root[between], root[between], 1e-4, 1e-4)

        used = np.maximum(state.curvature, state.guess)
        for k in np.flatnonzero(state.phase[:-2] == guard.AT_Y):
            failed = state.curvature[k + 2] >= 2 * used[k] and used[k] < 1
            assert failed or root[k + 2] - root[k] >= (1 - 1e-6) / (2 * np.sqrt(used[k]))

        n = np.arange(1, end + 1)
        assert np.all(n <= delay(state.guess[0]) + 8 * np.sqrt(2) * root)


def best_average(old, new):
    """Of two cuts (c, G). The stationary points of the quality are the roots of a quadratic."""
    (c, slope), (dc, change) = old, (new[0] - old[0], new[1] - old[1])
    if c < 0:
        return new
    p, q, r = slope @ slope, slope @ change, change @ change
    roots = np.roots([dc * r, 2 * c * r, 2 * c * q - dc * p]).real
    averages = [(c + t * dc, slope + t * change) for t in (0, 1, *np.clip(roots, 0, 1))]
    return max(averages, key=lambda cut: cut[0] / (cut[1] @ cut[1]))


def safe_step(problem, prox, best, cut, curvature, guess):
    """The page's safe step: y, z, and then the best point, the cut, K and the guess."""

    def operator(x, stepsize):
        if prox == "l1":
            return np.sign(x) * np.maximum(np.abs(x) - STRENGTH * stepsize, 0)
        return np.clip(x, -1, 1) if prox == "box" else x

    f = functools.partial(above_least, problem=problem)
    h = functools.partial(penalty, prox=prox)
    total = lambda x: f(x) + h(x)  # noqa: E731
    (c, slope), x0, used = cut, problem.x0, max(curvature, guess)
    big = max(2 * c / (slope @ slope), 0)
    a = (1 + np.sqrt(1 + 4 * used * big)) / (2 * used)
    w = x0 - big * slope
    v = operator(w, 0)
    y = (big * best + a * v) / (big + a)
    g = gradient(y, problem)
    z = operator(y - g / used, 1 / used)
    p = used * (y - z)

    before = min(best, y, key=total)
    after = min(before, z, key=total)
    at_x0 = f(y) + g @ (x0 - y) + h(z) + (p - g) @ (x0 - z) + (w - v) @ (x0 - v) / a
    old = c + total(best) - total(after), slope
    cut = best_average(old, (at_x0 - total(after), p + (w - v) / a))
    if f(z) > f(y) + g @ (z - y) + used * (z - y) @ (z - y) / 2:
        curvature = 2 * used
    elif guess > curvature:
        guess /= 2
    change = gradient(z, problem) - gradient(before, problem)
    curvature = max(curvature, change @ change / ((z - before) @ change))
    return y, z, after, *cut, curvature, guess


@EVERY_PROX
@pytest.mark.parametrize("adversary", [still, crawling])
def test_the_safe_steps_are_those_of_the_page(adversary, prox):
    for problem in problems(prox):
        run = play(adversary, problem, prox)
        state, cut = run.guard, run.guard.cut
        if prox == "none":
            norm = np.linalg.norm(gradient(problem.x0, problem))
            assert state.guess[0] == pytest.approx(norm / max(np.linalg.norm(problem.x0), 1))
        halvings = np.log2(state.guess[0] / state.guess)
        np.testing.assert_allclose(state.evals, np.arange(1, EVALS + 1) + 2 * halvings)

        end = min(np.sum(gap(run.best, problem, prox) > 1e-6), EVALS - 2)
        behind = state.evals > 16 + 8 * np.sqrt(quality(cut) * state.curvature)
        assert np.all(state.phase[:end][behind[:end]] != guard.FAST)
        starts = np.flatnonzero(state.phase[:end] == guard.AT_Y)
        assert len(starts) >= 5
        for k in starts:
            now = (cut.height[k], cut.slope[k]), state.curvature[k], state.guess[k]
            kept = run.point, run.best, cut.height, cut.slope, state.curvature, state.guess
            actual = run.point[k + 1], *(part[k + 2] for part in kept)
            for ours, page in zip(actual, safe_step(problem, prox, run.best[k], *now), strict=True):
                np.testing.assert_allclose(ours, page, rtol=1e-6, atol=1e-7)


@settings(max_examples=300)
@given(
    st.floats(0, np.pi),
    st.floats(-12, 12) | st.floats(-1, 1),
    st.floats(-4, 4),
    st.floats(-4, 4),
    st.sampled_from([-1, 0, 1]),
    st.sampled_from([np.float32, np.float64]),
)
@example(angle=0, decades=-2, first=-1, second=0, sign=-1, dtype=np.float32)
@example(angle=1, decades=-4, first=0, second=3, sign=-1, dtype=np.float32)
def test_the_best_weights_match_a_grid_search(angle, decades, first, second, sign, dtype):
    angle = min(angle, 3.1)  # Opposite slopes have an average of infinite quality.
    norms = np.array([1, 10**decades])
    slopes = (norms[:, None] * [[1, 0], [np.cos(angle), np.sin(angle)]]).astype(dtype)
    heights = (norms * [10**first, sign * 10**second]).astype(dtype)
    old, new = map(guard.Cut, slopes, norms.astype(dtype), heights, np.zeros(2, dtype))
    weights = np.asarray(jax.jit(guard.best_weights)(old, new, dtype(0)), float)

    def of(weights):
        return quality(guard.Cut(weights @ slopes, None, weights @ heights, None))

    odds = np.geomspace(1e-25, 1e25, 20_001)
    grid = np.stack([1 / (1 + odds), odds / (1 + odds)], axis=1)
    assert np.all(weights >= 0)
    assert weights.sum() == pytest.approx(1)
    # Nearly parallel slopes cancel in the closed form, which then keeps two thirds of the digits.
    epsilon = float(np.finfo(dtype).eps)
    allowed = 200 * epsilon + 10 * epsilon ** (2 / 3) * (angle < 0.01)
    assert of(weights) >= of(grid).max() * (1 - allowed)


@functools.cache
def solver(prox, with_tol):
    """`minimize` under an adversary, who also has Newton's trial and can make a test endless."""
    log, advance = [], minimize.step
    with_trial, has_ended = convergence._Refinement._with_trial, newton.Model.has_ended

    def logged(setup, state, sample):
        state, trace = advance(setup, state, sample)
        own = state.stepper.state.guard
        entry = jnp.hstack([state.evals, own.guess, own.root, state.best.point])
        jax.debug.callback(lambda entry: log.append(np.array(entry)), entry)
        return state, trace

    @jax.jit
    def program(index, problem, guarded, endless, grace):
        def with_other_trial(self, state, check, is_over):
            trial = choose(self.state.best, self.state.stepper.state.guard, PROXES[prox])
            new = with_trial(self, state, check, is_over)
            return new._replace(params=jnp.where(is_over, trial, new.params))

        def fun(x, problem):
            """A driver cannot come back from a point that is NaN, so the value is."""
            return jnp.where(jnp.all(x == 1e3), jnp.nan, objective(x, problem))

        with pytest.MonkeyPatch.context() as patch:
            choose = install(patch, index, problem, guarded, nan=1e3)
            patch.setattr(guard, "GRACE", grace)
            patch.setattr(minimize, "step", logged)
            patch.setattr(convergence._Refinement, "_with_trial", with_other_trial)
            patch.setattr(newton.Model, "has_ended", lambda *both: has_ended(*both) & ~endless)
            options = {"prox": PROXES[prox], "tol": 1e-12 if with_tol else None, "max_evals": EVALS}
            method = gj.guarded_lbfgs(memory=1)
            return gj.minimize(fun, problem.x0, args=(problem,), method=method, **options)

    def solve(adversary, problem, guarded=True, endless=False, grace=guard.GRACE):
        log.clear()
        result = program(ADVERSARIES.index(adversary), problem, guarded, endless, grace)
        jax.block_until_ready(result)
        jax.effects_barrier()
        return result, np.array(sorted(log, key=lambda entry: entry[0]))

    return solve


@pytest.mark.long
@pytest.mark.parametrize(
    ("prox", "with_tol"),
    [long("none", False), ("none", True), long("l1", False), long("box", True)],
)
def test_the_bound_holds_under_minimize(prox, with_tol):
    solve = solver(prox, with_tol)

    def share(adversary, problem, **options):
        result, log = solve(adversary, problem, **options)
        counts, n0, constant = log[:, 0], delay(log[0, 1]), 64
        if not with_tol:
            n0, constant = 9 * (n0 + 8) / 8, 81
        # The best point stands during a test, and after the end.
        latest = np.searchsorted(counts, np.arange(1, EVALS + 1), side="right") - 1
        gaps = gap(log[latest, 3:], problem, prox)
        if options.get("guarded", True):
            n = np.arange(1, counts[-1] + 1)
            proven = n <= n0 + np.sqrt(2 * constant) * log[latest[: len(n)], 2]
            assert np.all(proven | (gaps[: len(n)] < 1e-8))
        assert gj.theory.gap_bound(result, problem.radius) >= gap(result.params, problem, prox)
        return share_of_bound(gaps, problem, n0, constant)

    for adversary, problem in itertools.product(ADVERSARIES, problems(prox)):
        assert share(adversary, problem) <= 1
        if adversary is still and not with_tol:
            assert share(adversary, problem, endless=True) <= 1
    assert share(crawling, make_problem("spread", prox), guarded=False) > 1


def test_the_guard_acts_before_a_stall_is_declared():
    """Here the schedule alone would let an adversary stand still for ever."""
    problem, solve = make_problem("spread"), functools.partial(solver("none", True), grace=10**6)
    assert solve(still, problem, guarded=False)[0].status == gj.Status.STALLED
    result, _ = solve(still, problem)
    assert result.status == gj.Status.OUT_OF_EVALS
    assert result.state.takeovers >= 10
    assert gap(result.params, problem, "none") < gap(problem.x0, problem, "none") / 10


def least_squares(x, matrix, targets, constant):
    return jnp.sum((matrix @ x - targets) ** 2) / 2 + constant


@pytest.mark.long
def test_it_is_quiet_at_the_float32_floor(float32):
    run = functools.partial(gj.run, least_squares, num_evals=400)
    for seed, constant in itertools.product(range(4), [0, 1e4, -1e6]):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(40, 8)) * np.geomspace(1, 0.1, 8)
        targets = rng.normal(size=40)
        if seed == 3:  # The slope is exactly 0 at the answer.
            matrix, targets = np.eye(40, 8), np.full(40, 2.0)
        args = float32(matrix), float32(targets), float32(constant)
        cold = run(np.zeros(8, float32), args=args)
        warm = run(np.asarray(cold.params), args=args)
        assert cold.state.takeovers == warm.state.takeovers == 0


@EVERY_ADVERSARY
def test_the_certificate_is_never_below_the_gap(adversary, dtype):
    for shape, least in itertools.product(["chain", "spread", "huber"], [0, -3, 1e3]):
        problem = cast(make_problem(shape, least=least), dtype)
        run = play(adversary, problem, "none")
        gaps = gap(run.best, problem, "none")
        assert np.all(run.certificate >= gaps)
        assert run.certificate[-1] < gaps[0] / 10


@pytest.mark.long
def test_the_bounds_of_a_result_are_never_below_its_gap(float32):
    prox = "none"  # With one, the cut certifies nothing.
    cases = itertools.product(["chain", "spread", "huber"], [0, -3, 1e3], [2, 5, 20, 80, 2000])
    for seed, (shape, least, budget) in enumerate(cases):
        problem = cast(make_problem(shape, prox, least, seed), float32)
        result = gj.minimize(objective, problem.x0, args=(problem,), max_evals=budget)
        assert gj.theory.gap_bound(result, problem.radius) >= gap(result.params, problem, prox)
        certificate = gj.theory.certificate(result.state, problem.radius)
        assert certificate >= gap(result.state.output(), problem, prox)


@pytest.mark.long
def test_a_first_evaluation_that_is_not_finite_gives_no_cut():
    method, x = gj.guarded_lbfgs(memory=1), jnp.ones(2)
    state, update = method.init(x), jax.jit(method.update)
    for value in (np.nan, -4.0):  # of |x|^2 / 2 - 5
        _, state = update(x, state, x, value=np.float64(value))
    assert gj.theory.certificate(state, np.sqrt(2)) >= 1


SOLUTION = 1 - np.arange(1, 41) / 41


def worst_case(x):
    """Nesterov's quadratic, less its least value."""
    return jnp.sum(jnp.diff(jnp.pad(x - SOLUTION, 1)) ** 2) / 8


@pytest.mark.long
def test_until_it_takes_over_the_steps_are_those_of_fast_graal():
    problem = make_problem("chain")
    fun = functools.partial(objective, problem=problem)
    (_, state, guarded), (*_, fast) = (
        optax_loop(make(memory=5), fun, problem.x0, 60, lambda x, _: x)
        for make in (gj.guarded_lbfgs, gj.fast_graal)
    )
    assert state.takeovers == 0
    np.testing.assert_allclose(guarded, fast, atol=1e-9)


@pytest.mark.long
def test_the_default_is_guarded_and_resumes_with_its_method_named():
    solve = functools.partial(gj.minimize, worst_case)
    default = solve(np.zeros_like(SOLUTION), max_evals=10)
    assert jax.tree.structure(default.state) == jax.tree.structure(
        gj.guarded_lbfgs().init(default.params)
    )
    named = solve(default, method=gj.guarded_lbfgs(), max_evals=10)
    assert named.value < default.value
    np.testing.assert_allclose(solve(named).params, SOLUTION, atol=1e-6)


def test_it_asks_for_values_and_a_memory():
    with pytest.raises(ValueError, match="`memory` must be at least 1"):
        gj.guarded_lbfgs(memory=0)
    method = optax.chain(gj.guarded_lbfgs(memory=20))
    with pytest.raises(ValueError, match="needs the objective's `value`"):
        method.update(jnp.ones(2), method.init(jnp.ones(2)), jnp.ones(2))
