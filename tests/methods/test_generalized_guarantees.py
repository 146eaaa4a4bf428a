"""The bounds of the methods for generalised smoothness, at every iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from method_support import (
    assert_at_most,
    assert_never_rises,
    path_of,
    squared,
    steep_instance,
    unsolved,
)
from support import optax_loop

import graal_jax as gj

pytestmark = pytest.mark.long

STEPS = 400
K = np.arange(STEPS)
ELL = gj.Smoothness(1.0, 1.0)
NU = 0.5671432904

problems = st.builds(steep_instance, st.integers(0, 1000))
slacks = st.floats(1, 3)

DECREASE = {
    "tyurin": lambda s, t: s**2 / (2 + 3 * s),
    "vankov_simplified": lambda s, t: s**2 / (2 + 3 * s),
    "vankov_clipped": lambda s, t: s**2 / (4 + 6 * s),
    "gorbunov": lambda s, t: t * s**2 / 2,
}
GD = {rule: path_of(lambda r=rule: gj.generalized_gd(ELL, rule=r), STEPS) for rule in DECREASE}
TYURIN = path_of(lambda radius: gj.tyurin_agd(ELL, radius=radius), STEPS)
WARM = path_of(lambda radius, low: gj.tyurin_warm_agd(ELL, radius=radius, lower_bound=low), 4000)
STM = path_of(lambda: gj.l0l1_stm(ELL), STEPS)
LI = path_of(lambda l1, radius: gj.li_nag(gj.Smoothness(1.0, l1), radius=radius), STEPS)
AGMSDR = path_of(lambda: gj.agmsdr(ELL, search_steps=40), 1500)
TWO_STAGE = path_of(
    lambda radius, low: gj.agmsdr(ELL, search_steps=40, radius=radius, lower_bound=low), 1500
)


@pytest.mark.parametrize("rule", DECREASE)
@given(p=problems)
def test_generalized_gd(rule, p):
    x, _, (t,) = GD[rule](p)
    gap, s = p.gap(x), np.sqrt(squared(p.gradient(x)))
    assert_at_most(DECREASE[rule](s, t)[:-1], -np.diff(gap))
    assert_at_most(p.distance2(x[1:]) + (2 * t * gap)[:-1], p.distance2(x[:-1]))
    assert_never_rises(s)
    assert_at_most(gap, p.radius**2 / (2 * np.cumsum(t)))


def assert_tyurins_analysis(ell, gap, gradient, distance2, state, radius):
    """`gap` and `gradient` are at y_0, y_1, ..., and `distance2` is |u_k - x*|^2."""
    s, gamma = np.sqrt(squared(gradient)), state.stepsize
    alpha = state.gap_bound[:-1] / state.gap_bound[1:] - 1  # from alpha_1
    bound = state.gap_bound[:-1]  # from Gamma_1 radius^2
    energy = gap[1:] + bound / radius**2 / 2 * distance2[1:]
    assert_at_most(np.asarray(ell.psi(s)), gap)
    assert_at_most(gamma[:-1], 1 / np.asarray(ell(2 * s[:-1] + s[1:])))
    assert_at_most((1 + alpha[:-1]) * energy[1:] + (gamma * s**2 / 2)[1:-1], energy[:-1])
    assert_at_most(energy, bound)


@given(problems, slacks)
def test_tyurin_agd(p, slack):
    y, _, state = TYURIN(p, slack * p.radius)
    distance2 = p.distance2(state.iterate)
    assert_tyurins_analysis(ELL, p.gap(y), p.gradient(y), distance2, state, slack * p.radius)
    assert_never_rises(-state.stepsize)


@given(problems, slacks, st.sampled_from([0.0, 1e9]))
def test_tyurin_warm_agd(p, slack, ignorance):
    radius = slack * p.radius
    y, _, state = WARM(p, radius, p.smooth(p.solution) - ignorance)
    switch = np.sum(state.count == 0)
    assert_never_rises(p.gap(y[: switch + 1]))
    if switch > len(y) - STEPS:
        assert ignorance
        return
    y, state = jax.tree.map(lambda column: column[switch:][:STEPS], (y, state))
    assert_at_most(p.gap(y[0]), 1 / 128)
    assert_tyurins_analysis(ELL, p.gap(y), p.gradient(y), p.distance2(state.iterate), state, radius)
    assert_at_most(p.gap(y[1:]), 18 * radius**2 / K[1:] ** 2)


CUBIC = gj.Smoothness(4.0, 10.0, power=3)


@pytest.mark.parametrize("ell", [CUBIC, gj.Smoothness.from_function(lambda s: 4 + 10 * s**3)])
def test_tyurin_warm_agd_where_ell_outgrows_the_square(ell):
    p = gj.problems.square_root_valley().replace(x0=jnp.array([0.35, -0.1]))
    radius = np.hypot(0.15, 0.1)
    strip = gj.prox.box(np.array([0, -np.inf]), np.array([1, np.inf]))
    method = gj.tyurin_warm_agd(ell, radius=radius, gradient_bound=0.8, domain=strip)
    np.testing.assert_allclose(method.init(p.x0).gap_bound, 1.6**2 / (8 + 20 * 6.4**3))
    y, state = optax_loop(method, p, p.x0, STEPS, lambda *seen: seen)[2]
    warm = np.asarray(state.count > 0)
    y, state = jax.tree.map(lambda column: np.asarray(column)[warm], (y, state))
    assert len(y) > STEPS / 2
    values, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(p))(y))
    distance2 = squared(state.iterate - [0.5, 0])
    assert_tyurins_analysis(ell, values + 2**0.5, gradients, distance2, state, radius)


def test_the_domain_keeps_the_long_steps_inside():
    def reach(domain):
        method = gj.tyurin_agd(1.0, radius=20.0, initial_gap=0.5, domain=domain)
        fun = lambda x: 0.001 * (x - 0.9) ** 2  # noqa: E731
        last, _, seen = optax_loop(method, fun, 0.0, 3000, lambda y, s: jnp.maximum(y, s.iterate))
        np.testing.assert_allclose(last, 0.9, atol=1e-3)
        return seen.max()

    assert reach(gj.prox.box(0.0, 1.0)) == 1 < reach(None)


@given(problems)
def test_l0l1_stm(p):
    x, y, state = STM(p)
    largest = np.maximum.accumulate(1 + np.sqrt(squared(p.gradient(x))))
    total = NU / 2 * (K + 1) * (K + 4) / 4
    energy = total * p.gap(y) / largest + p.distance2(state.iterate) / 2
    assert_never_rises(np.append(p.radius**2 / 2, energy))
    assert_at_most(p.gap(y), (1 + p.radius * np.exp(p.radius)) * p.radius**2 / (2 * total))


@given(problems, st.booleans())
def test_li_nag(p, quadratic):
    # With L1 = 1 the stepsize is so small that only a quadratic puts the momentum to the test.
    p = p._replace(mixture=np.array([1.0, 0, 0])) if quadratic else p
    l1 = 0.0 if quadratic else 1.0
    y, x, state = LI(p, l1, p.radius)
    first = np.sqrt(squared(p.gradient(p.x0)))
    c = 64 * (first * p.radius + p.radius**2)
    largest = max(first, c * l1 + np.sqrt((c * l1) ** 2 + c))
    eta = 1 / (16 * (1 + 2 * l1 * largest) ** 2)
    np.testing.assert_allclose(state.stepsize, eta, rtol=1e-10)
    assert_at_most(squared(p.gradient(y)), largest**2)
    energy = (1 + eta * state.weight_sum) * p.gap(x) + p.distance2(state.iterate) / 2
    assert_never_rises(np.append(p.gap(p.x0) + p.radius**2 / 2, energy))
    assert_at_most(p.gap(x), 4 * (p.gap(p.x0) + p.radius**2) / (eta * (K + 1) ** 2 + 4))
    a = np.diff(state.weight_sum)
    share = (a / (1 / eta + state.weight_sum[1:]))[:, None]
    np.testing.assert_allclose(y[1:], x[:-1] + share * (state.iterate - x)[:-1], atol=1e-12)


@given(problems)
def test_agmsdr(p):
    _, x, state = AGMSDR(p)
    ends = np.flatnonzero(np.diff(state.count))[unsolved(p.gap(x[1:][np.diff(state.count) > 0]))]
    y, x, v, total = state.base.point[ends], x[ends + 1], state.iterate, state.weight_sum[ends + 1]
    assert len(ends) > 5
    squares = squared(p.gradient(y))
    m = squares / (2 * (p.gap(y) - p.gap(x)))
    assert_never_rises(p.gap(x))
    assert_never_rises(np.append(p.radius**2, 2 * total * p.gap(x) + p.distance2(v[ends + 1])))
    assert_at_most(p.gap(x), 2 * p.radius**2 / np.cumsum(m**-0.5) ** 2)
    assert_at_most(m, (1 + 1.5 * np.sqrt(squares)) * (1 + 1e-5))


@given(problems)
def test_agmsdr_in_two_stages(p):
    _, x, state = TWO_STAGE(p, p.radius, p.smooth(p.solution))
    switch = np.sum(state.warming)
    assert switch == np.argmax(p.gap(x) <= 1 / 5)
    np.testing.assert_array_equal(state.stepsize[switch:], 1 / 2)
    k = state.count[switch + 1 :] - state.count[switch]
    assert_at_most(p.gap(x[switch + 1 :]), 4 * p.distance2(x[switch]) / k**2)
