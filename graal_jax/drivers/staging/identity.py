"""Compares our optimisers and Optax's by their arguments, since they are slow to trace."""

import functools
import types
from typing import Any, TypeAlias

import jax
import numpy as np

Key: TypeAlias = Any  # compared by `==`

_ATOMS = (type(None), bool, int, str, bytes, np.dtype, jax.tree_util.PyTreeDef)
_NUMBERS = (float, complex, np.generic)
_PURE_PACKAGES = ("graal_jax", "optax")
_TYPE_PACKAGES = (*_PURE_PACKAGES, "builtins", "jax", "numpy")


class UnkeyableError(Exception):
    """No key could tell when a program made from this may be used again."""


def atom_key(thing: Any) -> Key:
    """The key of an immutable value, which tells 1 from True and 0.0 from -0.0; else None."""
    if isinstance(thing, _ATOMS):
        return type(thing), thing
    return (type(thing), repr(thing)) if isinstance(thing, _NUMBERS) else None


def recipe(thing: Any, enclosing: tuple[int, ...] = ()) -> Key:
    """The key of an optimiser built only from our code, Optax's, and numbers.

    That code reads nothing but its arguments, and is slow to trace. Anything else is unkeyable.
    """
    if (key := atom_key(thing)) is not None:
        return key
    if isinstance(thing, jax.Array | np.ndarray):
        if isinstance(thing, jax.core.Tracer) or thing.ndim or not _is_numeric(thing):
            raise UnkeyableError
        return jax.typeof(thing), np.asarray(thing).tobytes()
    if isinstance(thing, type) and _package(thing.__module__) in _TYPE_PACKAGES:
        return thing
    if id(thing) in enclosing:
        return enclosing.index(id(thing))
    label, parts = _ingredients(thing)
    return label, tuple(recipe(part, (*enclosing, id(thing))) for part in parts)


def _ingredients(thing: Any) -> tuple[Key, list[Any]]:
    kind = type(thing)
    if kind is types.FunctionType and _home(thing) in _PURE_PACKAGES:
        return thing.__code__, _captured(thing)
    if kind is types.MethodType:
        return kind, [thing.__func__, thing.__self__]
    if kind is functools.partial:
        return kind, [thing.func, thing.args, thing.keywords]
    if kind is dict:
        return kind, list(thing.items())
    is_pure = _package(kind.__module__) in _PURE_PACKAGES
    if kind in (tuple, list) or (is_pure and isinstance(thing, tuple)):
        return kind, list(thing)
    if is_pure and hasattr(thing, "__dict__"):
        return kind, [vars(thing)]
    raise UnkeyableError


def _captured(function: types.FunctionType) -> list[Any]:
    keywords = tuple((function.__kwdefaults__ or {}).items())
    return [*map(_contents, function.__closure__ or ()), function.__defaults__, keywords]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable not yet assigned
        return None


def _is_numeric(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, np.number) or array.dtype == bool


def _home(function: types.FunctionType) -> str:
    """Not `__module__`, which `functools.wraps` overwrites."""
    return _package(function.__globals__.get("__name__"))


def _package(module: Any) -> str:
    return str(module).partition(".")[0]
