"""Problems and paths for the tests of the comparison methods. The problems are plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from support import optax_loop, reference_function

import graal_jax as gj

REFERENCE_START = np.array([-2.0, 3.0])
REFERENCE_OPTIMUM = 2 * np.exp(0.5)
REFERENCE_SMOOTHNESS = gj.Smoothness(3.4, 1.0)


class Instance(NamedTuple):
    """f(x) = sum(q x^2 / 2 + e cosh(x) + s softplus(x)) of x = M z - c, plus `strength` |z|_1."""

    matrix: np.ndarray
    centre: np.ndarray
    mixture: np.ndarray  # q, e and s
    strength: float
    x0: np.ndarray
    solution: np.ndarray

    def smooth(self, z, xp=np):
        x, (q, e, s) = z @ self.matrix.T - self.centre, self.mixture
        steep = e * xp.cosh(xp.where(e > 0, x, 0))
        return xp.sum(q * x**2 / 2 + steep + s * xp.logaddexp(0, x), axis=-1)

    def gradient(self, z):
        x, (q, e, s) = z @ self.matrix.T - self.centre, self.mixture
        return (q * x + e * np.sinh(x * (e > 0)) + s * (1 + np.tanh(x / 2)) / 2) @ self.matrix

    def gap(self, z):
        penalty = self.strength * (np.abs(z).sum(axis=-1) - np.abs(self.solution).sum())
        return self.smooth(z) - self.smooth(self.solution) + penalty

    def distance2(self, z):
        return squared(z - self.solution)

    @property
    def radius(self):
        return np.sqrt(self.distance2(self.x0))

    @property
    def lipschitz(self):
        """L, if there is no cosh term."""
        return np.linalg.norm(self.matrix, 2) ** 2 * (self.mixture[0] + self.mixture[2] / 4)


def squared(vectors):
    return np.sum(vectors**2, axis=-1)


def instance(seed, mixture, strength=0.0, *, separable=False):
    rng = np.random.default_rng(seed)
    scales = np.logspace(0, -1.5, 4)
    matrix = np.diag(scales) if separable else rng.normal(size=(4, 4)) * scales / 2
    problem = Instance(matrix, rng.normal(size=4), np.array(mixture), strength, None, None)
    return problem._replace(x0=2 * rng.normal(size=4), solution=_solve(problem))


def _solve(problem):
    """SciPy's minimiser, found with z split into its two signs and then polished."""

    def split(parts):
        z = parts[:4] - parts[4:]
        gradient = problem.gradient(z)
        value = problem.smooth(z) + problem.strength * parts.sum()
        return value, np.concatenate([gradient, -gradient]) + problem.strength

    options = {"ftol": 0, "gtol": 1e-12}
    parts = scipy.optimize.minimize(
        split, np.zeros(8), jac=True, bounds=[(0, None)] * 8, options=options
    ).x
    z = parts[:4] - parts[4:]
    push = problem.strength * np.sign(z)
    return scipy.optimize.root(lambda u: np.where(z == 0, u, problem.gradient(u) + push), z).x


def smooth_instance(seed, strength=0.0):
    """A quadratic for even seeds; for odd ones, mostly softplus."""
    return instance(seed, (0.05, 0.0, 2.0) if seed % 2 else (1.0, 0.0, 0.0), strength)


def steep_instance(seed):
    """A separable sum of cosh, which is (1, 1)-smooth, from a start where it is steep."""
    problem = instance(seed, (0.0, 1.0, 0.0), separable=True)
    return problem._replace(x0=problem.solution + problem.x0 + np.array([3.0, 0, 0, 0]))


def path_of(build: Callable, steps, *, prox=False):
    """A jitted `(problem, *settings) -> (points, outputs, states)` for `build(*settings)`.

    Entry i has the point of evaluation i, and the output and state after the update that saw it.
    """

    @jax.jit
    def path(problem, *settings):
        extras = {"prox": gj.prox.l1(problem.strength)} if prox else {}
        fun = lambda z: problem.smooth(z, jnp)  # noqa: E731
        return optax_loop(build(*settings), fun, problem.x0, steps, _snapshot, **extras)[2]

    return lambda *arguments: jax.tree.map(np.asarray, path(*arguments))


def _snapshot(params, state):
    return params, gj.eval_params(state, params), state


def reference_path(method, steps):
    seen = optax_loop(method, reference_function, REFERENCE_START, steps, _snapshot)[2]
    return jax.tree.map(np.asarray, seen)


def assert_reference_gap(point, expected):
    np.testing.assert_allclose(reference_function(point) - REFERENCE_OPTIMUM, expected, rtol=2e-9)


def assert_at_most(left, right):
    """left <= right everywhere, up to the error of float64 and of SciPy's minimiser."""
    left, right = np.broadcast_arrays(left, right)
    assert left.size
    assert np.isfinite(right).all()
    np.testing.assert_array_less(left, right + 1e-8 * np.abs(right) + 1e-9)


def assert_never_rises(energy):
    assert_at_most(energy[1:], energy[:-1])


def unsolved(gaps):
    """The entries before the gap drops to where rounding takes over."""
    return slice(0, int(np.argmax(np.append(gaps, 0) < 1e-7)))
