"""Sums of one-dimensional bowls, started high up an exponential wall. The least value is 1."""

import jax.numpy as jnp
import numpy as np

from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, precision, rounded

UNKNOWNS = 4
BOWLS = [
    lambda z: jnp.exp(z) - z - 1,
    lambda z: jnp.cosh(z) - 1,
    lambda z: jnp.sqrt(1 + z**2) - 1,
    lambda z: z**2 / 2,
    lambda z: z**4 + z**2,
]


def objective(x, matrix, centre, bowls):
    z = matrix @ (x - centre)
    return 1 + sum(bowl(jnp.where(bowls == k, z, 0)).sum() for k, bowl in enumerate(BOWLS))


def _draw(_, rng, dtype):
    matrix, centre = np.eye(UNKNOWNS), 3 * rng.normal(size=UNKNOWNS)
    bowls, heights = rng.integers(len(BOWLS), size=UNKNOWNS), rng.uniform(-40, 40, UNKNOWNS)
    kind = rng.choice(["apart", "one wall", "coupled", "from zeros"])
    if kind == "one wall":
        bowls[:], heights = 0, np.array([rng.uniform(20, 80), 5, -20, rng.choice([3, -500])])
    elif kind == "coupled":
        matrix = 2 * matrix + rng.normal(size=matrix.shape)
    elif kind == "from zeros":
        centre = -heights
    x0 = (centre + np.linalg.solve(matrix, heights)).astype(dtype)
    args = matrix.astype(dtype), centre.astype(dtype), bowls.astype(np.int32)

    def judge(params):
        exact = rounded(matrix, dtype), rounded(centre, dtype), bowls
        with precision("float64"):
            value, first = (float(objective(np.asarray(x, float), *exact)) for x in (params, x0))
        excess = (value - 1) / TOLERANCE
        return Verdict(excess <= 1, not value <= first * (1 + TOLERANCE), excess)

    return Case(objective, x0, args, None, judge, dtype, centre)


FAMILY = Family(_draw, ("walls",), 200)
