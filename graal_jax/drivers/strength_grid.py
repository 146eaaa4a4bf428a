"""`strength_grid`: the strengths at which a path is worth solving."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import checks, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.drivers.following import strengths as families
from graal_jax.drivers.following.strengths import Family
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import loop
from graal_jax.drivers.solving.inputs import Task, checked_task
from graal_jax.drivers.solving.start import begin
from graal_jax.drivers.staging.foreign import marked_task
from graal_jax.drivers.staging.programs import call_compiled
from graal_jax.prox import Prox
from graal_jax.prox._rule import Rule

_MOST_FITS, _MOST_EVALS, _HALVINGS = 30, 10_000, 64

_FAULTS = (
    "`prox` sets no entry to 0 at any strength, so the grid has no top. It must be a function from "
    "a strength to a penalty such as `gj.prox.l1`. For others, try `jnp.logspace`.",
    "With the penalised entries at 0, the fit of the others did not converge. Check the data for "
    "NaN, and that the labels have more than one class.",
    "The gradient in the penalised entries is 0 where they are 0, so they stay there at every "
    "strength. Check that `fun` uses them, and that the responses vary.",
)


def strength_grid(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    prox: Callable[[Any], Prox],
    args: Any = (),
    num: int = 100,
    ratio: float = 1e-3,
) -> Array:
    """Strengths for `path`, falling evenly in the logarithm from the least that gives all zeros.

    The entries that `prox` leaves free, such as an intercept, are fitted first. The top is then
    raised by a few roundings, so that its solution is exactly 0. If there is no such strength, a
    plain call raises, and a traced one gives NaN. The grid has no derivatives.

    Args:
      fun: as in `minimize`.
      x0: the start of that fit.
      prox: a function from a strength to a penalty, as in `path`.
      args: as in `minimize`.
      num: how many strengths.
      ratio: the last over the first.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, -4.0])) ** 2) / 2
      >>> print(gj.strength_grid(fun, jnp.zeros(2), prox=gj.prox.l1, num=3, ratio=0.25).round(3))
      [4. 2. 1.]
    """
    if isinstance(x0, Result):
        raise TypeError("`x0` is a Result. To start from its answer, pass `result.params`.")
    if not families.is_family(prox):
        raise TypeError(
            f"`prox` must be a function from a strength to a prox, such as `gj.prox.l1`, but it is "
            f"{prox!r}."
        )
    count = checks.require_count("num", num)
    checks.require_within("ratio", ratio, 0, 1)
    example = families.example_of(prox, [1.0])
    task = marked_task(checked_task(fun, x0, args, example, None, False)._replace(prox=None))
    ratio = float(ratio) if checks.is_concrete(ratio) else ratio
    grid, faults = call_compiled(_grid, task, families.marked_family(prox, example), count, ratio)
    if checks.is_concrete(faults) and faults.any():
        raise ValueError(_FAULTS[int(faults.argmax())])
    return grid


def _grid(task: Task, family: Family, num: int, ratio: Array) -> tuple[Array, Array]:
    top, faults = frozen(lambda: _top(task, family))
    powers = jnp.linspace(0, 1, num, dtype=top.dtype)
    return jnp.where(faults.any(), jnp.nan, top) * tree.scalar(ratio, top) ** powers, faults


def _top(task: Task, family: Family) -> tuple[Array, Array]:
    x0 = tree.strongly_typed(task.start)
    largest = tree.scalar(float(jnp.finfo(tree.scalar_dtype(x0)).max) ** 0.8, x0)
    margin = max(256 * float(jnp.finfo(largest.dtype).eps), 1e-7)
    ones = jax.tree.map(jnp.ones_like, tree.widen(x0))
    up, down = (family.at(largest)(tree.scale(sign, ones)) for sign in (1, -1))
    penalised = jax.tree.map(lambda up, down: (up == 0) & (down == 0), up, down)

    def stays_at_zero(strength: Array, gradient: Tree) -> Array:
        landing = family.at(strength)(tree.scale(-1, _only(penalised, gradient)))
        return tree.peak(_only(penalised, landing)) == 0

    def least_strength(gradient: Tree) -> Array:
        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            holds = stays_at_zero(middle, gradient)
            return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

        return jax.lax.fori_loop(0, _HALVINGS, halved, (1 / largest, largest))[1]

    # The free entries may have a penalty of their own, such as a ridge, that depends on it too.
    def refit(old: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, strength, *_ = old
        held = Prox(_HELD, (family.at(strength), penalised))
        solver, carry = begin(task._replace(start=x, prox=held), None, tests=True)
        carry = loop.solve(solver, carry, jnp.int32(_MOST_EVALS))
        x, gradient = solver.layout.unpack(carry.best_point[:2])
        top = least_strength(gradient)
        return count + 1, x, top, jnp.abs(top - strength) > margin * top, carry.watch.has_solution

    yes = jnp.asarray(True)
    _, _, top, _, solved = jax.lax.while_loop(
        lambda fit: fit[3] & fit[4] & (fit[0] < _MOST_FITS),
        refit,
        (jnp.int32(0), x0, jnp.ones_like(largest), yes, yes),
    )
    endless = (tree.peak(_only(penalised, ones)) == 0) | solved & (top > largest / 2)
    return top * (1 + margin), jnp.stack([endless, ~solved, top < 2 / largest])


def _only(chosen: Tree, x: Tree) -> Tree:
    return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), chosen, x)


def _held_operator(params: Tree, stepsizes: Tree, prox: Prox, held: Tree) -> Tree:
    return _only(jax.tree.map(jnp.logical_not, held), prox.apply(params, stepsizes))


_HELD = Rule(
    "held",
    _held_operator,
    lambda params, prox, _: prox.penalty(params),
    lambda amounts, prox, _: prox.block_means(amounts),
)
