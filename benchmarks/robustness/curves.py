"""Curve fits that the solver may be tuned on. The data are synthetic, in the units of the field.

The first models have the forms of NIST's reference problems for nonlinear regression.
"""

import numpy as np
from jax.numpy import cos, exp, log, pi, sin

from benchmarks.robustness.fits import Curve

GAS_CONSTANT = 8.314


def _peak(t, height, centre, width):
    return height * exp(-(((t - centre) / width) ** 2))


CURVES = {
    "misra": Curve(
        lambda t, a, b: a * (1 - exp(-b * t)),
        np.linspace(75, 760, 14),
        (240, 5.5e-4),
        (500, 1e-4),
        0.005,
    ),
    "box-bod": Curve(
        lambda t, a, b: a * (1 - exp(-b * t)), np.linspace(1, 10, 8), (210, 0.55), (100, 1), 0.1
    ),
    "chwirut": Curve(
        lambda t, a, b, c: exp(-a * t) / (b + c * t),
        np.linspace(0.5, 6, 54),
        (0.17, 5e-3, 0.012),
        (0.1, 0.01, 0.02),
    ),
    "gauss-peaks": Curve(
        lambda t, a, k, *peaks: a * exp(-k * t) + _peak(t, *peaks[:3]) + _peak(t, *peaks[3:]),
        np.arange(1.0, 251),
        (99, 0.0105, 100, 67, 23, 72, 179, 18),
        (90, 0.008, 80, 60, 18, 60, 170, 25),
    ),
    "eckerle": Curve(
        lambda t, area, width, centre: area / width * exp(-(((t - centre) / width) ** 2) / 2),
        np.linspace(400, 500, 35),
        (1.55, 4.1, 451.5),
        (1, 10, 460),
    ),
    "kirby": Curve(
        lambda t, a, b, c, d, e: (a + b * t + c * t**2) / (1 + d * t + e * t**2),
        np.linspace(10, 370, 100),
        (1.7, -0.14, 2.6e-3, -1.7e-3, 2.2e-5),
        (2, -0.1, 3e-3, -1e-3, 1e-5),
        0.005,
    ),
    "thermistor": Curve(
        lambda t, a, b, c: a * exp(b / (t + c)),
        np.arange(50.0, 130, 5),
        (5.6e-3, 6180, 345),
        (0.02, 4000, 250),
        0.001,
    ),
    "power-law": Curve(lambda t, a, b: a * t**b, np.geomspace(20, 5e5, 40), (0.02, 0.75), (1, 0.5)),
    "logistic-growth": Curve(
        lambda t, top, rate, middle: top / (1 + exp(-rate * (t - middle))),
        np.arange(1900.0, 2021, 5),
        (3.3e8, 0.04, 1965),
        (2.5e8, 0.1, 1950),
    ),
    "michaelis-menten": Curve(
        lambda t, top, half: top * t / (half + t),
        np.geomspace(1e-6, 1e-3, 16),
        (2e-8, 6e-5),
        (1e-8, 2e-4),
    ),
    "hill": Curve(
        lambda t, low, high, half, n: low + (high - low) / (1 + (half / t) ** n),
        np.geomspace(1e-9, 1e-5, 24),
        (200, 4500, 8e-8, 1.4),
        (0, 4000, 2e-7, 1),
    ),
    "arrhenius": Curve(
        lambda t, factor, energy: factor * exp(-energy / (GAS_CONSTANT * t)),
        np.linspace(300, 400, 15),
        (2e7, 5.2e4),
        (1e7, 4.5e4),
    ),
    "damped-sine": Curve(
        lambda t, a, decay, hertz, phase: a * exp(-t / decay) * sin(2 * pi * hertz * t + phase),
        np.linspace(0, 0.01, 120),
        (0.05, 4e-3, 440, 0.6),
        (0.03, 3e-3, 420, 0),
    ),
    "two-exponentials": Curve(
        lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t),
        np.geomspace(10, 20_000, 40),
        (800, 5e-3, 150, 2e-4),
        (500, 1e-2, 300, 1e-3),
        0.01,
    ),
    "cooling": Curve(
        lambda t, room, excess, time: room + excess * exp(-t / time),
        np.linspace(0, 3600, 30),
        (294, 70, 900),
        (273, 100, 300),
    ),
    "lorentzian": Curve(
        lambda t, floor, height, centre, width: floor + height / (1 + ((t - centre) / width) ** 2),
        np.linspace(1500, 1700, 100),
        (1200, 9000, 1583, 8),
        (1000, 5000, 1590, 15),
    ),
    "seasons": Curve(
        lambda t, mean, a, period, peak: mean + a * cos(2 * pi * (t - peak) / period),
        np.arange(0.0, 1100, 10),
        (284, 9, 365.25, 200),
        (280, 5, 350, 180),
        0.2,
    ),
    "antoine": Curve(
        lambda t, a, b, c: a - b / (t + c),
        np.linspace(280, 420, 25),
        (10.2, 1730, -39.7),
        (8, 1000, 0),
        0.002,
    ),
    "weibull": Curve(
        lambda t, life, shape: 1 - exp(-((t / life) ** shape)),
        np.linspace(500, 30_000, 30),
        (12_000, 2.2),
        (5000, 1),
    ),
    "diode": Curve(
        lambda t, slope, leak, ohms: slope * log(t / leak + 1) + ohms * t,
        np.geomspace(1e-6, 0.1, 30),
        (0.045, 2e-9, 0.8),
        (0.026, 1e-10, 0),
        0.005,
    ),
    "scaling-law": Curve(
        lambda t, floor, a, power: floor + a * t**-power,
        np.geomspace(1e6, 1e10, 20),
        (1.7, 400, 0.34),
        (1, 100, 0.25),
        0.01,
    ),
    "gompertz": Curve(
        lambda t, top, delay, rate: top * exp(-delay * exp(-rate * t)),
        np.arange(0.0, 120, 3),
        (85_000, 9, 0.06),
        (60_000, 5, 0.1),
    ),
}
