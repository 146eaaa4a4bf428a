"""`gj.Smoothness`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st

import graal_jax as gj

magnitudes = st.floats(-4, 4).map(lambda exponent: 10**exponent)
INVERSE = jax.jit(gj.Smoothness.psi_inverse)


@pytest.mark.parametrize("power", [0.5, 1.0, 1.9])
@given(l0=magnitudes, l1=magnitudes, s=magnitudes)
def test_psi_inverse_undoes_psi(power, l0, l1, s):
    gap = s**2 / (2 * (l0 + l1 * (4 * s) ** power))
    ell = gj.Smoothness(l0, l1, power=power)
    np.testing.assert_allclose(ell.psi(s), gap, rtol=1e-12)
    np.testing.assert_allclose(INVERSE(ell, gap), s, rtol=1e-9)


@pytest.mark.parametrize(
    "ell",
    [gj.Smoothness(4.0, 10.0, power=3), gj.Smoothness.from_function(lambda s: 4 + 10 * s**3)],
    ids=["power", "function"],
)
def test_a_psi_that_falls_is_inverted_on_its_rise(ell, dtype):
    gaps = np.array([0, 1e-6, 1e-3, 1.0, -1.0], dtype)
    roots = [np.roots([-1280 * gap, 1, 0, -8 * gap]).real for gap in gaps[1:3].astype(float)]
    expected = [0, *(min(root[root > 0]) for root in roots), np.inf, np.nan]
    np.testing.assert_allclose(INVERSE(ell, gaps), expected, rtol=1e-5)


def test_a_bounded_psi_has_no_inverse_beyond_its_limit(dtype):
    ell = gj.Smoothness(1.0, 1.0, power=2)
    np.testing.assert_allclose(INVERSE(ell, np.array([1 / 34, 1 / 31], dtype)), [1, np.inf], 1e-4)


def test_the_bisection_has_the_derivative_of_the_root():
    ell = gj.Smoothness(2.0, 3.0, power=1.5)
    slope = jax.jit(jax.grad(ell.psi_inverse))(ell.psi(0.7))
    np.testing.assert_allclose(slope, 1 / jax.grad(ell.psi)(0.7), rtol=1e-9)


@pytest.mark.parametrize("power", [0.5, 1.0, 3.0])
def test_tyurins_stepsize_is_scipys_integral(power):
    opt = gj.generalized_gd(gj.Smoothness(2.0, 3.0, power=power))
    norms = np.array([0, 1e-9, 0.3, 50.0])
    stepsizes = jax.jit(jax.vmap(lambda s: opt.update(s, opt.init(s), s)[1].stepsize))(norms)
    for s, stepsize in zip(norms, stepsizes, strict=True):
        integral, _ = scipy.integrate.quad(lambda v, s=s: 1 / (2 + 3 * (s + s * v) ** power), 0, 1)
        np.testing.assert_allclose(stepsize, integral, rtol=1e-10)


def test_a_batch_of_constants():
    batch = jax.vmap(gj.Smoothness)(jnp.array([1.0, 2.0]), jnp.array([0.0, 3.0]))
    np.testing.assert_allclose(jax.vmap(lambda ell: ell(2))(batch), [1, 8])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: gj.Smoothness(0.0), ValueError, "`l0` must be positive"),
        (lambda: gj.Smoothness(None, None), TypeError, "`l0` must be one positive"),
        (lambda: gj.Smoothness(1.0, -1.0), ValueError, "`l1` must be non-negative"),
        (lambda: jax.jit(lambda p: gj.Smoothness(1, 1, power=p))(2.0), TypeError, "be traced"),
        (lambda: gj.Smoothness.from_function(2.0), TypeError, "must be a function"),
        (lambda: gj.Smoothness.from_function(lambda s: s), ValueError, "at 0 it is 0"),
        (lambda: gj.Smoothness.from_function(lambda s: 2 + jnp.sin(s)), ValueError, "falls"),
        (
            lambda: jax.jit(lambda c: gj.Smoothness.from_function(lambda s: c + s))(1.0),
            TypeError,
            "closes over a traced value",
        ),
    ],
)
def test_bad_descriptions_name_their_cause(build, error, message):
    with pytest.raises(error, match=message):
        build()
