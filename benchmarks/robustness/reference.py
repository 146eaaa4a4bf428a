"""The minimiser of a linear model: active-set Newton in float64, on standardised variables.

JAX differentiates the loss of a row; the rest is NumPy, and nothing comes from graal_jax.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from benchmarks.robustness.losses import Loss

ACCURACY = 1e-11  # the Newton decrement at the answer, as a share of the loss
MOST_STEPS = 500


class NoMinimiser(Exception):
    """There is none, or none could be verified."""


class Regression(NamedTuple):
    """mean(loss(X w)) + sum(l1 |w| + l2 w^2 / 2) within bounds, which are shaped like w."""

    loss: Loss
    features: np.ndarray
    responses: np.ndarray
    width: float
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def total(self, w):
        if not np.all((self.lower <= w) & (w <= self.upper) & np.isfinite(w)):
            return np.inf
        with jax.enable_x64(True):
            fit = float(_mean(self.loss, self.features @ w, self.responses, self.width))
        return fit + np.sum(self.l1 * np.abs(w) + self.l2 * w**2 / 2)

    def row_derivatives(self, w):
        """The slopes (rows, outputs) and curvatures (rows, outputs, outputs) of the mean."""
        rows = len(self.features)
        with jax.enable_x64(True):
            pair = _derivatives(self.loss, self.features @ w, self.responses, self.width)
        slopes = np.asarray(pair[0]).reshape(rows, -1) / rows
        return slopes, np.asarray(pair[1]).reshape(*slopes.shape, -1) / rows


@functools.partial(jax.jit, static_argnums=0)
def _mean(loss, z, y, width):
    return loss.of_rows(z, y, width).mean()


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(loss, z, y, width):
    orders = jax.grad(loss.of_rows), jax.hessian(loss.of_rows)
    return [jax.vmap(order, (0, 0, None))(z, y, width) for order in orders]


def minimiser(problem, guess, unit):
    """`unit` is the size of a prediction. A last column of ones must be a free intercept."""
    features = problem.features
    centres = features.mean(axis=0) * np.all(features[:, -1] == 1)
    centres[-1] = 0
    spreads = np.sqrt(np.mean((features - centres) ** 2, axis=0)) / unit
    scale = spreads.reshape(-1, *[1] * (guess.ndim - 1))
    standard = problem._replace(
        features=(features - centres) / spreads,
        l1=problem.l1 / scale,
        l2=problem.l2 / scale**2,
        lower=problem.lower * scale,
        upper=problem.upper * scale,
    )
    start = guess * scale
    start[-1] += centres @ guess * scale[-1]
    start = np.where(problem.l1 + problem.l2 > 0, 0, start)
    w = _newton(standard, np.clip(start, standard.lower, standard.upper), unit) / scale
    w[-1] -= centres @ w
    return np.clip(w, problem.lower, problem.upper)


def _newton(problem, w, unit):
    for _ in range(MOST_STEPS):
        value = problem.total(w)
        slopes, curvatures = problem.row_derivatives(w)
        gradient = (problem.features.T @ slopes).reshape(w.shape) + problem.l2 * w
        gradient, lower, upper = _on_smooth_piece(problem, w, gradient)
        inside = (lower < w) & (w < upper)
        free = inside | _steepest(np.where(inside, 0, gradient), max(10, inside.sum()))
        hessian = _damped_hessian(problem, curvatures, free, gradient, value)
        step = _solve(hessian, gradient, free, free)
        if -np.vdot(gradient, step) <= ACCURACY * value:
            # Along a direction with no minimiser, Newton's steps stay long as the gains vanish.
            if np.abs(problem.features @ step).max() > 0.01 * unit:
                raise NoMinimiser("The loss flattens out.")
            return w
        if value < 1e-9 * unit**2:
            raise NoMinimiser("The loss tends to 0.")
        moving = free
        while (blocked := (w == lower) & (step < 0) | (w == upper) & (step > 0)).any():
            moving = moving & ~blocked
            step = _solve(hessian, gradient, free, moving)
        w = _search(problem, w, value, step, lower, upper)
    raise NoMinimiser("The optimality condition was not met.")


def _on_smooth_piece(problem, w, gradient):
    """The least subgradient, and the box around w, on its downhill side, with no kink in it."""
    side = np.where(w == 0, -np.sign(gradient), np.sign(w))
    kinked = problem.l1 > 0
    lower = np.where(kinked & (side >= 0), np.maximum(problem.lower, 0), problem.lower)
    upper = np.where(kinked & (side <= 0), np.minimum(problem.upper, 0), problem.upper)
    gradient = gradient + problem.l1 * side
    held = (w == lower) & (gradient > 0) | (w == upper) & (gradient < 0)
    return np.where(held, 0, gradient), lower, upper


def _steepest(gradient, count):
    sizes = np.abs(gradient)
    return (sizes > 0) & (sizes >= np.sort(sizes, axis=None)[-min(count, sizes.size)])


def _damped_hessian(problem, curvatures, free, gradient, value):
    columns, outputs = np.nonzero(free.reshape(len(free), -1))
    features = problem.features[:, columns]
    hessian = np.empty((len(columns), len(columns)))
    for output in np.unique(outputs):
        weighted = features * curvatures[:, output, outputs]
        hessian[outputs == output] = features[:, outputs == output].T @ weighted
    damping = 1e-3 * np.linalg.norm(gradient) + 1e-13 * max(value, hessian.trace())
    return hessian + np.diag(problem.l2[free] + damping)


def _solve(hessian, gradient, free, moving):
    step = np.zeros_like(gradient)
    if moving.any():
        factor = scipy.linalg.cho_factor(hessian[np.ix_(moving[free], moving[free])])
        step[moving] = -scipy.linalg.cho_solve(factor, gradient[moving])
    return step


def _search(problem, w, value, step, lower, upper):
    """Backtracks along the projected step, taking care to try the first bound that it meets."""
    room = np.where(step > 0, upper - w, lower - w)[step != 0] / step[step != 0]
    first_bound = min(1, room.min(initial=1) * (1 + 1e-9))
    halvings = 0.5 ** np.arange(50)
    for length in np.r_[halvings[:8][halvings[:8] > first_bound], first_bound * halvings]:
        trial = np.clip(w + length * step, lower, upper)
        if problem.total(trial) <= value * (1 + 1e-15):
            return trial
    raise NoMinimiser("No step lowers the loss.")
