"""Evaluates a function in float64 between its own inputs and outputs, even while x64 is off.

A jaxpr that is traced under `jax.enable_x64` breaks when a transformation replays it outside that
context. So ours keeps its dtypes inside a primitive, and is widened only when it is lowered.

The rule is short: JAX's own arithmetic is bound again with wider dtypes, and nothing else is.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, primitives
from jax.interpreters import batching, mlir

from graal_jax.base import devices, jaxprs
from graal_jax.base.tree import Tree

_primitive = Primitive("graal_jax_in_float64")
_primitive.multiple_results = True

_Dtypes = dict[np.dtype, np.dtype]
_WIDER: _Dtypes = {
    np.dtype(narrow): np.dtype(wide)
    for wide, narrows in (
        (np.float64, (jnp.bfloat16, np.float16, np.float32)),
        (np.complex128, (np.complex64,)),
        (np.int64, (np.int32,)),  # so that an overflow of the data shows
    )
    for narrow in narrows
}
_CALLS = {
    "jit",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
    _primitive.name,
}
_BITWISE = (
    "bitcast",
    "clz",
    "lu_pivots",
    "mulhi",
    "nextafter",
    "population",
    "random",
    "rng",
    "shift",
)
_EXPORTED = {
    thing.name
    for module in (jax.lax, jax.lax.linalg, primitives)
    for thing in vars(module).values()
    if isinstance(thing, Primitive)
}
# Primitives of ours, which compute in the dtype of their first operand.
FOLLOW_THEIR_FIRST: set[Primitive] = set()
_UNEXPORTED = ("bcoo_", "bcsr_", "broadcast_to", "geqrf", "pvary", "reshard", "mesh_cast")


def can_widen(traced: Any) -> bool:
    """Whether the device has float64, and `in_float64` would carry all of a jaxpr's arithmetic."""

    def has_floats(atoms: Sequence[Any]) -> bool:
        dtypes = (getattr(atom.aval, "dtype", bool) for atom in atoms)
        return any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)

    def is_opaque(equation: JaxprEqn) -> bool:
        if equation.primitive.name in ("get", "swap", "new_ref", "io_callback"):
            return True
        computes = has_floats(equation.invars) and has_floats(equation.outvars)
        return computes and not (
            _is_arithmetic(equation) or equation.primitive in FOLLOW_THEIR_FIRST
        )

    equations = jaxprs.equations(traced)
    return devices.platform() in ("cpu", "gpu") and not any(map(is_opaque, equations))


def in_float64(function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """`function(*inputs)`, rounded once at the end. It has no derivatives, and prints nothing."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    leaves = jax.lax.stop_gradient([*traced.consts, *jax.tree.leaves(inputs)])
    outputs = _primitive.bind(*leaves, jaxpr=jaxprs.without_constants(traced))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def is_really_wide() -> Array:
    """Whether `in_float64` widens in this program, which is known only once that is lowered."""
    return in_float64(lambda one: one + 2.0**-40 > one, jnp.float32(1))


def _is_arithmetic(equation: JaxprEqn) -> bool:
    """Whether its meaning is the same in any precision."""
    name = equation.primitive.name
    is_known = name in _EXPORTED or name in _CALLS or name.startswith(_UNEXPORTED)
    return is_known and not name.startswith(_BITWISE)


def _evaluated(wider: _Dtypes, traced: Any, *inputs: Array) -> list[Array]:
    jaxpr, given = jaxprs.body(traced), (*getattr(traced, "consts", ()), *inputs)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any, wide: bool = True) -> Array:
        dtype = getattr(atom.aval, "dtype", None)
        x: Any = np.asarray(atom.val, dtype) if isinstance(atom, Literal) else known[atom]
        return x if dtype not in wider else _cast(x, wider[dtype] if wide else dtype)

    for equation in jaxpr.eqns:
        if not equation.outvars:  # It only prints or asserts.
            continue
        primitive, params = equation.primitive, equation.params
        operands = [read(atom, _is_arithmetic(equation)) for atom in equation.invars]
        if primitive.name in _CALLS:
            outputs = _evaluated(wider, next(filter(jaxprs.is_jaxpr, params.values())), *operands)
        else:
            if _is_arithmetic(equation):
                params = {name: _widened(wider, name, param) for name, param in params.items()}
            if primitive.name == "cond":
                operands[0] = read(equation.invars[0], wide=False)
            if primitive in FOLLOW_THEIR_FIRST:
                operands[0] = read(equation.invars[0])
            with equation.ctx.manager:
                outputs = primitive.bind(*operands, **params)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _widened(wider: _Dtypes, name: str, param: Any) -> Any:
    """A setting of an equation, for wide operands."""
    if name == "precision" and wider and not isinstance(param, tuple):  # It names narrow dtypes.
        return None
    if isinstance(param, tuple) and any(map(jaxprs.is_jaxpr, param)):
        return getattr(param, "_make", tuple)(_widened(wider, name, part) for part in param)
    if jaxprs.is_jaxpr(param):
        types: Any = (variable.aval for variable in jaxprs.body(param).invars)
        types = (t.update(dtype=wider[t.dtype]) if t.dtype in wider else t for t in types)
        new = jax.make_jaxpr(partial(_evaluated, wider, param))(*types)
        return new if isinstance(new, type(param)) else new.jaxpr
    return wider.get(param, param) if isinstance(param, np.dtype) else param


def _cast(x: Array, dtype: np.dtype) -> Array:
    return x if jax.typeof(x).dtype == dtype else jax.lax.convert_element_type(x, dtype)


def _lowered(context: Any, *inputs: Any, jaxpr: Jaxpr) -> Any:
    # An export for several platforms or sizes passes integers whose width x64 would change.
    widens = not context.dim_var_values and "tpu" not in context.module_context.platforms

    def rounded(*operands: Array) -> list[Array]:
        outputs = zip(
            _evaluated(_WIDER if widens else {}, jaxpr, *operands), context.avals_out, strict=True
        )
        return [_cast(output, wanted.dtype) for output, wanted in outputs]

    with jax.enable_x64(True) if widens else contextlib.nullcontext():
        return mlir.lower_fun(rounded)(context, *inputs)


def _batched(inputs: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr) -> Any:
    def of_member(*operands: Array) -> list[Array]:
        split = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])

    outputs = in_float64(jax.vmap(of_member, tuple(axes)), *inputs)
    return outputs, [0] * len(outputs)


def _eagerly(*inputs: Array, jaxpr: Jaxpr) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_primitive.bind, jaxpr=jaxpr))(*inputs)


_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(lambda *_, jaxpr: [output.aval for output in jaxpr.outvars])
mlir.register_lowering(_primitive, _lowered)
batching.primitive_batchers[_primitive] = _batched
