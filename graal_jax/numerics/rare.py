"""A branch that a batch skips too, if none of its members takes it.

Under `vmap`, `lax.cond` runs both sides on every call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from graal_jax.numerics import tree, varying
from graal_jax.numerics.tree import Tree

# Not `custom_vmap`, whose rules make the traces of two equal optimisers differ.
_in_any_member = Primitive("graal_jax_in_any_member")
_in_any_member.def_impl(lambda test: test)
_in_any_member.def_abstract_eval(lambda test: test)
mlir.register_lowering(_in_any_member, lambda _, test: [test])


def _over_members(tests: tuple[Array], axes: Any) -> tuple[Array, None]:
    return _in_any_member.bind(jnp.any(tests[0])), None


batching.primitive_batchers[_in_any_member] = _over_members


def on_one_cpu() -> bool:
    """Elsewhere, to ask about a whole batch is to wait for an accelerator or for other devices."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not varying.manual_axes()


def cond(test: Array, rarely: Callable[[], Tree], usually: Tree) -> Tree:
    """`rarely()` if `test` holds, and else `usually`."""
    if not on_one_cpu():
        return varying.cond(test, rarely, lambda: usually)
    wanted = _in_any_member.bind(jnp.asarray(test))
    return varying.cond(wanted, lambda: tree.select(test, rarely(), usually), lambda: usually)
