"""The paper's statements hold at every iteration of `accelerated_graal`.

Values, gradients and divergences are computed afresh here, from the points of the run.
"""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.optimize

from graal_jax import problems, theory

pytestmark = pytest.mark.long

ITERATIONS = 1500
DIMENSION = 6
EPSILON = np.finfo(float).eps


def matrix(rng, decades):
    return rng.normal(size=(40, DIMENSION)) * np.logspace(0, -decades, DIMENSION)


def quadratic(rng):
    rows = matrix(rng, 3) @ np.linalg.qr(rng.normal(size=(DIMENSION, DIMENSION)))[0]
    return problems.quadratic(rows.T @ rows, rows.T @ rows @ rng.normal(size=DIMENSION))


L_SMOOTH = {
    "quadratic": quadratic,
    "logistic": lambda r: problems.logistic_regression(matrix(r, 2), r.integers(2, size=40)),
    "huber": lambda r: problems.huber_regression(matrix(r, 2), r.normal(size=40), delta=0.3),
    "log_sum_exp": lambda r: problems.log_sum_exp(matrix(r, 2), r.normal(size=40), smoothing=0.3),
}
L0_L1_SMOOTH = {
    "valley": lambda r: problems.exponential_valley(10 ** r.uniform(-5, -4)),
    "norm_power": lambda r: problems.norm_power(DIMENSION, r.uniform(2.5, 4)),
    "cosh": lambda r: problems.cosh_sum(DIMENSION, rate=r.uniform(1, 3)),
    "exponential": lambda r: problems.exponential_sum(DIMENSION, rate=r.uniform(1, 3)),
}
# The last stepsize is too large for most of the L-smooth problems.
SETTINGS = [(3.0, 1e-10), (3.0, 1e-6), (2.2, 1e-6), (8.0, 1e-8), (3.0, 1.0)]
SMOOTH_CASES = [(name, seed) for name in L_SMOOTH for seed in range(5)]
GENERAL_CASES = [(name, seed) for name in L0_L1_SMOOTH for seed in range(4)]
every_case = pytest.mark.parametrize(("name", "seed"), SMOOTH_CASES + GENERAL_CASES)
smooth_cases = pytest.mark.parametrize(("name", "seed"), SMOOTH_CASES)
general_cases = pytest.mark.parametrize(("name", "seed"), GENERAL_CASES)


@jax.jit
def run_of(problem, x0, theta, stepsize):
    options = {"args": problem.args, "theta": theta, "initial_stepsize": stepsize}
    return theory.sequences(problem.fun, x0, num_iterations=ITERATIONS, **options)


oracle = jax.jit(lambda problem, x: jax.value_and_grad(problem)(x))
oracles = jax.jit(jax.vmap(oracle, (None, 0)))


def minimiser(problem):
    if problem.solution is not None:
        return np.asarray(problem.solution)
    fun = functools.partial(oracle, problem)
    return scipy.optimize.minimize(fun, problem.x0, jac=True, options={"gtol": 1e-10}).x


@functools.cache
def case(name, seed):
    rng = np.random.default_rng(seed)
    problem = (L_SMOOTH | L0_L1_SMOOTH)[name](rng)
    x0 = rng.uniform(-3, 3, size=problem.x0.shape)
    path = run_of(problem, x0, *SETTINGS[seed])
    run = SimpleNamespace(**jax.tree.map(np.asarray, path)._asdict(), path=path, problem=problem)
    run.f_bar, run.g_bar = map(np.asarray, oracles(problem, run.x_bar))
    run.f_tilde, run.g_tilde = map(np.asarray, oracles(problem, run.x_tilde))
    run.slope = np.linalg.norm(run.g_tilde, axis=1)
    run.d = run.f_bar - run.f_tilde - np.sum(run.g_tilde * (run.x_bar - run.x_tilde), axis=1)
    run.solution = minimiser(problem)
    run.radius = np.linalg.norm(x0 - run.solution)
    run.points = [run.solution, x0, run.solution + rng.normal(size=x0.shape) / 10]
    # A value is known to a few roundings of its terms, which may cancel in a quadratic.
    terms = 100 if name == "quadratic" else 0
    run.noise = 8 * EPSILON * (np.abs(run.f_bar) + np.abs(run.f_tilde) + terms)
    run.resolved = resolved_iterations(run)
    return run


def resolved_iterations(run):
    """How many iterations pass before the values are the optimal one, up to rounding.

    From there on curvature estimates are noise, and H_k multiplies the noise in the values.
    """
    gap = run.f_bar - float(oracle(run.problem, run.solution)[0])
    count = np.argmax(np.append(gap < 1e4 * run.noise, True))
    assert count > 150
    return count


def assert_at_most(left, right, count=None):
    left, right = (side[:count] for side in np.broadcast_arrays(left, right))
    np.testing.assert_array_equal(np.flatnonzero(~(left <= right)), [])


