"""`path`: a solve for each strength of a penalty, each started from those before it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, jaxprs
from graal_jax.base.tree import Tree
from graal_jax.drivers.following import strengths as families
from graal_jax.drivers.following.members import Outcome
from graal_jax.drivers.following.strengths import Families
from graal_jax.drivers.following.walk import Path, Walk
from graal_jax.drivers.multipliers import solving
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving.inputs import Gradient, Task, checked_method, checked_task
from graal_jax.drivers.solving.loop import checked_budget
from graal_jax.drivers.solving.progress_bar import ProgressBar, checked_progress
from graal_jax.drivers.solving.step import Point, Solver
from graal_jax.drivers.staging.foreign import marked_method, marked_task
from graal_jax.drivers.staging.programs import call_compiled
from graal_jax.drivers.staging.shard_map import with_varying_start
from graal_jax.drivers.staging.slices import Control, News, Stages, in_slices
from graal_jax.prox import Prox


def path(
    fun: Callable[..., Any],
    x0: Tree,
    strengths: Any,
    *,
    args: Any = (),
    prox: Prox | Callable[[Any], Prox] | None = None,
    method: optax.GradientTransformation | None = None,
    tol: ArrayLike | None = None,
    max_evals: int = 10_000,
    has_aux: bool = False,
    gradient: Gradient = "reverse",
    progress: bool = False,
) -> Result:
    """A regularisation path: `minimize` for each of `strengths`.

    The members are solved from the strongest to the weakest. Each starts from an extrapolation of
    the solutions before it, with the L-BFGS estimate from those solves, and is judged as `minimize`
    would judge it. One that fails leaves no mark on the others. It works under `jit`, `vmap` and
    `grad`, as `minimize` does. After Ctrl-C, the members that were not reached are `Status.STOPPED`
    at `x0`, with a value of NaN.

    Args:
      fun: `fun(params, *args)` if `prox` takes the strength, and else
        `fun(params, *args, strength)`.
      x0: the start of the strongest member.
      strengths: a list or 1-D array, in any order.
      args: as in `minimize`.
      prox: a function from a strength to a prox, such as `gj.prox.l1`; or one prox for all.
      method: as in `minimize`.
      tol: as in `minimize`.
      max_evals: the most evaluations that each member may spend.
      has_aux: as in `minimize`.
      gradient: as in `minimize`.
      progress: show a bar that counts the members. It needs tqdm.

    Returns:
      A `Result` whose arrays have a leading axis, in the order of `strengths`. Its `state` is None.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, 3.0])) ** 2) / 2
      >>> print(gj.path(fun, jnp.zeros(2), [0.5, 2.0, 4.0], prox=gj.prox.l1).params.round(3))
      [[0.5 2.5]
       [0.  1. ]
       [0.  0. ]]
    """
    if isinstance(x0, Result):
        raise TypeError("`path` starts afresh. To start from an answer, pass `result.params`.")
    strengths, method = families.checked_strengths(strengths), checked_method(method)
    args, family = tuple(args) if isinstance(args, tuple) else (args,), None
    if families.is_family(prox):
        make: Any = prox
        prox = families.example_of(make, strengths)
        family = families.marked(make, prox)
    else:
        args = (*args, 1.0)
    task = checked_task(fun, x0, args, prox, tol, has_aux, gradient, takes_terms=True)
    task = with_varying_start(task, method, max_evals, strengths)
    method = marked_method(method, task)
    task = _marked(task, family)
    arguments = Path(task, family, strengths, method, checked_budget(max_evals))
    if not jaxprs.is_top_level():
        return call_compiled(_path_whole, arguments, checked_progress(progress))
    bar = ProgressBar(unit="member") if checked_progress(progress) else None
    return in_slices(_STAGES, (arguments,), None, Control(bar))


def _marked(task: Task, family: Families | None) -> Task:
    try:
        return marked_task(task if family is None else task._replace(prox=None, terms=()))
    except TypeError as error:
        raise TypeError(
            "`path` calls `fun(params, *args)` if `prox` is a function of the strength, such as "
            "`gj.prox.l1`. Otherwise it calls `fun(params, *args, strength)`, and the strength "
            f"counts as an item of `args`. {error}"
        ) from None


def _path_whole(path: Path, progress: bool) -> Result:
    bar, count = ProgressBar(unit="member") if progress else None, len(path.strengths)
    outcomes = control.in_turn(lambda: path.walked(path.first_walk(False), bar=bar)[0].outcomes)
    if bar:
        bar.show(count, count, outcomes.result.value[-1], outcomes.result.grad_norm[-1], last=True)
    return jax.vmap(lambda s, each: _finished(path.solver_at(s)[0], each))(path.strengths, outcomes)


def _begin(path: Path, _: None) -> tuple[None, Walk]:
    return None, path.first_walk(True)


def _path(path: Path, _: None, quota: Array, walk: Walk) -> tuple[Walk, News]:
    walk, taken = path.walked(walk, quota)
    assert walk.member is not None
    done, count, best = walk.turn.member, len(path.strengths), walk.member.carry.best_point
    return walk, News.of(taken, done < count, (done, jnp.int32(count), best.value, best.grad_norm))


def _end(path: Path, _: None, walk: Walk) -> Result:
    return dataclasses.replace(walk.outcomes.result, next_params=walk.outcomes.result.params)


_STAGES = Stages(_begin, _path, _end, ends_early=True)


def _finished(solver: Solver, outcome: Outcome) -> Result:
    """With the derivatives of a solution, and with the fields that only repeat it."""
    result = outcome.result
    params = solver.layout.pack(result.params)
    answer = Point(params, None, result.value, result.grad_norm, result.aux, None)
    answer = solving.with_derivatives(solver, answer, outcome.solution)
    return dataclasses.replace(
        result,
        params=solver.layout.unpack(answer.params),
        value=answer.value,
        aux=answer.aux,
        next_params=result.params,
    )
