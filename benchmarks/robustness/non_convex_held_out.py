"""Other curve fits and test functions. Do not tune on them."""

import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, exp, pi, sin, sqrt, tanh
from jax.scipy.special import erf

from benchmarks.robustness.fits import Curve, Function


def _bass(t, market, p, q):
    fading = exp(-(p + q) * t)
    return market * (1 - fading) / (1 + q / p * fading)


def _nelson_siegel(t, level, slope, hump, time):
    fading = exp(-t / time)
    return level + (slope + hump) * (1 - fading) * time / t - hump * fading


CURVES = {
    "richards": Curve(
        lambda t, top, a, rate, shape: top / (1 + exp(a - rate * t)) ** (1 / shape),
        np.arange(1.0, 16),
        (700, 5.3, 0.76, 1.3),
        (500, 8, 1, 1),
    ),
    "roszman": Curve(
        lambda t, a, b, c, d: a - b * t - arctan(c / (t - d)) / pi,
        np.linspace(-4900, -460, 25),
        (0.2, -6e-6, 1200, -180),
        (0.1, -1e-5, 1000, -100),
        0.01,
    ),
    "kowalik": Curve(
        lambda t, a, b, c, d: a * (t**2 + b * t) / (t**2 + c * t + d),
        np.geomspace(0.06, 4, 15),
        (0.19, 0.19, 0.12, 0.14),
        (0.25, 0.39, 0.41, 0.39),
        0.01,
    ),
    "oral-dose": Curve(
        lambda t, a, uptake, clearance: a * (exp(-clearance * t) - exp(-uptake * t)),
        np.geomspace(10, 2880, 16),
        (3e-6, 0.02, 1.5e-3),
        (1e-6, 0.05, 1e-3),
    ),
    "resonance": Curve(
        lambda t, a, hertz, q: a / sqrt((1 - (t / hertz) ** 2) ** 2 + (t / hertz / q) ** 2),
        np.linspace(0.8e6, 1.3e6, 80),
        (2e-3, 1.05e6, 25),
        (1e-3, 1e6, 10),
    ),
    "planck": Curve(
        lambda t, a, kelvin: a * (t / 1000) ** -5 / (exp(1.4388e7 / (t * kelvin)) - 1),
        np.linspace(350, 2500, 60),
        (4e4, 5200),
        (1e4, 3500),
    ),
    "knife-edge": Curve(
        lambda t, dark, power, edge, waist: dark + power * (1 + erf((t - edge) / waist)) / 2,
        np.linspace(0.0115, 0.0135, 40),
        (1e-5, 5e-3, 0.0124, 2e-4),
        (0, 4e-3, 0.0126, 5e-4),
    ),
    "bass": Curve(_bass, np.arange(1.0, 26), (4e7, 0.01, 0.35), (6e7, 0.03, 0.2)),
    "nelson-siegel": Curve(
        _nelson_siegel,
        np.geomspace(30, 10_950, 20),
        (0.045, -0.025, 0.03, 700),
        (0.03, -0.01, 0.01, 365),
    ),
    "magnetisation": Curve(
        lambda t, top, shift, width, slope: top * tanh((t - shift) / width) + slope * t,
        np.linspace(-8e4, 8e4, 60),
        (1.4, 4000, 12_000, 1.3e-6),
        (1, 0, 30_000, 0),
    ),
    "chirp": Curve(
        lambda t, a, start, sweep: a * sin(start * t + sweep * t**2),
        np.linspace(0, 60, 150),
        (320, 0.3, 2e-3),
        (200, 0.28, 2.1e-3),
        0.1,
    ),
}


def _gulf(p):
    t = np.arange(1, 21) / 100
    heights = 25 + (-50 * np.log(t)) ** (2 / 3)
    return exp(-(jnp.abs(heights - p[1]) ** p[2]) / p[0]) - t


def _biggs(p):
    t = np.arange(1, 14) / 10
    measured = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return p[2] * exp(-t * p[0]) - p[3] * exp(-t * p[1]) + p[5] * exp(-t * p[4]) - measured


def _watson(x):
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


def _brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - (len(x) + 1), jnp.prod(x) - 1)


_GRID = np.arange(1, 13) / 13


def _boundary_value(x):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + _GRID + 1) ** 3 / (2 * 13**2)


def _broyden_banded(x):
    behind = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    band = (behind >= -1) & (behind <= 5) & (behind != 0)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


def _chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, len(x) + 1)]
    return jnp.array(polynomials[1:]).mean(axis=1) - np.array(integrals)


def _cube(p):
    return jnp.array([10 * (p[1] - p[0] ** 3), 1 - p[0]])


def _sine_valley(p):
    return jnp.array([100 * (p[1] - sin(p[0])), p[0] / 2])


def _phase_retrieval(x):
    probes = np.random.default_rng(0).normal(size=(80, 10))
    return (probes @ x) ** 2 - (probes @ np.arange(1, 11)) ** 2


FUNCTIONS = {
    "gulf": Function(_gulf, (5, 2.5, 0.15), (50, 25, 1.5)),
    "biggs": Function(_biggs, (1, 2, 1, 1, 1.5, 1), (1, 10, 1, 5, 4, 3)),
    "watson": Function(_watson, np.zeros(6), (-0.016, 1.01, -0.23, 1.26, -1.51, 0.99)),
    "brown-almost-linear": Function(_brown_almost_linear, np.full(10, 0.5), np.ones(10)),
    "boundary-value": Function(_boundary_value, 10 * _GRID * (_GRID - 1), _GRID * (_GRID - 1)),
    "broyden-banded": Function(_broyden_banded, -np.ones(20), np.full(20, -0.55)),
    "chebyquad": Function(_chebyquad, np.arange(1, 9) / 9, np.arange(1, 9) / 9),
    "cube": Function(_cube, (-1.2, 1), (1, 1)),
    "sine-valley": Function(_sine_valley, (4.712, -1), (0, 0)),
    "phase-retrieval": Function(_phase_retrieval, np.full(10, 0.1), np.arange(1, 11)),
}
