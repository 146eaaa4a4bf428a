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
    return Secant(descent, tree.dot(s, y), *tree.cast_like((change, noise), (descent, descent)))


def value_rounding(value: Array, epsilon: float) -> Array:
    return _VALUE_ROUNDINGS * epsilon * jnp.abs(value)


@stored_as("progress")
class Progress(NamedTuple):
    idle: Array  # evaluations since the last progress, as a float so that one may count in part
    least_norm: Array  # the record low of the gradient's norm


def no_progress_yet(like: Tree) -> Progress:
    return Progress(jnp.float32(0), tree.scalar(float(jnp.finfo(jnp.float32).max), like))


def progress_after(
    progress: Progress,
    lower: Array,
    norm: Array,
    weight: Array | float = 1.0,
    noisy: Array | bool = False,
) -> Progress:
    """Progress is a point known to be `lower`, or a record low of the gradient's norm.

    A `noisy` gradient sets small records by chance.
    """
    record = norm < jnp.where(noisy, _NOISY_NORM_RECORD, _NORM_RECORD) * progress.least_norm
    idle = jnp.where(lower | record, 0, progress.idle + jnp.asarray(weight, jnp.float32))
    return Progress(idle, jnp.where(record, norm, progress.least_norm))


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
    progress: Progress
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
    step, seen = Secant(zero, zero, zero, zero), no_progress_yet(x0)
    return Best(no, x0, tree.zeros_like(x0), loss, loss, no, zero, loss, loss, seen, step, no, no)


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
    grad_norm = tree.norm(new.gradient)
    finite = jnp.isfinite(grad_norm) & jnp.isfinite(new.loss) & tree.is_finite(new.point)
    point, gradient, loss = control.select(finite & best.started, new, best.evaluation)
    s, y = tree.sub(point, best.point), tree.sub(gradient, best.gradient)
    step = measure_secant(best.gradient, s, y, loss - best.loss, best.noise)
    if epsilon is None:
        step = step._replace(change=step.curvature / 2 - step.descent)
    else:
        smooth = step
        if penalty is not None:  # its kinks would look like noise
            smooth = step._replace(
                change=jnp.where(finite, step.change - (penalty - best.penalty), 0).astype(
                    step.change.dtype
                )
            )
        noise = jnp.maximum(best.noise, _noise_shown(smooth, best, s, y))
        best = best._replace(noise=noise.astype(best.noise.dtype))
    compared = best.has_loss & (epsilon is not None)
    tolerance = jnp.where(compared, best.uncertainty(epsilon or 0.0), jnp.finfo(loss.dtype).max)
    step = step._replace(
        descent=step.descent - penalty_change, noise=tolerance.astype(step.noise.dtype)
    )
    # Measured from the last clear fall too, so that a chain of ties cannot creep upwards.
    rise = loss - (jnp.minimum(best.loss, best.last_fall) if trusted else best.loss)
    tie = (rise <= tolerance) & (step.curvature < _MOST_OVERSHOOT * step.descent)
    has_mark = best.started if epsilon is None else compared
    accepted = finite & (~best.started | step.clearly_lower | tie)
    point, gradient, loss, grad_norm = control.select(
        accepted, (*new, grad_norm), (*best.evaluation, best.grad_norm)
    )
    return (
        best._replace(
            started=best.started | finite,
            point=point,
            gradient=gradient,
            loss=loss,
            penalty=best.penalty if penalty is None else jnp.where(accepted, penalty, best.penalty),
            has_loss=jnp.where(accepted, epsilon is not None, best.has_loss),
            grad_norm=grad_norm,
            noise=_rescaled_noise(best.noise, best.loss, loss),
            last_fall=jnp.where(has_mark, best.last_fall, loss),
            step=step,
            finite=finite,
            accepted=accepted,
        ),
        s,
        y,
    )


def counted(best: Best, norm: Array, epsilon: float, weight: Array | float = 1.0) -> Best:
    """Count the latest evaluation. `norm` is that of the gradient, as far as a prox leaves it."""
    fallen = best.last_fall - best.loss > best.uncertainty(epsilon)
    noisy = is_noisy(best.noise, best.loss, epsilon)
    return best._replace(
        last_fall=jnp.where(fallen, best.loss, best.last_fall),
        progress=progress_after(
            best.progress, fallen, jnp.where(best.finite, norm, jnp.inf), weight, noisy
        ),
    )


def is_noisy(noise: Array, value: Array, epsilon: float) -> Array:
    return noise > _NOISY_ROUNDINGS * epsilon * abs(value)


def _noise_shown(step: Secant, best: Best, s: Tree, y: Tree) -> Array:
    """A change of value that no convex function has, over a step too short to cross a hill."""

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