def initial_energy(run, point):
    first_step = run.stepsize[0] * run.slope[0]
    return np.sum((run.x[0] - point) ** 2) + (1 + run.gamma * run.theta) * first_step**2


@every_case
def test_the_sequences_follow_algorithm_1(name, seed):
    run = case(name, seed)
    eta, alpha, beta = run.stepsize[:, None], run.alpha[:, None], run.beta[:, None]
    close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-11)
    x_hat = run.x[1:] + run.theta * (run.x[1:] - run.x[:-1])
    close(run.x[1:], (run.x - eta * run.g_tilde)[:-1])
    close(run.x_bar[1:], (beta * run.x_tilde + (1 - beta) * run.x_bar)[:-1])
    close(run.x_tilde[1:], alpha[1:] * x_hat + (1 - alpha[1:]) * run.x_bar[1:])
    close(run.stepsize_sum / np.cumsum(run.stepsize), 1)
    close(run.beta, run.stepsize / (run.alpha * run.stepsize_sum))
    lagged = np.append(1, (run.stepsize_sum / run.stepsize)[:-2])
    allowed = np.minimum(
        (1 + run.gamma) * run.stepsize[:-1], run.nu * lagged * run.inverse_curvature[1:]
    )
    close((run.stepsize[1:] / allowed)[: run.resolved], 1)
    close([run.value_bar, run.value_tilde, run.grad_norm], [run.f_bar, run.f_tilde, run.slope])
    assert_at_most(np.abs(run.divergence - run.d), run.noise)


@every_case
def test_lemmas_1_and_4(name, seed):
    run = case(name, seed)
    total = run.stepsize_sum
    assert np.all((run.inverse_curvature > 0) & (run.stepsize > 0) & (total > 0))
    assert np.all((run.alpha[1:] > 0) & (run.alpha[1:] < 1))
    assert np.all((run.beta > 0) & (run.beta <= 1))
    assert_at_most(total[:-1], total[1:])
    assert_at_most(total[1:], (2 + run.gamma) * total[:-1] * (1 + 4 * EPSILON))


@every_case
def test_lemma_2(name, seed):
    run = case(name, seed)
    noise = run.noise[:-1] + run.noise[1:]
    decrease = run.f_bar[:-1] - run.f_bar[1:] + noise
    assert_at_most((run.f_bar - run.f_tilde)[:-1], decrease / run.beta[:-1])
    slope = np.sum(run.g_tilde[:-1] * (run.x_bar[1:] - run.x_tilde[:-1]), axis=1)
    assert_at_most(run.f_bar[1:] - run.f_tilde[:-1] - slope, run.d[:-1] + noise)


@every_case
def test_theorem_1(name, seed):
    run = case(name, seed)
    theta, gamma, eta = run.theta, run.gamma, run.stepsize
    promised = gamma * theta / 2 * (eta * run.slope) ** 2 + eta * run.d / (4 * (1 + gamma))
    for point in run.points:
        value = float(oracle(run.problem, point)[0])
        psi = np.asarray(theory.lyapunov(run.path, point, value))
        equation_21 = (
            np.sum((run.x[1:] - point) ** 2, axis=1) / 2
            + run.stepsize_sum[:-1] * (run.f_bar[1:] - value)
            + theta * eta[1:] * eta[:-1] / run.inverse_curvature[1:] * run.d[:-1]
            + gamma * theta / 2 * np.sum(np.diff(run.x, axis=0) ** 2, axis=1)
        )
        size = np.abs(psi) + psi[0] + run.stepsize_sum * abs(value)
        noise = run.stepsize_sum * run.noise + 16 * EPSILON * size
        assert_at_most(np.abs(psi[1:] - equation_21), noise[1:], run.resolved)
        assert_at_most(psi[2:], (psi - promised)[1:-1] + noise[2:], run.resolved)
        np.testing.assert_allclose(psi[0], initial_energy(run, point) / 2)
        assert psi[1] <= psi[0] + noise[0]


@every_case
def test_corollary_1(name, seed):
    run = case(name, seed)
    for point in run.points:
        gap = run.f_bar[1:] - float(oracle(run.problem, point)[0]) - run.noise[1:]
        left = np.sum((run.x[1:] - point) ** 2, axis=1) / 2 + run.stepsize_sum[:-1] * gap
        assert_at_most(left, initial_energy(run, point) / 2 * (1 + 16 * EPSILON), run.resolved)


@smooth_cases
def test_lemma_3(name, seed):
    run = case(name, seed)
    # The method trusts a divergence from 100 roundings up, so its estimate has about two digits.
    assert_at_most(0.99 / float(run.problem.lipschitz), run.inverse_curvature, run.resolved)


