"""The best point of a solve, and the rounding of the values by which it is chosen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import progress, tree
from graal_jax.numerics.progress import Contrast
from graal_jax.numerics.tree import Tree

_NOISE_MARGIN = 2.0


class Point(NamedTuple):
    """An evaluation, as the drivers judge it."""

    params: Tree
    value: Array
    merit: Array  # the value, plus the weight decay of a chain
    grad_norm: Array
    aux: Any
    gradient: Tree  # as it reaches the method
    face_slope: Tree | None = None  # these four only with a prox
    curvature: Array | None = None
    stepsize: Array | None = None  # that with which the residual was measured
    penalty: Array | None = None

    @property
    def slope(self) -> Tree:
        """The gradient of the merit in the directions that are free."""
        return tree.widen(self.gradient) if self.face_slope is None else self.face_slope

    @property
    def is_flat(self) -> Array:
        return (self.grad_norm if self.face_slope is None else tree.peak(self.face_slope)) == 0

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.merit) & jnp.isfinite(self.grad_norm)


class Levels(NamedTuple):
    """What is known of the merit's size."""

    first: Array
    mark: Array  # at its last clear fall
    noise: Array  # the largest error seen, beyond the rounding of the number itself


class Move(NamedTuple):
    """From the best point to a new one."""

    s: Tree
    y: Tree  # the change of slope
    step: Contrast
    smooth: Contrast  # without the penalty, whose kinks would look like noise or walls


def compare(
    best: Point, new: Point, levels: Levels, reach: Tree, epsilon: float
) -> tuple[Move, Levels]:
    s, y = tree.sub(*tree.widen((new.params, best.params))), tree.sub(new.slope, best.slope)
    rounding = progress.value_rounding(best.merit, epsilon)
    step = progress.contrast(s, best.slope, new.slope, new.merit - best.merit, rounding)
    move = Move(s, y, step, _smooth_part(step, s, best, new))
    shown = _noise_shown(move, best, reach, epsilon).astype(levels.noise.dtype)
    noise = jnp.maximum(levels.noise, jnp.where(new.finite, shown, 0))
    blur = step.blur + noise.astype(step.blur.dtype)
    move = move._replace(step=step._replace(blur=blur), smooth=move.smooth._replace(blur=blur))
    return move, levels._replace(noise=noise)


def _smooth_part(step: Contrast, s: Tree, best: Point, new: Point) -> Contrast:
    if best.penalty is None or new.penalty is None:
        return step
    before, after = tree.widen((best.gradient, new.gradient))
    change = (new.merit - new.penalty) - (best.merit - best.penalty)
    return progress.contrast(s, before, after, change, step.blur)


def _noise_shown(move: Move, best: Point, reach: Tree, epsilon: float) -> Array:
    """A change of value that the slopes cannot explain, over a step too short to cross a hill."""

    def is_short() -> Array:
        weights = tree.add(*tree.magnitudes((move.y, best.slope)))
        length, extent = tree.dot(weights, tree.magnitudes(move.s)), tree.dot(weights, reach)
        return (length <= epsilon ** (1 / 3) * extent) & jnp.isfinite(extent)

    surprise = jnp.abs(move.smooth.surprise)
    unexplained = surprise > jnp.abs(move.step.descent) + jnp.abs(move.smooth.rise)
    shown = tree.branch(unexplained, is_short, lambda: unexplained, reach)
    return jnp.where(shown, _NOISE_MARGIN * surprise, 0)


def is_no_worse(new: Point, move: Move, levels: Levels) -> Array:
    """Measured from the mark too, so that a chain of ties cannot creep upwards."""
    above_mark = (new.merit - levels.mark).astype(move.step.blur.dtype)
    return new.finite & ~move.step.clearly_higher & (above_mark <= move.step.blur)


def has_fallen(new: Point, move: Move, levels: Levels) -> Array:
    below_mark = (levels.mark - new.merit).astype(move.step.blur.dtype)
    return new.finite & (below_mark > move.step.blur)


def after_fall(levels: Levels, merit: Array) -> Levels:
    return levels._replace(mark=merit, noise=progress.faded_noise(levels.noise, levels.mark, merit))
