"""The theorem of docs/proximal-graal.md at every iteration, judged in NumPy from the iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import transcription
from hypothesis import given
from hypothesis import strategies as st
from support import optax_loop

import graal_jax as gj
from graal_jax.methods import proximal_graal

ROWS, UNKNOWNS, STEPS, SHARPNESS = 7, 5, 250, 20


class Instance(NamedTuple):
    """f(x) = sum of a loss of A x - b, less <tilt, x>; h is an l1 penalty within a box."""

    matrix: np.ndarray
    offsets: np.ndarray
    mixture: np.ndarray  # the weights of a square, a smoothed |r|, a squared hinge and a quartic
    tilt: np.ndarray
    strength: float
    bound: float
    solution: np.ndarray
    x0: np.ndarray

    def f(self, x, xp=np):
        r, (square, kink, hinge, quartic) = x @ self.matrix.T - self.offsets, self.mixture
        losses = square * r**2 / 2 + kink * xp.logaddexp(SHARPNESS * r, -SHARPNESS * r) / SHARPNESS
        losses += hinge * xp.maximum(r, 0) ** 2 / 2 + quartic * r**4 / 4
        return losses.sum(axis=-1) - x @ self.tilt

    def g(self, x):
        r, (square, kink, hinge, quartic) = x @ self.matrix.T - self.offsets, self.mixture
        slopes = square * r + kink * np.tanh(SHARPNESS * r) + hinge * np.maximum(r, 0)
        return (slopes + quartic * r**3) @ self.matrix - self.tilt

    def prox(self, v, t):
        return np.clip(
            v - np.clip(v, -t * self.strength, t * self.strength), -self.bound, self.bound
        )

    def gap(self, x):
        penalty = self.strength * (np.abs(x).sum(axis=-1) - np.abs(self.solution).sum())
        return self.f(x) - self.f(self.solution) + penalty

    @property
    def lipschitz(self):
        curvature = self.mixture[:3] @ [1, SHARPNESS, 1] if not self.mixture[3] else np.inf
        return curvature * np.linalg.norm(self.matrix, 2) ** 2


def instance(seed, has_prox, mixture):
    """The tilt puts the minimiser at a known point."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(ROWS, UNKNOWNS)) * 10 ** rng.uniform(-2, 0.3, UNKNOWNS)
    strength, bound = (
        (rng.choice([0.0, 1.0]), rng.choice([1.0, np.inf])) if has_prox else np.array([0.0, np.inf])
    )
    v, zeros = 2 * rng.normal(size=UNKNOWNS), np.zeros(UNKNOWNS)
    p = Instance(matrix, rng.normal(size=ROWS), mixture, zeros, strength, bound, v, v)
    solution, x0 = p.prox(v, 1.0), p.prox(3 * rng.normal(size=UNKNOWNS), 0.0)
    return p._replace(tilt=p.g(solution) + v - solution, solution=solution, x0=x0)


def follow(p, eta0, has_prox, curvature):
    """Each evaluated point, with the state and the certificate after it."""
    prox = gj.prox.l1(p.strength) + gj.prox.box(-p.bound, p.bound) if has_prox else None
    method, radius = (
        gj.proximal_graal(eta0, curvature=curvature),
        jnp.linalg.norm(p.x0 - p.solution),
    )

    def record(u, state):
        return u, state, gj.theory.certificate(state, radius)

    return optax_loop(method, lambda x: p.f(x, jnp), p.x0, STEPS, record, prox=prox)[2]


followed = jax.jit(follow, static_argnums=(2, 3))
WITH_AND_WITHOUT = pytest.mark.parametrize("has_prox", [False, True], ids=["smooth", "prox"])


def runs(follow, has_prox, seeds, square=0.0):
    for seed in seeds:
        p = instance(seed, has_prox, np.eye(4)[seed % 4] + [square, 0, 0, 0])
        highest = 2 if np.isfinite(p.lipschitz) else -3
        eta0 = 10 ** np.random.default_rng(seed).uniform(-10, highest)
        yield p, eta0, jax.device_get(follow(p, eta0, has_prox, "bregman"))


