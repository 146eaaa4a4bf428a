"""Other problems with active bounds. Do not tune on them."""

import jax.numpy as jnp
import numpy as np

from benchmarks import data
from benchmarks.robustness.bounds import Bounded, bounded_curve, squares
from benchmarks.robustness.non_convex_held_out import CURVES


def _deblurring():
    t = np.arange(200)
    blur = np.exp(-((np.subtract.outer(t, t) / 3) ** 2))
    blurred = blur @ (np.sin(t / 9) > 0.3) + 0.05 * np.random.default_rng(0).normal(size=200)
    return Bounded(squares, np.full(200, 0.5), (blur, blurred), 0.0, 1.0)


def _torsion():
    def energy(u):
        section = jnp.pad(u.reshape(24, 24), 1)
        strain = sum(jnp.sum(jnp.diff(section, axis=axis) ** 2) for axis in (0, 1))
        return strain / 2 - 8 * u.sum() / 25**2

    to_edge = np.minimum(np.arange(1, 25), np.arange(24, 0, -1)) / 25
    limit = np.minimum.outer(to_edge, to_edge).ravel()
    return Bounded(energy, np.zeros(576), (), -limit, limit)


def _sign_constrained_poisson():
    def loss(w, X, y):
        return jnp.mean(jnp.exp(X @ w) - y * (X @ w))

    features, visits = data.randhie()
    lower = np.append(np.zeros(features.shape[1]), -np.inf)
    return Bounded(loss, np.zeros(len(lower)), (data.with_intercept(features), visits), lower)


PROBLEMS = {
    "deblurring": _deblurring,
    "torsion": _torsion,
    "bounded-poisson": _sign_constrained_poisson,
    "bounded-richards": lambda: bounded_curve(
        CURVES["richards"], (0, 0, 0, 0.2), (1000, 20, 5, 1.0)
    ),
    "bounded-kowalik": lambda: bounded_curve(CURVES["kowalik"], (0, 0.3, 0, 0), (1, 1, 1, 1)),
}
