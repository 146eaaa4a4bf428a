"""Which sums of proxes have a closed form, as a chain of one operator after another.

The prox of g + h is that of g after that of h, if g's prox keeps every subgradient of h (Yu, 2013).
Lassos and pinballs have the same slopes along a ray from 0, so they go first. In one dimension,
clipping the least point of a convex function gives its least point on an interval.
"""

import enum
from collections.abc import Sequence
from typing import Protocol

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.prox.settings import are_ordered


class Stage(enum.IntEnum):
    """The place of an operator in a chain. Earlier stages are applied first."""

    NONE = enum.auto()  # it cannot be chained
    LASSO = enum.auto()
    RIDGE = enum.auto()
    SEPARABLE = enum.auto()  # any other function that is a sum over the entries
    GROUPS = enum.auto()
    BALL = enum.auto()
    BOX = enum.auto()


_COMPATIBLE = (
    {Stage.LASSO, Stage.RIDGE, Stage.BOX},
    {Stage.SEPARABLE, Stage.BOX},
    {Stage.LASSO, Stage.GROUPS},
    {Stage.LASSO, Stage.RIDGE, Stage.BALL},
)
_REPEATABLE = {Stage.LASSO, Stage.BOX}


class Summand(Protocol):
    @property
    def stage(self) -> Stage: ...

    @property
    def bounds(self) -> tuple[Tree, Tree] | None: ...


def chain_order(parts: Sequence[Summand]) -> list[int]:
    return sorted(range(len(parts)), key=lambda place: parts[place].stage)


def can_be_chained(parts: Sequence[Summand]) -> bool:
    """Bounds that are known to exclude each other are left to the solve, which names them."""
    stages = [part.stage for part in parts]
    repeated = {stage for stage in stages if stages.count(stage) > 1}
    if repeated - _REPEATABLE or not any(set(stages) <= allowed for allowed in _COMPATIBLE):
        return False
    bounds = [part.bounds for part in parts if part.bounds is not None]
    pairs = ((low, high) for low, _ in bounds for _, high in bounds)
    return not any(checks.is_concrete(*pair) and not are_ordered(*pair) for pair in pairs)
