"""The loop over the members of a path, which can pause between any two evaluations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, meshes, tree
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.drivers.following import members
from graal_jax.drivers.following import strengths as families
from graal_jax.drivers.following.members import Experience, Member, Outcome, Turn
from graal_jax.drivers.following.strengths import Families
from graal_jax.drivers.result import Status
from graal_jax.drivers.solving.inputs import Method, Task
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.start import bound
from graal_jax.drivers.solving.step import Solver


class Walk(NamedTuple):
    turn: Turn
    past: Experience
    outcomes: Outcome  # of all members, in the order of the strengths
    member: Member | None  # the latest, if the loop can pause
    paused: Array  # within that member


class Path(NamedTuple):
    """The arguments of `path`, at trace time."""

    task: Task
    family: Families | None
    given: Array
    method: Method
    max_evals: Array

    @property
    def strengths(self) -> Array:
        return jnp.asarray(self.given, tree.scalar_dtype(self.task.start))

    def solver_at(self, strength: Array) -> tuple[Solver, Tree]:
        return bound(families.member_task(self.task, self.family, strength), self.method)

    def first_walk(self, pauses: bool) -> Walk:
        strengths, zero = self.strengths, jnp.int32(0)
        solver, x0 = self.solver_at(strengths[families.strongest_first(strengths, self.family)[0]])
        member, blank = members.unreached(solver, x0)
        outcomes = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(strengths), *a.shape)), blank)
        past = members.first_experience(solver, x0)
        walk = Walk(Turn(zero, zero, zero), past, outcomes, member if pauses else None, zero > 0)
        return on_mesh(meshes.varying_along(meshes.axes_of(x0), tree.strongly_typed(walk)))

    def walked(
        self, first: Walk, quota: Array | None = None, bar: ProgressBar | None = None
    ) -> tuple[Walk, Array]:
        """To the end, or for about `quota` evaluations. Also returns how many it took."""
        strengths, budget = self.strengths, jnp.asarray(self.max_evals, jnp.int32)
        order, axes = families.strongest_first(strengths, self.family), meshes.axes_of(first)

        def goes_on(loop: tuple[Walk, Array]) -> Array:
            return (loop[0].turn.member < len(strengths)) & (quota is None or loop[1] < quota)

        def one_turn(loop: tuple[Walk, Array]) -> tuple[Walk, Array]:
            (turn, past, outcomes, latest, paused), taken = loop
            place = _entry(order, turn.member)
            solver, x0 = self.solver_at(strength := _entry(strengths, place))

            def opened() -> Member:
                return on_mesh(members.opened(solver, x0, past, strength, turn, budget))

            old = opened() if latest is None else control.cond(paused, lambda: latest, opened)
            taken += jnp.where(paused, 0, old.spent - turn.spent)
            left = None if quota is None else jnp.maximum(quota - taken, 1)
            new, learned, outcome = members.solved(solver, x0, past, strength, old, budget, left)
            result, paused = outcome.result, outcome.result.status == int(Status.STOPPED)
            turn = control.select(
                paused, turn, members.next_turn(solver, turn, past, result, budget)
            )
            if bar:
                bar.show(turn.member, len(strengths), result.value, result.grad_norm, last=False)
            walk = Walk(
                turn, learned, tree.with_row(outcomes, place, outcome), latest and new, paused
            )
            taken += new.carry.watch.evals - old.carry.watch.evals
            return meshes.varying_along(axes, on_mesh((walk, taken)))

        return jax.lax.while_loop(goes_on, one_turn, (first, jnp.zeros_like(first.turn.spent)))


def _entry(vector: Array, index: Array) -> Array:
    """Indexing fails in a batch that is sharded along an explicit axis."""
    chosen = jnp.arange(len(vector), dtype=index.dtype) == index
    return jnp.sum(jnp.where(chosen, vector, 0), dtype=vector.dtype)
