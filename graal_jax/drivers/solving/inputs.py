"""Checks and normalises what the user hands to a driver, before anything is traced."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import optax

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.data import alignment
from graal_jax.data.arguments import as_arguments, is_text, refuse_numpy_matrices
from graal_jax.data.arrays import NotNumbersError, as_numbers, require_in_range
from graal_jax.data.tables import column_names
from graal_jax.drivers.result import Result
from graal_jax.prox import Prox
from graal_jax.prox import _labels as labels
from graal_jax.prox._sums import NO_CLOSED_FORM
from graal_jax.prox.terms import Term, direct_part, terms_of

Gradient = Literal["reverse", "forward", "returned"]
Method = optax.GradientTransformation | None


class Task(NamedTuple):
    """A problem as the user stated it."""

    fun: Callable[..., Any]
    start: Tree | Result
    args: tuple[Any, ...]
    prox: Prox | None
    tol: Any
    has_aux: bool
    gradient: Gradient = "reverse"
    terms: tuple[Term, ...] = ()  # if the prox has no closed form; `prox` is then a part of it


def checked_task(
    fun: Any,
    x0: Any,
    args: Any,
    prox: Any,
    tol: Any,
    has_aux: bool,
    gradient: Any = "reverse",
    *,
    takes_terms: bool = False,
) -> Task:
    if callable(gradient) or gradient is True:
        raise TypeError(
            f"`gradient` names a mode, but it is {gradient!r}. To supply the gradient, let `fun` "
            'return `(value, gradient)`, and pass `gradient="returned"`.'
        )
    checks.require_choice("gradient", gradient, get_args(Gradient))
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(params, *args)`, but it is {fun!r}.")
    if prox is not None and not isinstance(prox, Prox):
        raise TypeError(
            f"`prox` must come from `gj.prox`, by a call such as `gj.prox.l1(0.1)`, but it is "
            f"{prox!r}. If it makes a prox from a strength, call it with the strength. "
            "Wrap an operator of your own in `gj.prox.custom`, and a tree of them in "
            "`gj.prox.per_leaf`."
        )
    if tol is not None:
        checks.require_positive("tol", tol, or_zero=True)
        tol = float(tol) if checks.is_concrete(tol) else tol
    args = tuple(args) if isinstance(args, tuple) else (args,)
    refuse_numpy_matrices(x0=x0, args=args)
    alignment.require_one_order(alignment.axes_of({"x0": x0, "args": args}) + labels.axes_of(prox))
    start = _checked_result(x0) if isinstance(x0, Result) else _checked_start(x0)
    task = Task(fun, start, as_arguments("args", args), prox, tol, bool(has_aux), gradient)
    if prox is not None:
        prox.check(first_point(task))
    task = with_prox(task, prox)
    if task.terms and not takes_terms:
        raise TypeError(NO_CLOSED_FORM)
    _require_usable_text(task, args)
    return task


def with_prox(task: Task, prox: Prox | None) -> Task:
    terms = terms_of(prox)
    return task._replace(prox=direct_part(terms) if terms else prox, terms=terms)


def first_point(task: Task) -> Tree:
    return task.start.next_params if isinstance(task.start, Result) else task.start


def evaluated(task: Task) -> Any:
    """What `fun` returns at the start. Call this while tracing, to learn its types."""

    def as_input(leaf: Any) -> Any:
        is_numeric = isinstance(leaf, np.ndarray | np.number | float) and not is_text(leaf)
        return jnp.asarray(leaf) if is_numeric else leaf

    params, args = jax.tree.map(as_input, (first_point(task), task.args))
    return task.fun(params, *args)


def checked_method(method: Any) -> optax.GradientTransformation | None:
    if method is None:
        return None
    if not (hasattr(method, "init") and hasattr(method, "update")):
        name = getattr(method, "__name__", None)
        mend = (
            f"Call the factory: `method={name}(...)`." if name else "Leave it out for the default."
        )
        if name == "scipy_method":
            mend = "That one is for `scipy.optimize.minimize`; here, leave `method` out."
        raise TypeError(f"`method` must be an Optax optimiser, but it is {method!r}. {mend}")
    if isinstance(method, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(method.init, method.update)
    return method


def _checked_result(result: Result) -> Result:
    if np.ndim(result.status):
        raise ValueError(
            f"`x0` is a batch of results, of shape {np.shape(result.status)}. Resume it under "
            "`jax.vmap`, or pick one with `result[i]`."
        )
    return result


def _checked_start(x0: Any) -> Tree:
    if isinstance(x0, list) and x0 and all(isinstance(item, int | float) for item in x0):
        x0 = np.asarray(x0)
    if not jax.tree.leaves(x0):
        raise ValueError(f"`x0` holds no arrays: it is {x0!r}. Pass the starting parameters.")
    return jax.tree.map_with_path(_as_floating, x0)


def _as_floating(path: Any, leaf: Any) -> Any:
    array: Any = leaf
    if not isinstance(leaf, jax.Array):
        name = "x0" + jax.tree_util.keystr(path)
        try:
            array = as_numbers(name, leaf)
        except NotNumbersError as error:
            raise _not_a_parameter(leaf) from error
        if jnp.issubdtype(array.dtype, jnp.inexact):
            require_in_range(name, array, column_names(leaf))
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(jnp.result_type(float))
    raise _not_a_parameter(leaf)


def _not_a_parameter(leaf: Any) -> TypeError:
    return TypeError(
        f"`x0` must hold only numbers, but one leaf is {leaf!r}. Move whatever is not a parameter "
        "into `args` (with Equinox, split the model by `eqx.partition`)."
    )


def _require_usable_text(task: Task, given: tuple[Any, ...]) -> None:
    """Text may serve `fun` as labels. If it is used as numbers, JAX's error would not name it."""
    if not any(map(is_text, jax.tree.leaves(task.args))):
        return
    try:
        jax.eval_shape(lambda: evaluated(task))
    except TypeError as error:
        paths = [path for path, leaf in jax.tree.leaves_with_path(task.args) if is_text(leaf)]
        originals = dict(jax.tree.leaves_with_path(given))
        names = [
            f"`args{jax.tree_util.keystr(path)}`"
            + "".join(f" (the column {label!r})" for label in column_names(originals[path]))
            for path in paths
        ]
        raise TypeError(
            f"`fun` failed, and there is text or other objects in {', '.join(names)}, which JAX "
            f"cannot compute with. Encode that as numbers. The failure was: {error}"
        ) from error
