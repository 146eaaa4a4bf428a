"""What a result remembers of a solve besides the method's state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import FORMAT_VERSION, stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.best import Best
from graal_jax.solver import check
from graal_jax.solver.check import Check
from graal_jax.solver.termination import Termination, first_termination


@stored_as("reading")
class Reading(NamedTuple):
    """What a result reports of a point."""

    value: Array
    grad_norm: Array  # with a prox, of the residual
    aux: Tree
    stepsize: Array | None  # with which that residual was measured


@stored_as("gap_bound")
class GapBound(NamedTuple):
    """The gap is at most `slope` times the start's distance to a minimiser, plus `offset`."""

    slope: Array
    offset: Array

    @staticmethod
    def unknown(x0: Tree) -> "GapBound":
        return GapBound(tree.scalar(0, x0), tree.scalar(jnp.inf, x0))


@stored_as("summary")
class Summary(NamedTuple):
    """What a result's message and its bound on the gap read. It is set when a solve ends."""

    noise: Array
    gain: Array  # the fall that seems to be left; inf if nothing is known
    tested: Array  # whether a check has said so, and not the method's model
    gap: GapBound  # from the gradient at the best point


@stored_as("term_report")
class TermReport(NamedTuple):
    """What a result says of the terms of a prox with no closed form, in their written order."""

    multipliers: tuple[Tree, ...]
    violations: tuple[Tree, ...]
    broken: Array  # whether each is violated beyond its tolerance
    conflicts: Array  # whether each is part of a contradiction
    labels: Array  # their names, as rows of bytes


@stored_as("monitor")
class Monitor(NamedTuple):
    """A member of a path keeps only the first four, `terms` and `strength`."""

    version: Array
    termination: Termination
    summary: Summary
    origin: Tree  # the start
    reading: Reading | None = None  # at the best point
    typical: Tree = None  # the largest size of each variable among the best points
    best: Best | None = None  # None if the method keeps it
    check: Check | None = None  # only in `minimize` with `tol=None`
    duals: Any = None  # these two are added by the augmented Lagrangian
    terms: TermReport | None = None
    initial_stepsize: Array | None = None  # of a member of a sweep
    strength: Array | None = None  # of a member of a path


def first_monitor(
    x0: Tree, value: Array, aux: Tree, has_prox: bool, keeps_best: bool, tests: bool
) -> Monitor:
    """`value` and `aux` are zeros of the objective's types."""
    x0 = tree.widen(x0)
    zero = tree.scalar(0, x0)
    best = bests.init(x0, value) if keeps_best else None
    return Monitor(
        version=jnp.int32(FORMAT_VERSION),
        termination=first_termination(x0),
        summary=Summary(zero, zero + jnp.inf, jnp.asarray(False), GapBound.unknown(x0)),
        origin=x0,
        reading=Reading(value, zero, aux, zero if has_prox else None),
        typical=tree.magnitudes(x0),
        best=best,
        check=check.init(x0) if tests else None,
    )