@smooth_cases
def test_theorem_2(name, seed):
    run = case(name, seed)
    nu, gamma, lipschitz = run.nu, run.gamma, float(run.problem.lipschitz)
    root = (gamma * (1 + gamma) ** 5 * (2 + gamma) ** 3) ** 0.25
    c = min(nu**0.5 / (3 * (2 + gamma)), nu**0.5 * gamma / (16 * root))
    m = np.ceil(max(2, np.emath.logn(1 + gamma, 4 * c**2 / (gamma * run.stepsize[0] * lipschitz))))
    right = c / lipschitz**0.5 * (np.arange(ITERATIONS + 1) - m)
    assert np.sum(right > 0) > 1000
    assert_at_most(right, np.sqrt(run.stepsize_sum))
    bound = theory.smooth_bound(run.path, lipschitz)
    np.testing.assert_allclose(bound, np.maximum(right, 0) ** 2)


def reach(run):
    """D of eq. 33."""
    spread = max(1 / (run.gamma * run.theta), 2 * (1 + run.gamma), (1 + 2 * run.theta) ** 2)
    return np.sqrt(spread * initial_energy(run, run.solution))


@general_cases
def test_lemma_5(name, seed):
    run = case(name, seed)
    for points in (run.x_tilde, run.x_bar):
        assert_at_most(np.linalg.norm(points - run.solution, axis=1), reach(run))
    terms = (run.stepsize * run.slope) ** 2 + run.stepsize * run.d
    assert_at_most(np.cumsum(terms[1:]), reach(run) ** 2, run.resolved)


@general_cases
def test_lemmas_6_and_7(name, seed):
    run = case(name, seed)
    l0, l1 = float(run.problem.l0), float(run.problem.l1)
    estimates = run.inverse_curvature[1:]
    assert_at_most(-np.log(l0) - 3 * l1 * reach(run), np.log(estimates))
    local = np.maximum(2 * l0, np.maximum(2 * l1 * run.slope, 9 * l1**2 * run.d))
    assert_at_most(4 / (9 * np.maximum(local[1:], local[:-1])), estimates)


def index_sets(run, l0, m):
    """For i = 1, ..., K, the number of the set of eq. 36 that holds i."""
    sets, last_cut = {}, 0
    for i in range(1, len(run.stepsize)):
        if run.stepsize[i] < (1 + run.gamma) * run.stepsize[i - 1]:
            sets[i], last_cut = 1 if run.inverse_curvature[i] >= 2 / (9 * l0) else 2, i
        else:
            sets[i] = 3 if sets.get(last_cut) == 1 or i - last_cut > m else 4
    return np.array(list(sets.values()))


def theorem_3(run, l0, l1):
    """m, |T2(k)|, |T4(k)| and the right-hand side of eq. 40."""
    nu, gamma = run.nu, run.gamma
    root = (4 * gamma * (1 + gamma) ** 5 * (2 + gamma) ** 3) ** 0.25
    c = min((2 * nu) ** 0.5 / (9 * (2 + gamma)), nu**0.5 * gamma / (24 * root))
    log_lambda_min = -np.log(l0) - 3 * l1 * reach(run)
    logs = (
        np.log(4 * c**2 / (gamma * run.stepsize[0] * l0)),
        4 * (np.log(2 / 9 / l0) - log_lambda_min),
    )
    m = np.ceil(max(1, max(logs) / np.log(1 + gamma)))
    sets = index_sets(run, l0, m)
    t2, t4 = (np.append(0, np.cumsum(sets == number)) for number in (2, 4))
    return m, t2, t4, c / l0**0.5 * (np.arange(len(t2)) - t2 - t4 - 1)


@general_cases
def test_lemma_8_and_theorem_3(name, seed):
    run = case(name, seed)
    l0, l1 = float(run.problem.l0), float(run.problem.l1)
    m, t2, t4, right = theorem_3(run, l0, l1)
    assert_at_most(t4, m + m * t2)
    factor = 81 * (1 + run.gamma) ** 2 / (2 * min(run.nu, run.nu**2))
    assert_at_most(t2, 1 + factor * (l1 * reach(run)) ** 2)
    assert np.sum(right > 0) > 300
    assert_at_most(right, np.sqrt(run.stepsize_sum))
    bound = theory.l0_l1_bound(run.path, l0, l1, run.radius)
    np.testing.assert_allclose(bound, np.maximum(right, 0) ** 2)


@pytest.mark.parametrize("l1", [0.0, 0.007])
def test_theorem_3_when_m_ends_the_set_t4(l1):
    """An L-smooth function is (L, L1)-smooth for every L1, and a small one makes m small."""
    run = case("logistic", 0)
    l0 = float(run.problem.lipschitz)
    m, _, t4, right = theorem_3(run, l0, l1)
    assert t4[-1] == m
    assert_at_most(right, np.sqrt(run.stepsize_sum))
    bound = theory.l0_l1_bound(run.path, l0, l1, run.radius)
    np.testing.assert_allclose(bound, np.maximum(right, 0) ** 2)
