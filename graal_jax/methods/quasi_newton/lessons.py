"""What the fast steps have learned that also holds for a neighbouring problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.methods.quasi_newton.metric import Metric
from graal_jax.methods.quasi_newton.steps import QuasiNewtonState
from graal_jax.numerics.tree import Tree


class Lessons(NamedTuple):
    """The fields of `QuasiNewtonState` that describe the curvature."""

    scale: Tree
    pairs: Array
    unequal: Array
    metric: Metric


def of(state: Any) -> Lessons | None:
    """None unless the state is that of `guarded_graal`, or of `fast_graal` with a memory."""
    fast = getattr(state, "fast", state)
    if not isinstance(fast, QuasiNewtonState):
        return None
    return Lessons(fast.scale, fast.pairs, fast.unequal, fast.metric)


def taught(state: Any, lessons: Lessons | None) -> Any:
    """A new state, whose first step will be a full one in the learned metric."""
    if lessons is None:
        return state
    if not isinstance(state, QuasiNewtonState):
        return state._replace(fast=taught(state.fast, lessons))
    stepsize = jnp.where(lessons.pairs > 0, 0, state.stepsize)
    return state._replace(stepsize=stepsize, **lessons._asdict())
