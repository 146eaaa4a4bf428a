"""Turns a jaxpr into a key that is equal only for the same computation and the same derivatives."""

import enum
import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives

from graal_jax.drivers.staging.identity import Callback, UnkeyableError, atom_key
from graal_jax.numerics import tree
from graal_jax.support.jaxprs import is_host_array

_DEEPEST_RULE = 4  # a rule may call a new function with a rule, and so on without end
_LIBRARIES = tuple(os.path.dirname(str(module.__file__)) + os.sep for module in (jax, tree))


class Holds(enum.Flag):
    """What a jaxpr keeps alive that may be the user's."""

    NOTHING = 0
    ARRAYS = enum.auto()
    RULES = enum.auto()
    CALLBACKS = enum.auto()
    # While JAX's 32-bit copy of a NumPy array lives, JAX reads it in place of the array.
    CONVERSIONS = enum.auto()


class TraceKey(NamedTuple):
    content: Hashable
    holds: Holds


# JAX hands back the same jaxpr for each call of a jitted function, such as most of `jax.numpy`.
_known: weakref.WeakKeyDictionary[Jaxpr, TraceKey] = weakref.WeakKeyDictionary()


def trace_key(traced: Jaxpr | ClosedJaxpr) -> TraceKey:
    """The values of the constants are part of the key only for a `ClosedJaxpr`."""
    reader = _Reader(())
    return TraceKey(reader.value(traced), reader.holds)


class _Reader:
    def __init__(self, open_rules: tuple[Hashable, ...]) -> None:
        self._open_rules = open_rules
        self.holds = Holds.NOTHING

    def value(self, thing: Any) -> Hashable:
        if (key := atom_key(thing)) is not None:
            return key
        if isinstance(thing, ClosedJaxpr):  # in newer JAX, every jaxpr is one
            is_kept_by_jax = thing.jaxpr in _known
            if not is_kept_by_jax and any(map(_may_be_converted, thing.consts)):
                self.holds |= Holds.CONVERSIONS
            return self._remembered(thing.jaxpr), self.value(thing.consts)
        if isinstance(thing, Jaxpr):
            return self._remembered(thing)
        if isinstance(thing, tuple | list):
            return type(thing), tuple(map(self.value, thing))
        if isinstance(thing, dict):
            return dict, self.value(list(thing.items()))
        if isinstance(thing, jax.Array) or is_host_array(thing):
            self.holds |= Holds.ARRAYS
            return _array_key(thing)
        if callable(thing) and not isinstance(thing, type | jax.sharding.Mesh):
            callback = Callback(thing)
            self.holds |= Holds.NOTHING if callback.is_permanent else Holds.CALLBACKS
            return callback
        if not isinstance(thing, Hashable):
            raise UnkeyableError
        return type(thing), thing

    def _remembered(self, jaxpr: Jaxpr) -> Hashable:
        if (key := _known.get(jaxpr)) is None:
            reader = _Reader(self._open_rules)
            try:
                key = TraceKey(reader._jaxpr(jaxpr), reader.holds)
            except UnkeyableError:
                # If this very jaxpr comes again, JAX is keeping it, and it can stand for itself.
                _known[jaxpr] = TraceKey(object(), Holds.ARRAYS | Holds.RULES | Holds.CALLBACKS)
                raise
            # A callback may lead back to the jaxpr, which would then never be freed.
            if not self._open_rules and Holds.CALLBACKS not in key.holds:
                _known[jaxpr] = key._replace(holds=key.holds & ~Holds.CONVERSIONS)
        self.holds |= key.holds
        return key.content

    def _jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(atoms: Any) -> Hashable:
            return tuple(
                self._literal(atom) if isinstance(atom, Literal) else numbers[atom]
                for atom in atoms
            )

        inputs = define(jaxpr.constvars), define(jaxpr.invars)
        equations = tuple(
            (eqn.primitive, use(eqn.invars), self._settings(eqn), define(eqn.outvars))
            for eqn in jaxpr.eqns
        )
        return inputs, equations, use(jaxpr.outvars)

    def _literal(self, literal: Literal) -> Hashable:
        if literal.aval.shape:  # type: ignore[attr-defined]
            return self.value(literal.val)
        return literal.aval, np.asarray(literal.val).tobytes()

    def _settings(self, eqn: JaxprEqn) -> Hashable:
        if eqn.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p):
            return eqn.ctx, self._with_rule(eqn)
        return eqn.ctx, tuple((name, self.value(v)) for name, v in eqn.params.items())

    def _with_rule(self, eqn: JaxprEqn) -> Hashable:
        """A derivative rule is Python that has not run yet, so it is traced too."""
        body = eqn.params["call_jaxpr"]
        source = str(body.jaxpr.debug_info.func_src_info)
        if not any(folder in source for folder in _LIBRARIES):
            self.holds |= Holds.RULES
        function = source, self.value(body)
        if function in self._open_rules:  # most rules call their own function
            return self._open_rules.index(function)
        if len(self._open_rules) == _DEEPEST_RULE:
            raise UnkeyableError
        reader = _Reader((*self._open_rules, function))
        rule = reader.value(_derivative(eqn))
        self.holds |= reader.holds
        return function, rule


def _derivative(eqn: JaxprEqn) -> ClosedJaxpr:
    """The trace of an equation's custom derivative in all that can have one."""
    types: list[Any] = [atom.aval for atom in eqn.invars]
    moving = [
        index
        for index in range(eqn.params["num_consts"], len(types))
        if jnp.issubdtype(types[index].dtype, jnp.inexact)
    ]

    def differentiate(*inputs: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            operands = [moved.get(index, given) for index, given in enumerate(inputs)]
            outputs = _apply(eqn, operands)
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        point = {index: inputs[index] for index in moving}
        # Negated, so that the trace tells a tangent from the point.
        if eqn.primitive is primitives.custom_jvp_call_p:
            return jax.jvp(call, (point,), (jax.tree.map(jax.lax.neg, point),))
        outputs, pull_back = jax.vjp(call, point)
        return outputs, pull_back(jax.tree.map(jax.lax.neg, outputs))

    try:
        return jax.make_jaxpr(differentiate)(*types)
    except Exception as error:  # The solve may never need this rule; if it does, it raises again.
        raise UnkeyableError from error


def _apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    inputs: list[Any] = [Var(atom.aval) for atom in eqn.invars]
    alone = eqn.params["call_jaxpr"].jaxpr.replace(
        constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn.replace(invars=inputs)]
    )
    return jax.core.eval_jaxpr(alone, [], *operands)


def _may_be_converted(constant: Any) -> bool:
    narrow = np.float32, np.complex64, np.int32, np.uint32
    is_narrow = is_host_array(constant) and constant.dtype in narrow
    return is_narrow and jnp.result_type(float) == np.float32


def _array_key(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        raise UnkeyableError
    entries = array
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            entries = jax.random.key_data(array)
    digest = hashlib.sha256(np.ascontiguousarray(entries).reshape(-1).view(np.uint8).data).digest()
    return array.shape, array.dtype, digest
