"""Test functions that the solver may be tuned on, in the style of Moré, Garbow and Hillstrom."""

import jax.numpy as jnp
import numpy as np

from benchmarks.robustness.fits import Function


def rosenbrock(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def _freudenstein_roth(p):
    x, y = p
    return jnp.array([x - 13 + ((5 - y) * y - 2) * y, x - 29 + ((y + 1) * y - 14) * y])


def _powell_badly_scaled(p):
    return jnp.array([1e4 * p[0] * p[1] - 1, jnp.sum(jnp.exp(-p)) - 1.0001])


def _brown_badly_scaled(p):
    return jnp.array([p[0] - 1e6, p[1] - 2e-6, p[0] * p[1] - 2])


def _beale(p):
    x, y = p
    return jnp.array([1.5 - x * (1 - y), 2.25 - x * (1 - y**2), 2.625 - x * (1 - y**3)])


def _jennrich_sampson(p):
    i = np.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * p[0]) - jnp.exp(i * p[1])


def _helical_valley(p):
    x, y, z = p
    turn = jnp.arctan(y / x) / (2 * np.pi) + jnp.where(x < 0, 0.5, 0)
    return jnp.array([10 * (z - 10 * turn), 10 * (jnp.hypot(x, y) - 1), z])


def _box(p):
    t = np.arange(1, 11) / 10
    return jnp.exp(-t * p[0]) - jnp.exp(-t * p[1]) - p[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell_singular(p):
    a, b, c, d = p
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(p):
    a, b, c, d = p
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.array([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _brown_dennis(p):
    t = np.arange(1, 21) / 5
    return (p[0] + t * p[1] - np.exp(t)) ** 2 + (p[2] + p[3] * np.sin(t) - np.cos(t)) ** 2


def _penalty(x):
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def _variably_dimensioned(x):
    weighted = np.arange(1, len(x) + 1) @ (x - 1)
    return jnp.append(x - 1, jnp.array([weighted, weighted**2]))


def _broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _himmelblau(p):
    x, y = p
    return jnp.array([x**2 + y - 11, x + y**2 - 7])


def _far_plateau(p):
    """Flat away from its minimiser, which is far from the origin."""
    offset = p - np.array([0, 500])
    return offset / jnp.sqrt(1 + offset**2)


def _rank_one(p):
    return (jnp.outer(p[:6], p[6:]) - np.outer(np.arange(1, 7), np.geomspace(1, 1e3, 4))).ravel()


def _trilateration(p):
    """In metres, on a map grid."""
    beacons = np.array([[0, 0], [900, 100], [200, 800], [1000, 950]]) + np.array([4.5e5, 5.4e6])
    return jnp.linalg.norm(p - beacons, axis=1) - np.array([530, 510, 590, 870])


FUNCTIONS = {
    "rosenbrock": Function(rosenbrock, (-1.2, 1), (1, 1)),
    "rosenbrock-far": Function(rosenbrock, (-120, 100), (1, 1)),
    "rosenbrock-50": Function(rosenbrock, np.tile([-1.2, 1], 25), np.ones(50)),
    "freudenstein-roth": Function(_freudenstein_roth, (0.5, -2), (5, 4)),
    "powell-badly-scaled": Function(_powell_badly_scaled, (0, 1), (1.098e-5, 9.106)),
    "brown-badly-scaled": Function(_brown_badly_scaled, (1, 1), (1e6, 2e-6)),
    "beale": Function(_beale, (1, 1), (3, 0.5)),
    "jennrich-sampson": Function(_jennrich_sampson, (0.3, 0.4), (0.2578, 0.2578)),
    "helical-valley": Function(_helical_valley, (-1, 0, 0), (1, 0, 0)),
    "box-3d": Function(_box, (0, 10, 20), (1, 10, 1)),
    "powell-singular": Function(_powell_singular, (3, -1, 0, 1), np.zeros(4)),
    "wood": Function(_wood, (-3, -1, -3, -1), np.ones(4)),
    "brown-dennis": Function(_brown_dennis, (25, 5, -5, -1), (-11.6, 13.2, -0.4, 0.24)),
    "penalty": Function(_penalty, np.arange(1, 11), np.full(10, 0.158)),
    "variably-dimensioned": Function(_variably_dimensioned, 1 - np.arange(1, 11) / 10, np.ones(10)),
    "broyden-tridiagonal": Function(_broyden_tridiagonal, -np.ones(30), np.full(30, -0.7)),
    "himmelblau": Function(_himmelblau, (0, 0), (3, 2)),
    "far-plateau": Function(_far_plateau, (0.3, 500.5), (0, 500)),
    "rank-one": Function(_rank_one, np.ones(10), np.r_[1:7, np.geomspace(1, 1e3, 4)]),
    "trilateration": Function(_trilateration, (450_700, 5_400_600), (450_450, 5_400_280)),
}
