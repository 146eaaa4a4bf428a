"""`path`: a solve for each strength of a penalty, each started from those before it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import meshes, tree
from graal_jax.base.jaxprs import types_of
from graal_jax.base.tree import Tree
from graal_jax.continuation.solver import Path
from graal_jax.drivers.inputs import (
    Inputs,
    check_signature,
    checked_budget,
    checked_inputs,
    checked_method,
)
from graal_jax.drivers.strengths import (
    Family,
    checked_strengths,
    example_of,
    is_family,
    term_at,
    traced_family,
    traced_terms,
)
from graal_jax.prox import Prox
from graal_jax.prox.terms import Term, direct_part
from graal_jax.runtime.execute import Driver, checked_control, execute, interrupts_with_result
from graal_jax.solver.objective import Gradient
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Setup, Task


@interrupts_with_result()
def path(
    fun: Callable[..., Any],
    x0: Tree,
    strengths: Tree,
    *,
    args: Any = (),
    prox: Prox | Callable[[Tree], Prox] | None = None,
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
    strengths, method = checked_strengths(strengths), checked_method(method)
    budget, control = checked_budget(max_evals), checked_control(progress)
    family: Any = prox if is_family(prox) else None
    example: Any = example_of(family, strengths) if family else prox
    inputs = checked_inputs(fun, x0, args, example, tol, has_aux, gradient, takes_terms=True)
    if not family:  # This stands in for the strength, and gives it its type.
        inputs = inputs._replace(args=(*inputs.args, np.ones((), tree.scalar_dtype(inputs.x0))))
    _check_signature(inputs)
    inputs = inputs.placed(method, budget, strengths)
    arguments = *_traced(inputs, method, family, example), strengths, budget
    return execute(_DRIVER, arguments, None, control)


def _check_signature(inputs: Inputs) -> None:
    try:
        check_signature(inputs.fun, inputs.args)
    except TypeError as error:
        raise TypeError(
            "`path` calls `fun(params, *args)` if `prox` is a function of the strength, such as "
            "`gj.prox.l1`. Otherwise it calls `fun(params, *args, strength)`, and the strength "
            f"counts as an item of `args`. {error}"
        ) from None


def _traced(
    inputs: Inputs,
    method: optax.GradientTransformation | None,
    family: Callable[[Tree], Prox] | None,
    example: Prox,
) -> tuple[Task, tuple[Term, ...], Family | tuple[Term, ...] | None]:
    """The task, its terms if they are fixed, and what depends on the strength if not `fun`."""
    if family is None:
        strength = meshes.varying_along(meshes.axes_of(inputs.x0), inputs.args[-1])
        return (
            inputs._replace(args=(*inputs.args[:-1], strength)).task(method),
            inputs.traced_terms(),
            None,
        )
    task, types = (
        inputs.task(method)._replace(prox=None),
        (inputs.types, types_of(tree.peak, inputs.types)),
    )
    return task, (), (traced_terms if inputs.terms else traced_family)(family, example, *types)


def _solver(
    task: Task,
    terms: tuple[Term, ...],
    family: Family | tuple[Term, ...] | None,
    strengths: Array,
    max_evals: Array,
) -> Path:
    fun: Any = task.fun

    def problem_at(strength: Array) -> tuple[Setup, tuple[Term, ...]]:
        if family is None:
            return task._replace(
                fun=dataclasses.replace(fun, args=(*fun.args[:-1], strength))
            ).setup(), terms
        if isinstance(family, Family):
            return task._replace(prox=family.at(strength)).setup(), ()
        own = tuple(term_at(term, strength) for term in family)
        return task._replace(prox=direct_part(own)).setup(), own

    strengths = jnp.asarray(strengths, tree.scalar_dtype(task.x0))
    return Path(
        problem_at,
        strengths,
        _strongest_first(strengths, family),
        jnp.asarray(max_evals, jnp.int32),
    )


def _strongest_first(strengths: Array, family: Family | tuple[Term, ...] | None) -> Array:
    """A constraint is strongest where its radius is least."""
    families = [family] if isinstance(family, Family) else [term.prox for term in family or ()]
    constrains = families and all(each.at(strengths[0]).is_constraint for each in families)
    return jnp.argsort(strengths if constrains else -strengths)


_DRIVER = Driver("path", _solver, unit="member", ends_early=True)
