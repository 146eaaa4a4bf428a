"""Checks and normalises what the user hands to a driver, before anything is traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from graal_jax import _checks as checks
from graal_jax._tree import Tree
from graal_jax.drivers.result import Result
from graal_jax.prox import Prox


class Task(NamedTuple):
    """A problem as the user stated it."""

    fun: Callable[..., Any]
    start: Tree | Result
    args: tuple[Any, ...]
    prox: Prox | None
    tol: Any
    has_aux: bool


def checked_task(fun: Any, x0: Any, args: Any, prox: Any, tol: Any, has_aux: bool) -> Task:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(params, *args)`, but it is {fun!r}.")
    if prox is not None and not isinstance(prox, Prox):
        raise TypeError(
            f"`prox` must come from `gj.prox`, as in `gj.prox.l1(0.1)`, but it is {prox!r}. Wrap "
            "an operator of your own in `gj.prox.custom`, and a tree of them in `gj.prox.per_leaf`."
        )
    if tol is not None:
        checks.require_positive("tol", tol, or_zero=True)
        tol = float(tol) if checks.is_concrete(tol) else tol
    args = tuple(args) if isinstance(args, tuple) else (args,)
    start = _checked_result(x0) if isinstance(x0, Result) else _checked_start(x0)
    return Task(fun, start, jax.tree.map(_as_array_if_table, args), prox, tol, bool(has_aux))


def checked_method(method: Any) -> optax.GradientTransformation | None:
    if method is None:
        return None
    if not (hasattr(method, "init") and hasattr(method, "update")):
        name = getattr(method, "__name__", None)
        mend = f"Call the factory: `method={name}(...)`." if name else "Try `gj.fast_graal()`."
        raise TypeError(f"`method` must be an Optax optimiser, but it is {method!r}. {mend}")
    if isinstance(method, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(method.init, method.update)
    return method


def _checked_result(result: Result) -> Result:
    if np.ndim(result.status):
        raise ValueError(
            f"`x0` is a batch of results, of shape {np.shape(result.status)}. Resume it under "
            "`jax.vmap`, or pick one with `jax.tree.map(lambda leaf: leaf[i], result)`."
        )
    return result


def _checked_start(x0: Any) -> Tree:
    if isinstance(x0, list) and x0 and all(isinstance(item, int | float) for item in x0):
        x0 = np.asarray(x0)
    if not jax.tree.leaves(x0):
        raise ValueError(f"`x0` holds no arrays: it is {x0!r}. Pass the starting parameters.")
    return jax.tree.map(_as_floating, x0)


def _as_floating(leaf: Any) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(jnp.result_type(float))
    raise TypeError(
        f"`x0` must hold only numbers, but one leaf is {leaf!r}. Move whatever is not a parameter "
        "into `args` (with Equinox, split the model by `eqx.partition`)."
    )


def _as_array_if_table(leaf: Any) -> Any:
    """pandas and SciPy objects as arrays, so that they are data and not part of the program."""
    if hasattr(leaf, "to_numpy"):
        return leaf.to_numpy()
    if hasattr(leaf, "tocoo"):
        from jax.experimental import sparse

        return sparse.BCOO.from_scipy_sparse(leaf)
    return leaf