def energies(p, points, states):
    """Psi and F-bar - F*, until the gap is down to rounding."""
    gaps = [p.gap(points[0])]
    for beta, gap in zip(states.beta[1:], p.gap(points[1:]), strict=True):
        gaps.append((1 - beta) * gaps[-1] + beta * gap)
    psi = np.sum((states.iterate - p.solution) ** 2, axis=1) / 2 + states.weight * gaps
    psi += np.sum((states.lookahead - states.iterate) ** 2, axis=1) / 6
    unsolved = np.argmax([*(np.array(gaps) < 1e-8 * (1 + abs(p.f(p.solution)))), True])
    return psi[:unsolved], np.array(gaps[:unsolved])


def excess_over_the_lyapunov_inequality(p, points, states):
    psi, gaps = energies(p, points, states)
    eta, credit, weight = (a[: len(psi)] for a in (states.stepsize, states.credit, states.weight))
    assert np.all(credit >= 0)
    rounding = 1e-11 * (psi + credit + weight * (1 + abs(p.f(p.solution))))
    return np.diff(psi + credit) + (2 / 3 * eta * gaps - rounding)[1:]


@WITH_AND_WITHOUT
def test_the_lyapunov_inequality_the_rate_and_the_certificate(has_prox):
    iterations = 0
    for p, eta0, (points, states, certificates) in runs(followed, has_prox, range(300)):
        assert np.all(excess_over_the_lyapunov_inequality(p, points, states) <= 0)
        psi, gaps = energies(p, points, states)
        k, at_the_answer = np.arange(len(psi)), p.gap(states.mean.point[: len(psi)])
        assert np.all(at_the_answer <= gaps + 1e-10)
        assert np.all(gaps <= certificates[k] * (1 + 1e-9))
        assert np.isfinite(certificates[1:]).all()
        if np.isfinite(p.lipschitz) and len(psi):
            late = np.maximum(k + np.log(eta0 * p.lipschitz) / np.log(4 / 3), 0)  # K - K_0
            assert np.all(late**2 <= 2304 * p.lipschitz * states.weight[k])
            assert np.all(late**2 * gaps <= 2304 * p.lipschitz * psi[0])
        iterations += len(psi)
    assert iterations > 20_000


@pytest.mark.long
@WITH_AND_WITHOUT
def test_the_inequality_fails_without_the_test_on_the_credit(has_prox, monkeypatch):
    monkeypatch.setattr(proximal_graal, "_is_overdrawn", lambda credit: jnp.asarray(False))
    reckless = jax.jit(lambda *arguments: follow(*arguments), static_argnums=(2, 3))  # traces anew
    broken = [
        np.any(excess_over_the_lyapunov_inequality(p, points, states) > 0)
        for p, _, (points, states, _) in runs(reckless, has_prox, range(300))
    ]
    assert any(broken)


@pytest.mark.parametrize(
    ("has_prox", "curvature"), [(False, "bregman"), (True, "bregman"), (True, "secant")]
)
@given(seed=st.integers(0, 10_000))
def test_the_points_equal_the_transcription(has_prox, curvature, seed):
    p = instance(seed, has_prox, np.array([0.5, 0.2, 0.0, 0.0]))
    eta0, secant = float(0.3 / p.lipschitz), curvature == "secant"
    points = np.asarray(followed(p, eta0, has_prox, curvature)[0])
    expected = transcription.proximal_graal(p.f, p.g, p.prox, p.x0, eta0, 20, secant)
    np.testing.assert_allclose(points[:21], expected, atol=1e-6)


@pytest.mark.long
@WITH_AND_WITHOUT
def test_the_certificate_holds_in_float32(has_prox, float32):
    # Where the minimisers form a ray, rounding the data can make the problem unbounded.
    for p, _, (_, states, certificates) in runs(followed, has_prox, range(200), square=0.01):
        rounding = 1e-6 * (1 + abs(p.f(p.solution)))  # of the data
        assert np.all(p.gap(states.mean.point.astype(float)) <= certificates + rounding)
