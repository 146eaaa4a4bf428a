"""The bounds of the classical and the adaptive methods, at every iteration of random problems.

A method that takes a prox gets an l1 penalty, whose strength may be 0.
"""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from method_support import (
    Instance,
    assert_at_most,
    assert_never_rises,
    path_of,
    smooth_instance,
    squared,
    steep_instance,
    unsolved,
)
from support import optax_loop

import graal_jax as gj

STEPS = 120
K = np.arange(STEPS)

seeds = st.integers(0, 1000)
strengths = st.sampled_from([0.0, 0.01, 0.1])
stepsizes = st.floats(-4, 0.5).map(lambda exponent: 10**exponent)
smooth_problems = st.builds(smooth_instance, seeds)
composite_problems = st.builds(smooth_instance, seeds, strengths)

GD = path_of(gj.gd, STEPS)
AGD = path_of(gj.agd, STEPS, prox=True)
BACKTRACKING = path_of(lambda t, growth: gj.backtracking_agd(t, growth=growth), STEPS, prox=True)
ADAGRAD = path_of(gj.adagrad_norm, STEPS)
GRAAL = path_of(lambda t, ratio: gj.graal(t, ratio=ratio), STEPS, prox=True)
ADGD_2020 = path_of(lambda t: gj.adgd(t, rule="2020"), STEPS)
ADGD_2024 = path_of(gj.adgd, STEPS, prox=True)
AC_FGM = path_of(lambda t, alpha: gj.ac_fgm(t, acceleration=alpha), STEPS, prox=True)
ADANAG = {
    variant: path_of(lambda t, variant=variant: gj.adanag(t, variant=variant), STEPS)
    for variant in ("plain", "g12", "g_half")
}


@given(smooth_problems)
def test_gd(p):
    x, _, _ = GD(p, 1 / p.lipschitz)
    assert_at_most(p.gap(x[1:]), p.lipschitz * p.radius**2 / (2 * K[1:]))
    np.testing.assert_allclose(x[1:], x[:-1] - p.gradient(x[:-1]) / p.lipschitz, atol=1e-12)


@given(composite_problems)
def test_agd(p):
    _, x, state = AGD(p, 1 / p.lipschitz)
    energy = state.weight_sum / p.lipschitz * p.gap(x) + p.distance2(state.iterate) / 2
    assert_never_rises(np.append(p.radius**2 / 2, energy))
    assert_at_most(p.gap(x), 2 * p.lipschitz * p.radius**2 / (K + 2) ** 2)


@given(composite_problems, stepsizes, st.sampled_from([1.0, 1.1, 2.0]))
def test_backtracking_agd(p, stepsize, growth):
    _, x, state = BACKTRACKING(p, stepsize, growth)
    energy = state.weight * state.stepsize * p.gap(x) + p.distance2(state.iterate) / 2
    assert_never_rises(energy[unsolved(p.gap(x))])
    bound = 2 * max(1 / stepsize, 2 * p.lipschitz) * p.radius**2 / (state.count + 1) ** 2
    assert_at_most(p.gap(x), bound)
    assert state.count[-1] > STEPS / 6


@given(smooth_problems, stepsizes)
def test_adagrad_norm(p, radius):
    x, _, state = ADAGRAD(p, radius)
    squares = squared(p.gradient(x))
    t = radius / np.sqrt(np.cumsum(squares))
    np.testing.assert_allclose(state.stepsize, t, rtol=1e-9)
    allowed = p.distance2(x) - 2 * t * p.gap(x) + t**2 * squares
    assert_at_most(p.distance2(x[1:]), allowed[:-1])
    # The regret is at most c sqrt(sum |g|^2), and |g|^2 <= 2 L gap.
    c = np.maximum.accumulate(p.distance2(x)) / (2 * radius) + radius
    assert_at_most(p.gap(np.cumsum(x, axis=0) / (K[:, None] + 1)), 2 * p.lipschitz * c**2 / (K + 1))


@given(composite_problems | st.builds(steep_instance, seeds), stepsizes, st.floats(1.1, 1.6))
def test_graal(p, stepsize, phi):
    z, _, state = GRAAL(p, stepsize / 100, phi)
    lam, theta = state.stepsize, phi * state.stepsize / state.previous_stepsize
    energy = phi / (phi - 1) * p.distance2(state.anchor[1:])
    energy += theta[:-1] / 2 * squared(np.diff(z, axis=0))
    spent = (2 * lam * p.gap(z) + theta * squared(z - state.anchor))[1:]
    live = unsolved(p.gap(z[2:]))
    assert_at_most((energy[1:] + spent[:-1])[live], energy[:-1][live])
    total = np.cumsum(lam[1:])
    average = np.cumsum(lam[1:, None] * z[1:], axis=0) / total[:, None]
    assert_at_most(p.gap(average), energy[0] / (2 * total))


