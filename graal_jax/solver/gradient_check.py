"""Whether a gradient that the user supplies agrees with the values.

A solve takes a change of value that the slopes do not explain for noise, so it can accept the
zero of a wrong gradient. This check walks a short line from the answer, in stretches of unequal
length, and notes that model error on each. A wrong gradient makes it proportional to the length,
with a factor that drifts evenly along the line. Noise and kinks ignore the length, and the error of
the trapezoid rule goes with its cube. So only errors that fit the first pattern closely convict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.shared.best import Secant, measure_secant, value_rounding
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible

_PLACES = np.array([0, 0.093, 0.407, 0.534, 0.889, 1])
_STRETCHES = len(_PLACES) - 1
_CLOSE_FIT = 30.0  # noise fits this well about once in its cube
_MOST_LINES, _MOST_RESIZINGS = 3, 4
MOST_EVALS = _MOST_LINES * len(_PLACES) + _MOST_RESIZINGS

_GRADIENT_ROUNDINGS = 100  # of the point: what a right gradient's own arithmetic may amount to
_NEGLIGIBLE_SHARE, _SMALL_SHARE = 1e-7, 1e-3
_FARTHEST = 0.5  # as a share of a variable's size, or of 1 if that is more


class Line(NamedTuple):
    """Where the check looks."""

    start: Tree
    direction: Tree  # each variable moves by about its own size
    typical_size: Array
    unfinished: Array  # whether the solve only ran out of evaluations


class Check(NamedTuple):
    active: Array
    disagrees: Array
    evals: Array
    length: Array  # of the line, in units of its direction
    place: Array  # the next to evaluate
    last: Evaluation
    level: Array  # the size of the value at the start
    errors: Array
    allowed: Array  # the error on the first stretch that would not matter
    effect: Array  # the change of value that the slopes imply there, were the point off by its size
    lines: Array  # finished so far
    shortest: Array  # the least length among those
    least_rate: Array  # their least error for a unit of length
    resizings: Array


def line_from(point: Tree, sizes: Tree, prox: Prox | None, unfinished: Array) -> Line:
    """In a fixed random direction, so that an error in any entry shows."""
    epsilon, start = tree.epsilon(point), tree.widen(point)
    sizes, typical = _with_guesses(sizes, epsilon)
    direction = tree.times(sizes, _random_like(start))
    if prox is not None:
        length = _first_length(epsilon)
        step = _feasible_step(prox, start, tree.scale(length, direction))
        direction = tree.scale(1 / length, step)
    return Line(point, direction, typical, unfinished)


def opened(line: Line, value: Array, due: Array) -> Check:
    """`value` has the objective's dtype."""
    zero, count = tree.scalar(0, (line.start, value)), jnp.int32(0)
    return Check(
        active=due,
        disagrees=jnp.asarray(False),
        evals=count,
        length=zero + _first_length(tree.epsilon((line.start, value))),
        place=count,
        last=Evaluation(line.start, tree.zeros_like(line.start), jnp.zeros_like(value)),
        level=zero,
        errors=jnp.zeros(_STRETCHES, zero.dtype),
        allowed=zero,
        effect=zero,
        lines=count,
        shortest=zero + jnp.inf,
        least_rate=zero + jnp.inf,
        resizings=count,
    )


def next_point(check: Check, line: Line, prox: Prox | None) -> Tree:
    start = tree.widen(line.start)
    share = jnp.asarray(_PLACES, check.length.dtype)[check.place]

    def move(x: Array, direction: Array) -> Array:
        most = tree.divide(_FARTHEST * jnp.maximum(jnp.abs(x), 1), jnp.abs(direction))
        return x + (share * jnp.minimum(check.length, most)).astype(x.dtype) * direction

    point = jax.tree.map(move, start, line.direction)
    return tree.cast_like(feasible(prox, point), line.start)


def advance(check: Check, line: Line, new: Evaluation, tol: ArrayLike | None) -> Check:
    """Take in the evaluation of `next_point`. A right gradient is mostly cleared by the second."""
    epsilon = tree.epsilon((new.point, new.loss))
    step = _stretch(check, new, epsilon)
    first, last = check.place == 1, check.place == _STRETCHES
    allowed, effect = control.select(
        first, _allowance(check, line, step, tol, epsilon), (check.allowed, check.effect)
    )
    # Values that do not move at all may only be coarse.
    error = jnp.where(step.change == 0, jnp.nan, step.model_error)
    errors = jnp.where(jnp.arange(_STRETCHES) == check.place - 1, error, check.errors)

    resize = jnp.where(first & (check.resizings < _MOST_RESIZINGS), _resizing(step), 0)
    agrees_at_once = first & (resize == 0) & (jnp.abs(step.model_error) <= allowed)

    pattern, scatter = _fit(errors)
    doubt = _CLOSE_FIT * (scatter + epsilon * jnp.abs(new.loss))
    pattern_stands_out = (pattern > doubt) & (pattern > allowed)
    disagrees = last & pattern_stands_out & ~_is_a_ripple(check, pattern)
    an_error_would_have_shown = last & (doubt <= epsilon ** (1 / 3) * effect)
    cleared = agrees_at_once | an_error_would_have_shown

    power = 2 * resize + jnp.where(last, _retry(check, scatter, new.loss), 0)
    lines, rate = check.lines + last, tree.norm(errors) / check.length
    return Check(
        active=~cleared & ~disagrees & (lines < _MOST_LINES),
        disagrees=disagrees,
        evals=check.evals + 1,
        length=check.length * epsilon ** (-power.astype(check.length.dtype) / 8),
        place=jnp.where(last, 0, check.place + (resize == 0)),
        last=control.select(resize == 0, new, check.last),
        level=jnp.where(check.place == 0, jnp.abs(new.loss), check.level),
        errors=errors,
        allowed=allowed,
        effect=effect,
        lines=lines,
        shortest=jnp.where(last, jnp.minimum(check.shortest, check.length), check.shortest),
        least_rate=jnp.where(last, jnp.fmin(check.least_rate, rate), check.least_rate),
        resizings=check.resizings + (resize != 0),
    )


