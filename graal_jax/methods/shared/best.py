"""The best point of a solve, the noise in its values, and its count of progress.

A solve has one such record. L-BFGS steps from it, so there the drivers read the method's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import Evaluation

_VALUE_ROUNDINGS = 4

_NORM_RECORD, _NOISY_NORM_RECORD = 0.999, 0.7

_MOST_OVERSHOOT = 1.9  # on a quadratic, the value is back at its start when s.y = -2 g.s
_SHORT_STEP = 1e-3
_NOISE_MARGIN = 2.0
_NOISY_ROUNDINGS = 30


@stored_as("secant")
class Secant(NamedTuple):
    """For a step s from a point with gradient g, over which the gradient changes by y."""

    descent: Array  # -g.s
    curvature: Array  # s.y
    change: Array  # of the value
    noise: Array  # a smaller change may be rounding

    @property
    def clearly_lower(self) -> Array:
        return self.change < -self.noise

    @property
    def model_error(self) -> Array:
        """The change of value, less that of the quadratic which has the slopes of both ends."""
        return self.change + self.descent - self.curvature / 2


def measure_secant(gradient: Tree, s: Tree, y: Tree, change: Array, noise: Array) -> Secant:
    descent = -tree.dot(gradient, s)
    change, noise = jnp.asarray(change, descent.dtype), jnp.asarray(noise, descent.dtype)
    return Secant(descent=descent, curvature=tree.dot(s, y), change=change, noise=noise)


def value_rounding(value: Array, epsilon: float) -> Array:
    return _VALUE_ROUNDINGS * epsilon * jnp.abs(value)


@stored_as("progress")
class Stagnation(NamedTuple):
    idle: Array  # evaluations since the last progress, as a float so that one may count in part
    least_norm: Array  # the record low of the gradient's norm


def no_progress_yet(like: Tree) -> Stagnation:
    return Stagnation(jnp.float32(0), tree.scalar(float(jnp.finfo(jnp.float32).max), like))


def progress_after(
    progress: Stagnation,
    lower: Array,
    norm: Array,
    weight: Array | float = 1.0,
    noisy: Array | bool = False,
) -> Stagnation:
    """Progress is a point known to be `lower`, or a record low of the gradient's norm.

    A `noisy` gradient sets small records by chance.
    """
    record = norm < jnp.where(noisy, _NOISY_NORM_RECORD, _NORM_RECORD) * progress.least_norm
    idle = jnp.where(lower | record, 0, progress.idle + jnp.asarray(weight, jnp.float32))
    return Stagnation(idle, jnp.where(record, norm, progress.least_norm))


@stored_as("best")
class Best(NamedTuple):
    started: Array  # whether there has been a finite evaluation
    point: Tree
    gradient: Tree
    loss: Array  # with the penalty; 0 if no value came
    penalty: Array
    has_loss: Array
    grad_norm: Array
    noise: Array  # in the loss, beyond the rounding of the number itself
    last_fall: Array  # the loss when it last fell by more than the noise
    progress: Stagnation
    # The latest evaluation, measured from the best point before it:
    step: Secant
    finite: Array
    accepted: Array

    @property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.point, self.gradient, self.loss)

    def uncertainty(self, epsilon: float) -> Array:
        """Two values that differ by less count as equal."""
        return value_rounding(self.loss, epsilon) + self.noise


def init(x0: Tree, loss: Array) -> Best:
    """`loss` is a zero of the values' dtype."""
    zero, no = tree.scalar(0, x0), jnp.asarray(False)
    return Best(
        started=no,
        point=x0,
        gradient=tree.zeros_like(x0),
        loss=loss,
        penalty=loss,
        has_loss=no,
        grad_norm=zero,
        noise=loss,
        last_fall=loss,
        progress=no_progress_yet(x0),
        step=Secant(descent=zero, curvature=zero, change=zero, noise=zero),
        finite=no,
        accepted=no,
    )


