"""Columns of data in the units that people have them in."""

import numpy as np

DAY = 86_400
YEAR = 365 * DAY

RAW = {
    "years": lambda rng, n: rng.integers(1990, 2025, n).astype(float),
    "latitudes": lambda rng, n: rng.normal(48.85, 0.03, n),
    "prices": lambda rng, n: 3e5 * rng.lognormal(0, 0.3, n),
    "pressures": lambda rng, n: rng.normal(101_325, 800, n),
    "revenue": lambda rng, n: 1e7 * rng.lognormal(0, 0.5, n),
    "date ordinals": lambda rng, n: 738_000.0 + rng.integers(0, 730, n),
    "unix seconds": lambda rng, n: 1.7e9 + rng.integers(0, YEAR, n),
    "unix milliseconds": lambda rng, n: 1.7e12 + rng.integers(0, 1000 * YEAR, n),
    "concentrations": lambda rng, n: 1e-6 * rng.lognormal(0, 0.5, n),
}


def flag(rng, rows):
    return rng.permutation(np.arange(rows) < rng.uniform(0.2, 0.5) * rows).astype(float)


def one_hot(rng, rows, levels):
    """Every level occurs."""
    shares = rng.dirichlet(np.full(levels, 5.0))
    labels = np.r_[np.arange(levels), rng.choice(levels, rows - levels, p=shares)]
    return np.eye(levels)[rng.permutation(labels)]


def units(rng, count):
    decades = rng.choice([1, 3, 6, 9])
    return 10 ** rng.uniform(-decades, decades, count)


def well_scaled(rng, rows, count):
    return rng.normal(size=(rows, count))


def in_units(rng, rows, count):
    kinds = rng.normal, rng.uniform, rng.exponential, lambda size: rng.normal(3, 1, size)
    plain = [kinds[kind](size=rows) for kind in rng.integers(len(kinds), size=count)]
    return np.column_stack(plain) * units(rng, count)


def with_offsets(rng, rows, count):
    """Up to three of the raw columns, among others in any unit."""
    table = in_units(rng, rows, count)
    for column in rng.choice(count, rng.integers(1, min(count, 3) + 1), replace=False):
        table[:, column] = RAW[rng.choice(list(RAW))](rng, rows)
    return table


def correlated(rng, rows, count):
    """Correlations from 0.7 to 0.999, through a few shared factors."""
    loadings = rng.normal(size=(rng.integers(1, 4), count))
    shared = rng.normal(size=(rows, len(loadings))) @ (loadings / np.linalg.norm(loadings, axis=0))
    own = 10 ** rng.uniform(-1.5, -0.2) * rng.normal(size=(rows, count))
    return (shared + own + rng.choice([0, 5], count)) * units(rng, count)


def with_dummies(rng, rows, count):
    """Half the time no level is dropped, so with an intercept the Hessian is singular."""
    if count < 3:
        return np.column_stack([flag(rng, rows), in_units(rng, rows, count)])[:, :count]
    kept = rng.integers(2, min(count - 1, 8) + 1)
    dummies = one_hot(rng, rows, kept + rng.integers(2))[:, :kept]
    others = (in_units, with_offsets)[rng.integers(2)](rng, rows, count - kept)
    return np.column_stack([others, dummies])


def mixed(rng, rows, count):
    kinds = in_units, with_offsets, correlated, with_dummies
    return kinds[rng.integers(len(kinds))](rng, rows, count)


def with_timestamps(rng, rows, count):
    """Unix seconds or milliseconds, within a day, a month or a year."""
    table = in_units(rng, rows, count)
    ticks, span = rng.choice([1, 1000]), rng.choice([DAY, 30 * DAY, YEAR])
    table[:, 0] = 1.7e9 * ticks + rng.integers(0, span * ticks, rows)
    return table


def with_a_squared_year(rng, rows, count):
    """With an intercept, the valley is some 60 roundings of float32 wide."""
    table = in_units(rng, rows, count)
    table[:, 0] = RAW["years"](rng, rows)
    table[:, 1] = table[:, 0] ** 2
    return table


def uncentred(rng, rows, count):
    """Every column lies 10 to 1,000 of its standard deviations from 0."""
    table = rng.normal(size=(rows, count)) + rng.uniform(0, 1) * rng.normal(size=(rows, 1))
    return (table + 10 ** rng.uniform(1, 3)) * units(rng, count)


def in_one_unit(rng, rows, count):
    """Correlated, and up to 100 of that unit from 0."""
    table = rng.normal(size=(rows, count)) + rng.uniform(0, 1) * rng.normal(size=(rows, 1))
    offsets = rng.choice([0, 3, 100]) * rng.random(count)
    return (table * rng.uniform(0.5, 2, count) + offsets) * 10 ** rng.uniform(-6, 6)


def decades_apart(rng, rows, count):
    return rng.normal(size=(rows, count)) * 10 ** (rng.uniform(-1, 1, count) * rng.integers(1, 4))
