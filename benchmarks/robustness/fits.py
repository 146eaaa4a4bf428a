"""Sums of squares that need not be convex: their cases, their judge and their peer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, rounded

PEER_BUDGET = 10_000  # the default of gj.minimize
NEAR_ZERO = 1e-7  # allowed where the least value is 0: this share of the first gap, or of 1 if less
LOCAL = 0.25  # a polish may move each parameter by this share of its size


class Function(NamedTuple):
    """A test function with its customary start. The reference begins at `near_minimiser`."""

    residuals: Callable
    start: object
    near_minimiser: object

    def draw(self, rng):
        return self.residuals, (), self.start, self.near_minimiser


class Curve(NamedTuple):
    """`model(t, *parameters)`, fitted to its own values with noise, as a share of their spread."""

    model: Callable
    t: np.ndarray
    truth: tuple
    start: tuple
    noise: float = 0.03

    def draw(self, rng):
        truth = np.array(self.truth, float)
        with jax.enable_x64(True):
            clean = np.asarray(self.model(self.t, *truth))
        measured = clean + self.noise * clean.std() * rng.normal(size=clean.shape)
        start = truth + (self.start - truth) * rng.uniform(0.8, 1, len(truth))
        return _misfit(self.model), (self.t, measured), start, truth


@functools.cache
def _misfit(model):
    return lambda p, t, measured: model(t, *p) - measured


@functools.cache
def sum_of_squares(residuals):
    return lambda p, *data: jnp.sum(residuals(p, *data) ** 2)


class Exact:
    """The same problem in float64."""

    def __init__(self, residuals, data):
        self.residuals = self._in_float64(residuals, data)
        self.jacobian = self._in_float64(jax.jacfwd(residuals), data)
        self.value_and_grad = self._in_float64(jax.value_and_grad(sum_of_squares(residuals)), data)

    @staticmethod
    def _in_float64(function, data):
        compiled = jax.jit(function)

        def call(p):
            with jax.enable_x64(True):
                return jax.device_get(compiled(np.asarray(p, float), *data))

        return call

    def loss(self, p):
        with np.errstate(over="ignore"):
            return float(np.sum(self.residuals(p) ** 2))

    def polish(self, p, sizes, reach=np.inf):
        """Trust-region Gauss-Newton in units of `sizes`. Its first step is short, to stay local."""
        if self.loss(p) == 0:
            return p
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                lambda u: self.residuals(p + sizes * u),
                np.zeros(len(p)),
                lambda u: np.nan_to_num(self.jacobian(p + sizes * u) * sizes),
                bounds=(-reach, reach),
                x_scale=1e-3,
                ftol=1e-14,
                xtol=1e-15,
                gtol=None,
                max_nfev=2000,
            )
        return p + sizes * found.x


def _sizes(*points):
    largest = np.max(np.abs(points), axis=0)
    return np.where(largest > 0, largest, 1)


def _judge(exact, solution, start, dtype, params):
    params = np.asarray(params, float)
    value, least, first = map(exact.loss, (params, solution, start))
    near_zero = NEAR_ZERO * min(first - least, 1)
    allowed = near_zero if least < 1e-6 * near_zero else TOLERANCE * least
    right = value - least <= allowed
    worse = not value <= first * (1 + 1000 * float(np.finfo(dtype).eps))
    local = False
    if not right and not worse and np.isfinite(params).all():
        polished = exact.polish(params, _sizes(params, solution), LOCAL)
        local = exact.loss(polished) >= value * (1 - TOLERANCE)
    return Verdict(right, worse, (value - least) / allowed, local)


def _lbfgsb(exact, start, judge):
    """With no tolerance to stop it early, and judged by the best point that it evaluates."""
    seen = []

    def fun(p):
        value, gradient = exact.value_and_grad(p)
        seen.append((np.nan_to_num(value, nan=np.inf), p.copy()))
        return value, gradient

    options = {"ftol": 0, "gtol": 0, "maxiter": PEER_BUDGET, "maxfun": PEER_BUDGET, "maxls": 50}
    scipy.optimize.minimize(fun, start, jac=True, method="L-BFGS-B", options=options)
    return judge(min(seen, key=lambda pair: pair[0])[1]).right


def _draw_case(problem, name, rng, dtype):
    residuals, data, start, guess = problem.draw(rng)
    start, guess = rounded(start, dtype), np.asarray(guess, float)
    exact = Exact(residuals, [rounded(array, dtype) for array in data])
    solution = exact.polish(guess, _sizes(guess))
    judge = functools.partial(_judge, exact, solution, start, dtype)
    args = tuple(np.asarray(array, dtype) for array in data)
    peer = functools.partial(_lbfgsb, exact, start, judge)
    fun = sum_of_squares(residuals)
    if dtype == "float32":
        jax.clear_caches()  # or JAX reuses its float64 copy of an array that the model closes over
    return Case(fun, start.astype(dtype), args, None, judge, dtype, solution, peer)


def families(problems):
    return {
        name: Family(functools.partial(_draw_case, problem), (name,), 1)
        for name, problem in problems.items()
    }
