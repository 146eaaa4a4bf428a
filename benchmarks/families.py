"""Random convex problems with known minimisers, for the robustness figures and their test.

Each is scale * mean(phi(z + b) - phi'(b) z) + shift with z = A (x - x*), which is least at x*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj

ROWS, UNKNOWNS = 24, 8
BUDGET = 10_000
SHAPES = {
    "quadratic": lambda z: z**2 / 2,
    "quartic": lambda z: z**4 / 4,
    "logistic": jax.nn.softplus,
    "huber": lambda z: jnp.where(jnp.abs(z) <= 1, z**2 / 2, jnp.abs(z) - 0.5),
    "hyperbola": lambda z: jnp.sqrt(1 + z**2),
    "exponential": jnp.exp,
    "cosh": jnp.cosh,
    "barrier": lambda z: -jnp.log(2 + z),
}
# A case is solved at this gap, as a share of the first gap or, from a steep start, of the scale.
ACCURACY = {np.float32: 1e-4, np.float64: 1e-9}


class Draw(NamedTuple):
    shape: np.ndarray
    matrix: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    solution: np.ndarray
    scale: np.ndarray
    shift: np.ndarray


class Outcome(NamedTuple):
    finite: bool
    converged: bool
    solved: bool
    num_evals: int


def _phi(shape, z):
    return jax.lax.switch(shape, list(SHAPES.values()), z)


def objective(x, case):
    z = case.matrix @ (x - case.solution)
    return case.scale * jnp.mean(_phi(case.shape, z + case.offsets) - case.slopes * z) + case.shift


@jax.jit
def _slopes(shape, offsets):
    return jax.grad(lambda z: jnp.sum(_phi(shape, z)))(offsets)


@jax.jit
def _unscaled_gap(x, case):
    plain = case._replace(scale=1.0, shift=0.0)
    return objective(x, plain) - objective(case.solution, plain)


def draw(seed, dtype):
    """A start and a problem: scale 1e-8 to 1e8, condition up to 1e6, distance up to 1e4."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(len(SHAPES))
    name = list(SHAPES)[shape]
    spectrum = np.logspace(-rng.uniform(0, 3), 0, UNKNOWNS)
    rotation = np.linalg.qr(rng.normal(size=(UNKNOWNS, UNKNOWNS)))[0]
    matrix = [
        np.tile(np.diag(spectrum), (ROWS // UNKNOWNS, 1)),  # separable
        rng.normal(size=(ROWS, UNKNOWNS)) * spectrum,  # badly scaled features
        rng.normal(size=(ROWS, UNKNOWNS)) * spectrum @ rotation,  # correlated features
    ][rng.integers(3)]
    offsets = rng.uniform(-1, 1, ROWS) * (rng.random() < 0.7)
    solution = rng.normal(size=UNKNOWNS) * rng.choice([0, 1, 1, 100])
    away = rng.normal(size=UNKNOWNS) * 10 ** rng.uniform(-1, 4)
    z = matrix @ away
    # As far as the objective stays finite, in float32 too.
    room = {"exponential": 40 / max(z.max(), 1e-9), "cosh": 40 / np.abs(z).max()}
    room["barrier"] = 0.99 / max(-z.min(), 1e-9)
    start = solution + away * min(1, room.get(name, 1))
    scale = 10 ** rng.uniform(-8, 8)
    shift = scale * rng.choice([0, 0, -1, 1e3, -1e6])
    with jax.enable_x64(True):
        slopes = np.asarray(_slopes(shape, offsets.astype(dtype).astype(float)))
    numbers = matrix, offsets, slopes, solution, scale, shift
    return start.astype(dtype), Draw(np.int32(shape), *(np.asarray(a, dtype) for a in numbers))


def relative_gap(x, start, case):
    """Measured in float64, whatever the dtype of the solve."""
    with jax.enable_x64(True):
        exact = Draw(case.shape, *(np.asarray(a, float) for a in case[1:]))
        gap, first = (float(_unscaled_gap(np.asarray(a, float), exact)) for a in (x, start))
    return gap / min(first, 1)


def attempt(method, seed, dtype):
    start, case = draw(seed, dtype)
    with jax.enable_x64(dtype is np.float64):
        result = gj.minimize(objective, start, args=(case,), method=method, max_evals=BUDGET)
        converged = bool(result.converged)
    return Outcome(
        finite=bool(np.isfinite(result.params).all() and np.isfinite(result.value)),
        converged=converged,
        solved=relative_gap(result.params, start, case) <= ACCURACY[dtype],
        num_evals=int(result.num_evals),
    )
