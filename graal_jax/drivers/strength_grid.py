"""`strength_grid`: the strengths at which a path is worth solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import checks, control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.jaxprs import types_of
from graal_jax.base.tree import Tree
from graal_jax.base.widening import can_widen, in_float64
from graal_jax.diff.optimality import Optimality, Proximal
from graal_jax.drivers.inputs import checked_inputs
from graal_jax.drivers.strengths import Family, example_of, is_family, traced_family
from graal_jax.prox import Prox
from graal_jax.prox.interface import Wrapper
from graal_jax.runtime.programs import Programs
from graal_jax.solver.minimize import Minimize
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Task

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
    prox: Callable[[Tree], Prox],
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
    if not is_family(prox):
        raise TypeError(
            f"`prox` must be a function from a strength to a prox, such as `gj.prox.l1`, but it is "
            f"{prox!r}."
        )
    count = checks.require_count("num", num)
    checks.require_within("ratio", ratio, 0, 1)
    example = example_of(prox, [1.0])
    inputs = checked_inputs(fun, x0, args, example).placed()
    family = traced_family(prox, example, inputs.types, types_of(tree.peak, inputs.types))
    ratio = float(ratio) if checks.is_concrete(ratio) else ratio
    programs = Programs((inputs._replace(prox=None).task(None), family, count, ratio))
    grid, faults = programs.call("strength_grid", _grid)
    if checks.is_concrete(faults) and faults.any():
        raise ValueError(_FAULTS[int(faults.argmax())])
    return grid


def _grid(arguments: tuple[Task, Family, int, Array]) -> tuple[Array, Array]:
    task, family, num, ratio = arguments
    top, faults = frozen(lambda: _top(task, family))
    powers = jnp.linspace(0, 1, num, dtype=top.dtype)
    return jnp.where(faults.any(), jnp.nan, top) * tree.scalar(ratio, top) ** powers, faults


class _Fit(NamedTuple):
    number: Array
    x: Tree
    top: Array
    moved: Array  # the top, by more than its margin
    solved: Array


def _top(task: Task, family: Family) -> tuple[Array, Array]:
    x0 = task.x0
    largest = tree.scalar(float(jnp.finfo(tree.scalar_dtype(x0)).max) ** 0.8, x0)
    margin = max(256 * float(jnp.finfo(largest.dtype).eps), 1e-7)
    ones = jax.tree.map(jnp.ones_like, tree.widen(x0))
    up, down = (family.at(largest)(tree.scale(sign, ones)) for sign in (1, -1))
    penalised = jax.tree.map(lambda up, down: (up == 0) & (down == 0), up, down)

    def stays_at_zero(strength: Array, gradient: Tree) -> Array:
        landing = family.at(strength)(tree.scale(-1, _only(penalised, gradient)))
        return tree.peak(_only(penalised, landing)) == 0

    def least_strength(gradient: Tree) -> Array:
        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            holds = stays_at_zero(middle, gradient)
            return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

        return control.fori_loop(0, _HALVINGS, halved, (1 / largest, largest))[1]

    # The free entries may have a penalty of their own, such as a ridge, that depends on it too.
    def refit(old: _Fit) -> _Fit:
        held = _Held(family.at(old.top), penalised)
        solver = Minimize(task._replace(x0=old.x, prox=held).setup(), _MOST_EVALS)
        state, _ = solver.advance(solver.init(None), None)
        x = solver.setup.layout.unpack(state.best_point.params)
        top = least_strength(_gradient_at_the_solution(task, held, x))
        moved = jnp.abs(top - old.top) > margin * top
        return _Fit(old.number + 1, x, top, moved, state.termination.converged)

    yes = jnp.asarray(True)
    first = _Fit(jnp.int32(0), x0, jnp.ones_like(largest), yes, yes)
    _, _, top, _, solved = control.while_loop(
        lambda fit: fit.moved & fit.solved & (fit.number < _MOST_FITS), refit, first
    )
    endless = (tree.peak(_only(penalised, ones)) == 0) | solved & (top > largest / 2)
    return top * (1 + margin), jnp.stack([endless, ~solved, top < 2 / largest])


def _gradient_at_the_solution(task: Task, prox: Prox, x: Tree) -> Tree:
    """After Newton's step from the fit x, since a column with an offset magnifies what is left."""
    objective = task.objective()

    def gradient(point: Tree) -> Tree:
        return tree.widen(objective.sample(point).gradient)

    widens = can_widen(jax.make_jaxpr(gradient)(x))
    here = in_float64(gradient, x) if widens else gradient(x)
    _, there = Optimality(gradient, Proximal.of(prox), x).newton_step(here)
    return control.select(tree.is_finite(there), there, here)


def _only(chosen: Tree, x: Tree) -> Tree:
    return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), chosen, x)


class _Held(Wrapper):
    """A prox that also holds some entries at 0."""

    has_unbounded_domain = is_scale_free = is_lasso = False

    def __init__(self, inner: Prox, held: Tree) -> None:
        super().__init__(inner)
        self._free = jax.tree.map(jnp.logical_not, held)

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        return _only(self._free, self.inner.apply(params, stepsizes))
