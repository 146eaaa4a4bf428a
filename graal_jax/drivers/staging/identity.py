"""Compares the Python objects that a trace cannot stand in for."""

import dataclasses
import functools
import inspect
import types
from typing import Any, TypeAlias

import jax
import numpy as np

Key: TypeAlias = Any  # hashable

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


class Callback:
    """A function in a trace. It is equal to one with the same code and the very same captures.

    What they read when they run is then the same too, so it needs no comparing.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self._function, other._function, ())

    @property
    def is_permanent(self) -> bool:
        """Whether all that it captures is kept alive by a module anyway."""
        return _is_permanent(self._function, ())


def _same(first: Any, second: Any, enclosing: tuple[tuple[int, int], ...]) -> bool:
    pair = id(first), id(second)
    if first is second or pair in enclosing:
        return True
    if (key := atom_key(first)) is not None:
        return key == atom_key(second)
    one, other = _wrapped(first), _wrapped(second)
    if one is None or other is None or one[0] != other[0] or len(one[1]) != len(other[1]):
        return False
    return all(_same(a, b, (*enclosing, pair)) for a, b in zip(one[1], other[1], strict=True))


def _is_permanent(thing: Any, enclosing: tuple[int, ...]) -> bool:
    if id(thing) in enclosing or atom_key(thing) is not None:
        return True
    if (wrapped := _wrapped(thing)) is None:
        return isinstance(thing, np.ufunc) or inspect.ismodule(getattr(thing, "__self__", thing))
    return all(_is_permanent(part, (*enclosing, id(thing))) for part in wrapped[1])


def _wrapped(thing: Any) -> tuple[Key, list[Any]] | None:
    """The parts of something that has no state of its own, or None."""
    kind = type(thing)
    if kind is types.FunctionType:
        parts = _captured(thing)
        if _home(thing) == "jax":  # its wrappers keep static arguments in dicts of their own
            parts = [tuple(part.items()) if type(part) is dict else part for part in parts]
        return (thing.__code__, id(thing.__globals__)), parts
    if kind is types.MethodType:
        return kind, [thing.__func__, thing.__self__]
    if kind is types.BuiltinMethodType:
        return (kind, thing.__qualname__), [thing.__self__]
    if kind is functools.partial:
        return kind, [thing.func, thing.args, tuple(thing.keywords.items())]
    if kind is tuple:
        return kind, list(thing)
    if dataclasses.is_dataclass(kind) and _package(kind.__module__) == "jax":
        return kind, [getattr(thing, field.name) for field in dataclasses.fields(kind)]
    return None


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
