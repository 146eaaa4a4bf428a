"""Convex families with other losses and structures. Do not tune on them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, xlogy

import graal_jax as gj
from benchmarks.robustness import columns, losses, regressions
from benchmarks.robustness.losses import Loss
from benchmarks.robustness.regressions import Model, family


def _positive_amounts(rng, z, width):
    return rng.gamma(3, np.exp(np.clip(z, -15, 15)) / 3)


def _negative_binomial(z, y, width):
    return xlogy(y, y) - y * z + (y + 2) * (jnp.logaddexp(z, np.log(2)) - jnp.log(y + 2))


GAMMA = Loss(
    lambda z, y, width: y * jnp.exp(-z) + z - jnp.log(y) - 1, _positive_amounts, level=(-3, 8)
)
TWEEDIE = Loss(
    lambda z, y, width: 2 * (y * jnp.exp(-z / 2) + jnp.exp(z / 2)) - 4 * jnp.sqrt(y),
    lambda rng, z, width: _positive_amounts(rng, z, width) * rng.poisson(1, z.shape),
    level=(0, 6),
)
NEGATIVE_BINOMIAL = Loss(
    _negative_binomial,
    lambda rng, z, width: rng.poisson(_positive_amounts(rng, np.minimum(z, 7), width)) * 1.0,
    level=(0, 3),
)
PROBIT = Loss(lambda z, y, width: -log_ndtr((2 * y - 1) * z), losses.coin_flips)
SQUARED_HINGE = Loss(lambda z, y, width: jax.nn.relu(1 - (2 * y - 1) * z) ** 2, losses.coin_flips)
EXPECTILE = Loss(
    lambda z, y, width: jnp.where(y > z, 0.9, 0.1) * (z - y) ** 2,
    losses.gaussian_noise,
    has_unit=True,
)
PSEUDO_HUBER = Loss(
    lambda z, y, width: width**2 * (jnp.sqrt(1 + ((z - y) / width) ** 2) - 1),
    losses.heavy_noise,
    has_unit=True,
)


def _filled(rng, leading, count):
    """The first `count` of these columns, and then unrelated ones."""
    others = columns.in_units(rng, len(leading[0]), count)
    return np.column_stack([*leading, others])[:, :count]


def _polynomials(rng, rows, count):
    low, high = [(18, 80), (0, 5000), (270, 310), (0, 1e-3)][rng.integers(4)]
    x, other = rng.uniform(low, high, rows), rng.lognormal(rng.uniform(-5, 10), 0.5, rows)
    return _filled(rng, [x, x**2, other, x * other, *([x**3] if low < 100 else [])], count)


def _time_series(rng, rows, count):
    walk = np.cumsum(rng.normal(size=rows + 6)) + rng.choice([0, 100, 2000])
    lags = [walk[lag : lag + rows] for lag in range(rng.integers(2, 7))]
    months = np.arange(rows)
    season = np.sin(np.pi * months / 6), np.cos(np.pi * months / 6)
    return _filled(rng, [2000 + months / 12, *(columns.units(rng, 1) * lags), *season], count)


def _splines(rng, rows, count):
    x = rng.gamma(4, columns.units(rng, 1), rows)
    knots = np.quantile(x, np.linspace(0, 0.85, min(count, 12)))
    return _filled(rng, [np.maximum(x - knot, 0) for knot in knots], count)


def _totals_and_counts(rng, rows, count):
    """Whole numbers, so that a total is exactly the sum of its parts in any dtype."""
    parts = rng.poisson(10 ** rng.uniform(0, 5, 2) * rng.lognormal(0, 0.5, (rows, 2))) * 1.0
    rare = [columns.flag(rng, rows) * rng.lognormal(8, 1, rows) for _ in range(2)]
    return _filled(rng, [*parts.T, parts.sum(axis=1), *rare], count)


def _any_table(rng, rows, count):
    kinds = _polynomials, _time_series, _splines, _totals_and_counts
    return kinds[rng.integers(len(kinds))](rng, rows, count)


def _from_small_noise(rng, drawn, dtype):
    sizes = np.abs(drawn.problem.features).max(axis=0) * np.sqrt(len(drawn.truth))
    return drawn.unit * rng.normal(size=len(sizes)) / sizes


def _joined(tree):
    return jnp.concatenate([tree["first"], tree["rest"], tree["bias"][None]])


def _split(w):
    return {"first": w[:2], "rest": w[2:-1], "bias": np.asarray(w[-1])}


@functools.cache
def _summed_over_tree(objective):
    return lambda tree, X, *rest: len(X) * objective(_joined(tree), X, *rest)


def _as_tree(case, problem):
    """Parameters in a dict, and a sum over the rows in place of the mean."""
    bounds = (_split(bound.astype(case.dtype)) for bound in (problem.lower, problem.upper))
    return case._replace(
        fun=_summed_over_tree(case.fun),
        x0=_split(case.x0),
        prox=None if case.prox is None else gj.prox.box(*bounds),
        judge=lambda tree: case.judge(np.hstack([tree["first"], tree["rest"], tree["bias"]])),
        solution=_split(case.solution),
    )


FREE = [
    Model(GAMMA, 120, 3),
    Model(PROBIT, 250, 7),
    Model(PSEUDO_HUBER, 90, 9),
    Model(NEGATIVE_BINOMIAL, 200, 14, "ridge"),
]
WITH_PROX = [
    Model(EXPECTILE, 80, 7, "bounds"),
    Model(SQUARED_HINGE, 150, 20, "l1"),
    Model(TWEEDIE, 200, 9, "elastic net"),
]
TREES = [Model(EXPECTILE, 60, 6, pose=_as_tree), Model(GAMMA, 150, 11, "bounds", pose=_as_tree)]
WIDE = [Model(SQUARED_HINGE, 300, 1000, "ridge"), Model(PSEUDO_HUBER, 400, 150, "elastic net")]
SMALL = FREE + WITH_PROX

FAMILIES = {
    "polynomials": family(SMALL, _polynomials, 252),
    "time-series": family(SMALL, _time_series, 252),
    "splines": family(SMALL, _splines, 252),
    "totals": family(SMALL, _totals_and_counts, 252),
    "trees": family(TREES, _any_table, 200),
    "random-starts": family(SMALL, _any_table, 175, _from_small_noise),
    "refits": family(SMALL, _any_table, 175, regressions.from_neighbour),
    "repeats": regressions.from_own_answer(family(SMALL, _any_table, 140)),
    "wide": family(WIDE, _any_table, 10),
}
