"""The proven method of a run: Algorithm 1 or, with a prox, AC-FGM. They share one state."""

from typing import Any

import jax.numpy as jnp

from graal_jax.methods import accelerated_graal as algorithm_1
from graal_jax.methods.ac_fgm import AcFgmState, ac_fgm
from graal_jax.methods.accelerated_graal import AcceleratedGraalState
from graal_jax.methods.shared import constants
from graal_jax.methods.shared.self_starting import Progress
from graal_jax.numerics import tree
from graal_jax.numerics.curvature import Evaluation
from graal_jax.numerics.tree import Tree

_THETA, _GAMMA = 3.0, 0.1
CONSTANTS = _THETA, _GAMMA, constants.matching_nu(_THETA, _GAMMA)


def init(x0: Tree) -> AcceleratedGraalState:
    return algorithm_1.initial_state(x0, tree.scalar(0, x0), certified=False)


def iterate(
    run: AcceleratedGraalState, new: Evaluation, prox: Any, epsilon: float
) -> tuple[Tree, AcceleratedGraalState]:
    if prox is not None:
        return _iterate_ac_fgm(run, new, prox)
    starts = (run.phase == algorithm_1.AT_START) & (run.count == 0)
    return algorithm_1.iterate(
        run._replace(certified=run.certified | starts), new, CONSTANTS, epsilon
    )


def _iterate_ac_fgm(
    run: AcceleratedGraalState, new: Evaluation, prox: Any
) -> tuple[Tree, AcceleratedGraalState]:
    """A state is made before the prox is known, so the sums of stepsizes hold tau here."""
    progress = Progress(run.count, jnp.int32(0), run.last)
    inertia = run.stepsize_sum, run.previous_stepsize_sum
    state = AcFgmState(progress, run.iterate, run.stepsize, *inertia)
    method = ac_fgm(1.0, acceleration=1.0)
    step, state = method.update(new.gradient, state, new.point, value=new.loss, prox=prox)
    return tree.add(new.point, step), run._replace(
        count=state.progress.count,
        last=state.progress.last,
        iterate=state.anchor,
        stepsize=state.stepsize,
        stepsize_sum=state.inertia,
        previous_stepsize_sum=state.previous_inertia,
    )