@given(smooth_problems, stepsizes)
def test_adgd_2020(p, stepsize):
    x, _, state = ADGD_2020(p, stepsize)
    lam, theta = state.stepsize[1:], state.stepsize[1:] / state.stepsize[:-1]
    weights = np.append(lam[0] * theta[0], lam * (1 + theta))
    energy = p.distance2(x[1:]) + squared(np.diff(x, axis=0)) / 2 + (2 * weights * p.gap(x))[:-1]
    live = unsolved(p.gap(x[1:]))
    assert_never_rises(energy[live])
    total = weights[0] + np.cumsum(lam)
    ahead = lam[:, None] * (x[1:] + theta[:, None] * np.diff(x, axis=0))
    average = (weights[0] * x[0] + np.cumsum(ahead, axis=0)) / total[:, None]
    assert_at_most(p.gap(average), energy[0] / (2 * total))
    assert_at_most(1 / (2 * p.lipschitz), lam[live])


@given(composite_problems, stepsizes)
def test_adgd_2024(p, stepsize):
    x, _, state = ADGD_2024(p, stepsize)
    a, g = state.stepsize, p.gradient(x)
    theta = np.append(1 / 3, a[1:] / a[:-1])
    subgradient = np.vstack([p.strength * np.sign(x[0]), (x[:-1] - x[1:]) / a[:-1, None] - g[:-1]])
    steps = a**2 * squared(g + subgradient)
    energy = p.distance2(x[1:]) + (steps + a * (2 + 3 * theta) * p.gap(x))[:-1]
    constant = p.radius**2 + 2 * steps[0] + a[0] * p.gap(x[0])
    assert_never_rises(np.append(constant, energy[unsolved(p.gap(x[1:]))]))
    assert_at_most(np.minimum.accumulate(p.gap(x[1:])), constant / (2 * np.cumsum(a[1:])))


def cocoercivity(p, x):
    """The estimates L_1, L_2, ... of AC-FGM and AdaNAG along the points x."""
    g, f = p.gradient(x), p.smooth(x)
    divergence = f[:-1] - f[1:] - np.sum(g[1:] * (x[:-1] - x[1:]), axis=1)
    estimates = squared(np.diff(g, axis=0)) / (2 * np.maximum(divergence, 1e-300))
    return np.where(divergence > 1e-9, estimates, p.lipschitz)


@given(composite_problems, stepsizes, st.sampled_from([0.0, 0.1, 0.5, 1.0]))
def test_ac_fgm(p, stepsize, alpha):
    x, _, state = AC_FGM(p, stepsize, alpha)
    beta, eta, tau = 1 - 6**0.5 / 3, state.stepsize, state.inertia  # eta[k] is eta_{k+1}
    first = np.sqrt(squared(p.gradient(x[1]) - p.gradient(x[0])) / squared(x[1] - x[0]))
    constant = p.radius**2 / beta + eta[1] * (2.5 * first - 1 / stepsize) * squared(x[1] - x[0])
    seen = np.append([1 / (4 * (1 - beta) * stepsize), first], cocoercivity(p, x)[1:])
    k = K[unsolved(p.gap(x))][2:]
    largest = np.maximum.accumulate(seen)[k] * (1 + 1e-5)
    assert_at_most(p.gap(x[k]), constant / (2 * (tau[k - 1] + 1) * eta[k]))
    assert_at_most((3 + alpha * (k - 2)) / (12 * largest), eta[k])
    rate = (alpha * k + 4 - 2 * alpha) * (alpha * k + 3 - 2 * alpha)
    assert_at_most(p.gap(x[k]), 12 * largest * constant / rate)


