"""Tells whether a stored best point still belongs to the problem that is being solved."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.drivers.solving import optimiser
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.prox.proximal import projected, residual_norm

_ROUNDINGS = 16  # another program, or another machine, may sum in another order
_NUDGE = 4  # roundings of the point


class Recheck(NamedTuple):
    best: Point  # with its `aux` as it is now
    changed: Array


def recheck(solver: Solver, carry: Carry) -> Recheck:
    """Evaluate the best point again, moved into the prox's domain if it is no longer there."""
    carry = jax.lax.stop_gradient(carry)
    old, epsilon = carry.best_point, solver.epsilon
    transform = optimiser.gradient_transform(
        solver.method, solver.objective, carry.state, carry.params
    )

    def evaluated(params: Tree) -> Point:
        sample = solver.objective.sample(params)
        gradient = tree.widen(transform(sample.gradient, params))
        return old._replace(params=params, gradient=gradient, value=sample.value, aux=sample.aux)

    point, moved = projected(solver.objective.prox, old.params)
    new = evaluated(point)
    gaps = _gaps(carry, old, new)
    sizes = jnp.stack([jnp.abs(old.value), carry.best.grad_norm.astype(gaps.dtype)])
    rounding = (_ROUNDINGS * epsilon * sizes).at[0].add(carry.best.noise.astype(gaps.dtype))

    def beyond_noise() -> Array:
        # Near a minimiser the gradient's own size says nothing of its rounding.
        nudged = evaluated(tree.scale(1 - _NUDGE * epsilon, point))
        noise = jnp.nan_to_num(_gaps(carry, new, nudged), posinf=0)
        return jnp.any(gaps > rounding + _ROUNDINGS * noise)

    differs = control.cond(jnp.any(gaps > rounding), beyond_noise, lambda: jnp.asarray(False))
    finite = jnp.isfinite(new.value) & tree.is_finite(new.gradient)
    changed = differs | moved | _has_other_prox(solver, old) | ~finite | ~carry.best.started
    new = new._replace(aux=jax.tree.map(_current, old.aux, new.aux))
    return jax.lax.stop_gradient(Recheck(new, changed))


def _current(stored: Array, fresh: Array) -> Array:
    """A leaf of `aux` is replaced if it has changed, which the value need not show."""
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return fresh
    rounding = _ROUNDINGS * tree.epsilon(stored) * tree.peak(stored)
    return jnp.where(tree.peak(fresh - stored) <= rounding, stored, fresh)


def _gaps(carry: Carry, old: Point, new: Point) -> Array:
    """The changes of value and of gradient. NaN, where nothing was stored, exceeds nothing."""
    slope = tree.norm(tree.sub(*tree.widen((new.gradient, old.gradient))))
    if method_states(carry.state) and not is_method_state(carry.state):
        # A link with a state passes on another gradient each time, which matters only to a verdict.
        slope = jnp.where(carry.watch.converged, slope, 0)
    return jnp.stack([jnp.abs(new.value - old.value), slope.astype(old.value.dtype)])


def _has_other_prox(solver: Solver, old: Point) -> Array:
    """A wider constraint, or another penalty at 0, shows only in the residual."""
    if solver.objective.prox is None or old.stepsize is None:
        return jnp.asarray(False)
    x, g = tree.widen((old.params, old.gradient))
    norm = residual_norm(solver.objective.prox, x, g, old.stepsize)
    size = tree.divide(tree.norm(x), old.stepsize) + tree.norm(g) + old.grad_norm
    return jnp.abs(norm - old.grad_norm) > _ROUNDINGS * tree.epsilon(old.params) * size
