"""Deblurring with isotropic total variation and no negative pixel, against Condat and Vu's method.

It rewrites its table in docs/benchmarks.md.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import graal_jax as gj
from benchmarks import report

SIDE, STRENGTH, NOISE, WIDTH = 128, 2e-3, 0.02, 1.5
DUAL_STEPSIZES, STEP_COUNTS, TURNS = np.geomspace(0.003, 1, 6), 50 * 1.15 ** np.arange(40), 7


def blurred(image):
    """A Gaussian blur, whose norm is 1."""
    frequencies = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
    response = np.exp(-2 * (np.pi * WIDTH * frequencies) ** 2)
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * response)


def observation():
    photograph = load_sample_image("china.jpg").mean(axis=2) / 255
    sharp = photograph[: 3 * SIDE, : 3 * SIDE].reshape(SIDE, 3, SIDE, 3).mean(axis=(1, 3))
    noise = NOISE * np.random.default_rng(0).normal(size=sharp.shape)
    return blurred(np.maximum(sharp - 0.15, 0)) + noise  # so that some pixels are black


def misfit(image, seen):
    return jnp.sum((blurred(image) - seen) ** 2) / 2


def slopes(image):
    return jnp.stack([jnp.roll(image, -1, axis) - image for axis in (0, 1)])


def value(image, seen):
    return misfit(image, seen) + STRENGTH * jnp.linalg.norm(slopes(image), axis=0).sum()


@jax.jit
def ours(seen):
    prox = gj.prox.non_negative() + gj.prox.group_lasso(STRENGTH, axis=0).of(slopes)
    return gj.minimize(misfit, seen, args=(seen,), prox=prox)


@jax.jit
def condat_vu(seen, dual_stepsize, steps):
    """The primal stepsize is the longest that the method's theorem allows."""
    stepsize = 0.99 / (0.5 + 8 * dual_stepsize)
    transposed = jax.linear_transpose(slopes, seen)

    def step(_, iterate):
        image, dual = iterate
        gradient = jax.grad(misfit)(image, seen) + transposed(dual)[0]
        new = jnp.maximum(image - stepsize * gradient, 0)
        dual += dual_stepsize * slopes(2 * new - image)
        return new, dual / jnp.maximum(jnp.linalg.norm(dual, axis=0) / STRENGTH, 1)

    return jax.lax.fori_loop(0, steps, step, (seen, jnp.zeros_like(slopes(seen))))[0]


def _tuned(seen, wanted):
    """The dual stepsize with which the fewest steps reach the `wanted` value, and their number."""
    for steps in STEP_COUNTS.astype(int):
        for stepsize in DUAL_STEPSIZES:
            if _exact_value(condat_vu(seen, stepsize, steps), seen) <= wanted:
                return stepsize, steps
    raise RuntimeError("Condat and Vu's method has not reached our value.")


def _exact_value(image, seen):
    with jax.enable_x64(True):
        return float(value(np.asarray(image, float), np.asarray(seen, float)))


def _milliseconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return 1e3 * (time.perf_counter() - began)


def raced():
    seen = observation()
    result = ours(seen)
    assert result.converged
    stepsize, steps = _tuned(seen, _exact_value(result.params, seen))
    calls = lambda: ours(seen), lambda: condat_vu(seen, stepsize, steps)
    mine, theirs = np.median([list(map(_milliseconds, calls)) for _ in range(TURNS)], axis=0)
    header = "problem", "ours, ms", "evaluations", "Condat-Vu, ms", "steps", "its time over ours"
    figures = f"{mine:,.0f}", result.num_evals, f"{theirs:,.0f}", steps, f"{theirs / mine:.2f}"
    return report.table(header, [[f"deblurring, {SIDE} x {SIDE}", *figures]])


if __name__ == "__main__":
    report.publish("deblurring", raced())