@pytest.mark.long
@pytest.mark.parametrize(
    ("variant", "product", "floor"),
    [
        ("plain", 0.4254988386, 0.0784319),
        ("g12", 21 / 802, 27 / 12030),
        ("g_half", 2 * 3**0.5 / 5, 1 / 10),
    ],
)
@given(p=smooth_problems, stepsize=stepsizes)
def test_adanag(variant, product, floor, p, stepsize):
    x, _, state = ADANAG[variant](p, stepsize)
    (tau, a, b), s, squares = state.weights, state.stepsize, squared(p.gradient(x))
    energy = (s * a * tau * (tau - 1))[1:] * p.gap(x[:-1])
    energy += (s**2 * b * squares + p.distance2(state.iterate))[:-1] / 2
    start = p.radius**2 / 2 + s[0] ** 2 * (b[0] + (a[0] * tau[0]) ** 2) * squares[0] / 2
    live = unsolved(p.gap(x[1:]))
    assert_never_rises(np.append(start, energy[live]))
    largest = np.maximum.accumulate(np.maximum(product / stepsize, cocoercivity(p, x))) * (1 + 1e-5)
    assert_at_most((floor / largest)[live], (a * s)[1:][live])
    if variant == "plain":
        assert_at_most(p.gap(x[:-1]), 52 * largest * start / (K[:-1] + 4) ** 2)


def adanag_on_a_quadratic(eigenvalues, x, s):
    """The gaps of plain AdaNAG on sum(eigenvalues x^2) / 2, with its stepsize rule written out."""
    terms = [1.0]
    for _ in range(STEPS + 2):
        terms.append((1 + np.sqrt(1 + 4 * terms[-1] ** 2)) / 2)
    tau = np.array(terms[2:])
    a = np.append(0.4707244262, (1 - 1 / tau[1:]) / 2)
    growth = np.append(0.6744770954, a[1:-1] / a[2:])
    allowance = np.append(0.2869892208, a[1:-1] ** 2 / (a[2:] + a[1:-1] ** 2))
    z, gaps = x, []
    for k in K:
        gaps.append(eigenvalues @ x**2 / 2)
        y, z = x - s * eigenvalues * x, z - s * a[k] * tau[k] * eigenvalues * x
        step = y + (z - y) / tau[k + 1] - x
        curvature = eigenvalues**2 @ step**2 / (eigenvalues @ step**2)
        x, s = x + step, min(growth[k] * s, allowance[k] / curvature)
    return np.array(gaps)


def test_a_first_stepsize_above_1_over_l_costs_adanag_the_factor_of_equation_29():
    """Eq. 29 of Borodich and Kovalev, as a gap of O((s_0 L)^2 L R^2 / k^2). Here L = 1."""
    scales, origin = np.logspace(0, -2, 4), np.zeros(4)
    p = Instance(np.diag(scales), origin, np.array([1.0, 0, 0]), 0.0, np.ones(4), origin)
    gaps = {s: p.gap(ADANAG["plain"](p, s)[0]) for s in (1.0, 1e2, 1e6, 1e8)}
    # The bound of test_adanag, with |g(x_0)| <= L R and (B_0 + a_0^2 tau_0^2) < 1.7.
    bound = lambda s: 52 * (1 + 1.7 * s**2) / 2 * p.radius**2 / (K + 4) ** 2  # noqa: E731
    for s, gap in gaps.items():
        np.testing.assert_allclose(gap, adanag_on_a_quadratic(scales**2, p.x0, s), rtol=1e-5)
        assert_at_most(gap, bound(s))
    # The factor cannot be dropped: the gaps grow with its square, and break the bound without it.
    assert np.all(gaps[1e6][1:] > bound(1.0)[1:])
    np.testing.assert_allclose(gaps[1e8][1:] / gaps[1e6][1:], 100**2, rtol=0.05)


def test_polyaks_stepsize_through_the_drivers():
    p = smooth_instance(1)
    method = optax.polyak_sgd(max_learning_rate=np.inf, f_min=p.smooth(p.solution))
    fun = lambda z: p.smooth(z, jnp)  # noqa: E731
    trace = gj.run(fun, p.x0, method=method, num_evals=30, record=lambda z, _: z).trace
    x = np.asarray(trace.record)
    stepsize = p.gap(x) / squared(p.gradient(x))
    np.testing.assert_allclose(trace.stepsize, stepsize, rtol=1e-6)
    assert_at_most(p.distance2(x[1:]), (p.distance2(x) - stepsize * p.gap(x))[:-1])


def test_the_stepsize_of_ac_fgm_grows_while_the_prox_holds_it_away_from_the_minimiser():
    method, prox = gj.ac_fgm(0.1, acceleration=1.0), gj.prox.l1(100.0)
    *_, (points, stepsizes) = optax_loop(
        method,
        lambda x: (x + 100 + 1e-6) ** 2 / 2,
        jnp.asarray(1.0),
        200,
        lambda x, state: (x, state.stepsize),
        prox=prox,
    )
    assert np.sum(points == 0) > 20
    assert np.all(stepsizes[2:] >= np.arange(2, 200) / (12 * 3.1))  # Li and Lan's k / (12 L-hat)
