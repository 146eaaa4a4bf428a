"""Runs a proven method in stretches, each a whole run of its own from an *anchor*."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import first_stepsize
from graal_jax.methods.shared.adaptation import is_finite, probe_stepsize
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.first_stepsize import Probing
from graal_jax.prox import Prox
from graal_jax.prox.proximal import proximal_step

Iterate = Callable[[Any, Evaluation], tuple[Tree, Any]]


@stored_as("stretches")
class StretchState(NamedTuple):
    started: Array  # whether there has been an anchor
    origin: Tree  # the start of the whole solve
    offset: Array  # from there to the anchor
    probing: Probing
    run: Any  # the method's state; while probing, its `last` is the anchor

    @property
    def stepsize(self) -> Array:
        return self.run.stepsize

    @property
    def noisy(self) -> Array:
        return self.run.noisy

    @property
    def ignores_structure(self) -> bool:
        return True

    def output(self) -> Tree:
        return self.run.output()


class Launch(NamedTuple):
    now: Array
    anchor: Evaluation
    probing: Probing


def init(x0: Tree, run: Any) -> StretchState:
    zero = tree.scalar(0, x0)
    return StretchState(jnp.asarray(False), x0, zero, first_stepsize.begin(zero, False), run)


def run_of(state: Any) -> Any:
    """The method's own state, whether or not it runs in stretches."""
    return state.run if isinstance(state, StretchState) else state


def with_run(state: Any, run: Any) -> Any:
    return state._replace(run=run) if isinstance(state, StretchState) else run


def advance(
    state: StretchState,
    new: Evaluation,
    iterate: Iterate,
    restart: Callable[[Any, Evaluation], Launch] | None,
    probes: bool,
    provable: Array | bool,
    prox: Prox | None = None,
) -> tuple[Tree, StretchState]:
    """`iterate` is the method. With `probes`, the first stretch finds its own first stepsize."""
    stepsize = probe_stepsize(new) if probes else state.stepsize
    launch = Launch(~state.started & is_finite(new), new, first_stepsize.begin(stepsize, probes))
    if restart is not None:
        launch = control.select(state.started, restart(state.run, new), launch)
    certified = jnp.where(launch.now, provable, state.run.certified)
    begun = state._replace(
        origin=control.select(state.started, state.origin, new.point),
        run=state.run._replace(certified=certified),
    )
    moved = _launched(begun, new, launch, iterate, prox)
    return control.select(state.started | launch.now, moved, (new.point, state))


def _launched(
    state: StretchState, new: Evaluation, launch: Launch, iterate: Iterate, prox: Prox | None
) -> tuple[Tree, StretchState]:
    """The method's first evaluation is the anchor's, which is not made again."""
    probed = first_stepsize.observe(state.probing, state.run.last, new)
    probing = control.select(state.probing.active, probed, state.probing)
    probing = control.select(launch.now, launch.probing, probing)
    starting = launch.now | state.probing.active
    anchor = control.select(launch.now, launch.anchor, state.run.last)
    waiting = control.select(starting, state.run.anew(anchor, probing.stepsize), state.run)

    probe = proximal_step(prox, anchor.point, anchor.gradient, probing.stepsize)
    step = iterate(waiting, control.select(starting, anchor, new))
    target, run = control.select(probing.active, (probe, waiting), step)
    offset = jnp.where(launch.now, tree.length(tree.sub(anchor.point, state.origin)), state.offset)
    return target, StretchState(state.started | launch.now, state.origin, offset, probing, run)