def _first_length(epsilon: float) -> float:
    """About where the rounding of the values and the error of the trapezoid rule are level."""
    return min(10 * epsilon ** (1 / 3), 0.1)


def _with_guesses(sizes: Tree, epsilon: float) -> tuple[Tree, Array]:
    """A wrong entry may have kept its variable at 0. It gets the others' geometric mean, or 1."""
    least = epsilon * tree.peak(sizes)
    known = jax.tree.map(lambda size: jnp.where(size > least, size, 0), sizes)
    logarithms = jax.tree.map(lambda size: jnp.log(jnp.where(size > 0, size, 1)), known)
    typical = jnp.exp(tree.divide(tree.total(logarithms), tree.count_nonzero(known)))
    guessed = jax.tree.map(
        lambda size: jnp.where(size > 0, size, typical.astype(size.dtype)), known
    )
    return guessed, typical


def _random_like(point: Tree) -> Tree:
    """Entries between 1/2 and 1 in size, so that none is left out."""
    leaves, structure = jax.tree.flatten(point)

    def draw(seed: int, leaf: Array) -> Array:
        shape = (1 + jnp.iscomplexobj(leaf), *leaf.shape)
        parts = jax.random.uniform(jax.random.key(seed), shape, leaf.real.dtype, -0.5, 0.5)
        parts += jnp.copysign(0.5, parts)
        return jax.lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts[0]

    return jax.tree.unflatten(structure, [draw(*pair) for pair in enumerate(leaves)])


def _feasible_step(prox: Prox, start: Tree, step: Tree) -> Tree:
    """An entry that a constraint stops goes the other way: a wrong gradient may have pinned it."""

    x, step = vectors(start, step)

    def projected(step: Vector) -> Vector:
        return Vector(prox((x + step).tree, tree.scalar(0, x))) - x

    def freer(ahead: Array, back: Array) -> Array:
        return jnp.where(2 * jnp.abs(ahead) >= jnp.abs(back), ahead, back)

    return projected(jax.tree.map(freer, projected(step), projected(-step))).tree


def _stretch(check: Check, new: Evaluation, epsilon: float) -> Secant:
    old, new = tree.widen((check.last, new))
    s, y = tree.sub(new.point, old.point), tree.sub(new.gradient, old.gradient)
    noise = value_rounding(old.loss, epsilon)
    step = measure_secant(old.gradient, s, y, new.loss - old.loss, noise)
    return jax.tree.map(lambda number: number.astype(check.length.dtype), step)


def _resizing(step: Secant) -> Array:
    """-1 if the first stretch left the domain, 1 if rounding hides all that it did, or else 0."""
    seen = jnp.abs(step.change) + jnp.abs(step.descent) + jnp.abs(step.curvature)
    hidden = (seen <= 8 * step.noise) | (step.change == 0)
    return jnp.where(jnp.isfinite(seen), hidden.astype(jnp.int32), -1)


def _is_a_ripple(check: Check, pattern: Array) -> Array:
    """Seen from near enough, noise has slopes. Unlike a wrong gradient, it spares longer lines."""
    rate = pattern / check.length
    return (check.length < check.shortest) & (rate > _CLOSE_FIT * check.least_rate)


def _retry(check: Check, scatter: Array, value: Array) -> Array:
    """A line that showed nothing is tried longer, against noise, and then shorter, against bends.

    Scatter on the scale of the value itself is no noise.
    """
    bent = (scatter > _SMALL_SHARE * check.level) | ~jnp.isfinite(value)
    return jnp.where((check.lines == 0) & ~bent, 1, -2)


def _allowance(
    check: Check, line: Line, step: Secant, tol: ArrayLike | None, epsilon: float
) -> tuple[Array, Array]:
    """The error on the first stretch that an adequate gradient may cause, and the effect.

    An error that shifts the minimiser by a share of its size causes that share of the effect. A
    steep direction inflates the effect and hides the shallow ones, so the value bounds it too.
    """
    length = float(_PLACES[1]) * check.length
    effect = jnp.abs(step.curvature) / length
    precise = _NEGLIGIBLE_SHARE * jnp.minimum(effect, length * check.level)
    allowed = (
        step.noise + _GRADIENT_ROUNDINGS * epsilon * (effect + jnp.abs(step.descent)) + precise
    )
    if tol is not None:
        allowed += jnp.minimum(tol * length * line.typical_size, _SMALL_SHARE * effect)
    # A solve that was cut off on a slope has not been stopped by a small error in that slope.
    allowed += jnp.where(line.unfinished, _SMALL_SHARE * jnp.abs(step.descent), 0)
    return allowed.astype(effect.dtype), effect


def _fit(errors: Array) -> tuple[Array, Array]:
    """The size of the part that has a wrong gradient's pattern, and that of the rest."""
    patterns = np.stack([np.diff(_PLACES), np.diff(_PLACES**2)], axis=1)
    projection = jnp.asarray(patterns @ np.linalg.pinv(patterns), errors.dtype)
    fitted = jnp.sum(projection * errors[None, :], axis=1)
    return tree.norm(fitted), tree.norm(errors - fitted)
