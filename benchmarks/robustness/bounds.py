"""Problems with active bounds that the solver may be tuned on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks import data
from benchmarks.robustness import classics, fits
from benchmarks.robustness.curves import CURVES


class Bounded(NamedTuple):
    fun: Callable
    x0: np.ndarray
    args: tuple = ()
    lower: object = -np.inf
    upper: object = np.inf


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def bounded_curve(curve, lower, upper):
    residuals, measurements, start, _ = curve.draw(np.random.default_rng(0))
    limits = np.array(lower, float), np.array(upper, float)
    return Bounded(fits.sum_of_squares(residuals), start, measurements, *limits)


def _tridiagonal(x, load):
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - load @ x


def _tridiagonal_smooth_load():
    """Long stretches touch each bound, and their ends move one unknown at a time."""
    load = 1e-3 * np.sin(np.linspace(0, 6 * np.pi, 1000))
    return Bounded(_tridiagonal, np.zeros(1000), (load,), -1.0, 1.0)


def _tridiagonal_random_load():
    load = 0.1 * np.random.default_rng(0).normal(size=1000)
    return Bounded(_tridiagonal, np.zeros(1000), (load,), 0.0, 2.0)


def _obstacle():
    def energy(u):
        sheet = jnp.pad(u.reshape(30, 30), 1)
        return sum(jnp.sum(jnp.diff(sheet, axis=axis) ** 2) for axis in (0, 1)) / 2

    x, y = np.meshgrid(*[np.linspace(-1, 1, 32)[1:-1]] * 2)
    dome = 0.5 - 2 * ((x - 0.2) ** 2 + y**2)
    return Bounded(energy, np.zeros(900), lower=dome.ravel())


def _non_negative_diabetes(scaling):
    features, progression = datasets.load_diabetes(return_X_y=True, scaled=False)
    args = data.with_intercept(scaling(features)), progression
    return Bounded(squares, np.zeros(11), args, np.append(np.zeros(10), -np.inf))


def _svm_dual():
    features, labels = data.cancer()
    kernel = rbf_kernel(features) * np.outer(labels, labels)
    return Bounded(lambda a, Q: a @ Q @ a / 2 - a.sum(), np.zeros(len(labels)), (kernel,), 0.0, 1.0)


def _logistic():
    def loss(w, X, y):
        return jnp.mean(jax.nn.softplus(-y * (X @ w)))

    return Bounded(loss, np.zeros(31), data.cancer(), -1.0, 1.0)


def _rosenbrock():
    upper = np.where(np.arange(20) % 5 == 4, 0.8, 2.0)
    return Bounded(
        fits.sum_of_squares(classics.rosenbrock), np.tile([-1.2, 1], 10), (), -2.0, upper
    )


PROBLEMS = {
    "tridiagonal-smooth-load": _tridiagonal_smooth_load,
    "tridiagonal-random-load": _tridiagonal_random_load,
    "obstacle": _obstacle,
    "nnls-standardised": lambda: _non_negative_diabetes(data.standardised),
    "nnls-raw": lambda: _non_negative_diabetes(lambda features: features),
    "svm-dual": _svm_dual,
    "bounded-logistic": _logistic,
    "bounded-rosenbrock": _rosenbrock,
    "bounded-chwirut": lambda: bounded_curve(CURVES["chwirut"], (0, 1e-3, 1e-3), (0.15, 1, 1)),
    "bounded-cooling": lambda: bounded_curve(CURVES["cooling"], (296, 0, 10), (400, 200, 1e4)),
    "bounded-lorentzian": lambda: bounded_curve(
        CURVES["lorentzian"], (0, 0, 1500, 10), (1e4, 1e5, 1700, 50)
    ),
}
