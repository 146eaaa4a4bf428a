"""Keys that are equal only if two programs would be: of a jaxpr, or of an optimiser's recipe."""

import dataclasses
import functools
import hashlib
import inspect
import os
import types
from collections.abc import Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from graal_jax.base import jaxprs

Key: TypeAlias = Any  # compared by `==`

_ATOMS = (type(None), bool, int, str, bytes, np.dtype, jax.tree_util.PyTreeDef)
_NUMBERS = (float, complex, np.generic)
_PURE_PACKAGES = ("graal_jax", "optax")
_TYPE_PACKAGES = (*_PURE_PACKAGES, "builtins", "jax", "numpy")

_WITH_A_RULE = ("custom_jvp_call", "custom_vjp_call", "custom_lin")
_IN_JAX = " at " + os.path.dirname(jax.__file__) + os.sep


class UnkeyableError(Exception):
    """No key could tell when a program made from this may be used again."""


def atom_key(thing: object) -> Key:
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


class TraceKey:
    """`content` is the key. It leaves out custom derivative rules, which have not run yet."""

    def __init__(self, traced: Any) -> None:
        self.has_rules = self.has_arrays = False
        self.may_recur = True  # False if it may hold an object that no later trace will
        self._hides_code = False
        self.content = self._value(traced)
        if self._hides_code:
            self.content = self.content, self._expanded(traced)

    def _expanded(self, traced: Any) -> Key:
        jaxpr, known = jaxprs.body(traced), getattr(traced, "consts", [])
        types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)][len(known) :]
        try:
            again = jax.jit(lambda *rest: jax.core.eval_jaxpr(jaxpr, known, *rest)).trace(*types)
            return self._value(jaxprs.expanded(again))
        except Exception:  # when in doubt, compile
            return self._unequal()

    def _value(self, thing: Any) -> Key:
        if (key := atom_key(thing)) is not None:
            return key
        if jaxprs.is_jaxpr(thing):
            return self._jaxpr(jaxprs.body(thing)), self._value(getattr(thing, "consts", ()))
        if isinstance(thing, tuple | list):
            return type(thing), tuple(map(self._value, thing))
        if isinstance(thing, dict):
            return dict, self._value(list(thing.items()))
        if jaxprs.is_array(thing):
            return self._array(thing)
        if isinstance(thing, type | jax.sharding.Mesh) or not callable(thing):
            return (type(thing), thing) if isinstance(thing, Hashable) else self._unequal()
        if dataclasses.is_dataclass(thing) and type(thing).__module__.startswith("jax."):
            fields = dataclasses.fields(thing)  # of JAX's wrapper of a callback
            return type(thing), self._value([getattr(thing, field.name) for field in fields])
        self.may_recur = False
        # The key holds the object too, so that no other gets its id.
        return thing if inspect.ismethod(thing) else (id(thing), thing)

    def _jaxpr(self, jaxpr: Any) -> Key:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Key:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(atom: Any) -> Key:
            if not isinstance(atom, Literal):
                return numbers[atom]
            return atom.aval, np.asarray(atom.val).tobytes()

        inputs = define(jaxpr.constvars), define(jaxpr.invars)
        equations = tuple(
            (e.primitive, e.ctx, tuple(map(use, e.invars)), self._settings(e), define(e.outvars))
            for e in jaxpr.eqns
        )
        return inputs, equations, tuple(map(use, jaxpr.outvars))

    def _settings(self, equation: JaxprEqn) -> Key:
        settings = equation.params
        if equation.primitive.name in _WITH_A_RULE:
            self.has_rules = True
            return self._value(settings.get("call_jaxpr"))
        if equation.primitive.name == "call_hi_primitive" and "_prim" in settings:
            return self._high_level(settings["_prim"])
        if equation.primitive.name == "jit" and _is_jax_function_with_rule(settings["jaxpr"]):
            return id(settings["jaxpr"]), settings["jaxpr"]
        return tuple((name, self._value(setting)) for name, setting in settings.items())

    def _high_level(self, operation: Any) -> Key:
        """One of JAX's that has only plain settings, as `nonzero` has, is known by them."""
        settings = jax.tree.leaves(operation.params, is_leaf=callable)
        if type(operation).__module__.startswith("jax.") and all(map(atom_key, settings)):
            return operation
        self.has_rules = self._hides_code = True
        return type(operation)

    def _array(self, array: Any) -> Key:
        self.has_arrays = True
        if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
            return self._unequal()
        entries = array
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                entries = jax.random.key_data(array)
        content = np.ascontiguousarray(entries).reshape(-1).view(np.uint8).data
        return array.shape, array.dtype, hashlib.sha256(content).digest()

    def _unequal(self) -> Key:
        self.may_recur = False
        return object()


def _is_jax_function_with_rule(traced: Any) -> bool:
    """Such as `softplus`. JAX keeps one jaxpr for it, rule and all, which can stand for itself."""
    rules = [each for each in traced.eqns if each.primitive.name == "custom_jvp_call"]
    if not rules or traced.consts:
        return False
    functions = traced, *(each.params["call_jaxpr"] for each in rules)
    return all(_IN_JAX in jaxprs.body(each).debug_info.func_src_info for each in functions)