def observe(
    best: Best,
    new: Evaluation,
    epsilon: float | None,
    penalty: Array | None,
    penalty_change: Array | float,
    trusted: bool,
) -> tuple[Best, Tree, Tree]:
    """The record after an evaluation, the step s to it and the change y of the gradient.

    `epsilon` is the precision of the values, or None if there are none. `new.loss` includes the
    `penalty`, and `penalty_change` is its change along s as its slopes give it. The values are
    `trusted` unless a link of a chain, such as weight decay, may have changed the gradient alone.
    """
    has_values = epsilon is not None
    grad_norm = tree.norm(new.gradient)
    finite = jnp.isfinite(grad_norm) & jnp.isfinite(new.loss) & tree.is_finite(new.point)

    # Measure the step, which is 0 unless both of its ends are finite.
    end = control.select(finite & best.started, new, best.evaluation)
    s, y = tree.sub(end.point, best.point), tree.sub(end.gradient, best.gradient)
    step = measure_secant(best.gradient, s, y, change=end.loss - best.loss, noise=best.noise)
    if has_values:
        smooth = step
        if penalty is not None:  # Its kinks would look like noise.
            change = jnp.where(finite, step.change - (penalty - best.penalty), 0)
            smooth = step._replace(change=change.astype(step.change.dtype))
        noise = jnp.maximum(best.noise, _noise_shown(smooth, best, s, y))
        best = best._replace(noise=noise.astype(best.noise.dtype))
    else:  # Take the change of the quadratic that has the slopes of both ends.
        step = step._replace(change=step.curvature / 2 - step.descent)
    has_both_values = best.has_loss & has_values
    unlimited = jnp.finfo(end.loss.dtype).max
    tolerance = jnp.where(has_both_values, best.uncertainty(epsilon or 0.0), unlimited)
    step = step._replace(
        descent=step.descent - penalty_change, noise=tolerance.astype(step.noise.dtype)
    )

    # The values decide, and if they tie the slopes do. The rise is measured from the last clear
    # fall too, so that a chain of ties cannot creep upwards.
    rise = end.loss - (jnp.minimum(best.loss, best.last_fall) if trusted else best.loss)
    lower_by_slopes = step.curvature < _MOST_OVERSHOOT * step.descent
    wins_tie = (rise <= tolerance) & lower_by_slopes
    accepted = finite & (~best.started | step.clearly_lower | wins_tie)

    kept = control.select(accepted, new, best.evaluation)
    has_last_fall = has_both_values if has_values else best.started
    best = best._replace(
        started=best.started | finite,
        point=kept.point,
        gradient=kept.gradient,
        loss=kept.loss,
        penalty=best.penalty if penalty is None else jnp.where(accepted, penalty, best.penalty),
        has_loss=jnp.where(accepted, has_values, best.has_loss),
        grad_norm=control.select(accepted, grad_norm, best.grad_norm),
        noise=_rescaled_noise(best.noise, best.loss, kept.loss),
        last_fall=jnp.where(has_last_fall, best.last_fall, kept.loss),
        step=step,
        finite=finite,
        accepted=accepted,
    )
    return best, s, y


def counted(best: Best, norm: Array, epsilon: float, weight: Array | float = 1.0) -> Best:
    """The record with the latest evaluation counted as progress or as idle.

    `norm` is that of the gradient or, with a prox, of the slope that the prox leaves of it.
    """
    fallen = best.last_fall - best.loss > best.uncertainty(epsilon)
    noisy = is_noisy(best.noise, best.loss, epsilon)
    norm = jnp.where(best.finite, norm, jnp.inf)
    return best._replace(
        last_fall=jnp.where(fallen, best.loss, best.last_fall),
        progress=progress_after(best.progress, lower=fallen, norm=norm, weight=weight, noisy=noisy),
    )


def is_noisy(noise: Array, value: Array, epsilon: float) -> Array:
    return noise > _NOISY_ROUNDINGS * epsilon * abs(value)


def _noise_shown(step: Secant, best: Best, s: Tree, y: Tree) -> Array:
    """The noise that a step shows in the values, or 0.

    Noise is a change of value that no convex function has, over a step too short to cross a hill.
    """

    def excess(x: Array, gradient: Array, move: Array, change: Array) -> Array:
        return (jnp.abs(gradient) + jnp.abs(change)) * (jnp.abs(move) - _SHORT_STEP * jnp.abs(x))

    def is_short() -> Array:
        return tree.total(jax.tree.map(excess, best.point, best.gradient, s, y)) < 0

    error = jnp.abs(step.model_error)
    impossible = best.has_loss & (error > jnp.abs(step.descent) + jnp.abs(step.curvature))
    shown = tree.branch(impossible, is_short, lambda: impossible, s)
    return jnp.where(shown, _NOISE_MARGIN * error, 0)


def _rescaled_noise(noise: Array, old_loss: Array, loss: Array) -> Array:
    """Noise that was measured at a large value overstates that at a small one."""
    return noise * jax.lax.stop_gradient(jnp.fmin(jnp.abs(loss / old_loss), 1))
