"""Loops and branches that work on any mesh, so that their callers need not think of one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

from graal_jax.base import meshes
from graal_jax.base.closures import gate, hoist, sparse_jvp, with_jvp
from graal_jax.base.devices import on_one_cpu

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def while_loop(
    goes_on: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    first: Carry,
    like: Any = None,
) -> Carry:
    place = meshes.placing(first, like)
    return jax.lax.while_loop(goes_on, lambda carry: place(body(carry)), place(first))


def fori_loop(
    lower: ArrayLike,
    upper: ArrayLike,
    body: Callable[[Array, Carry], Carry],
    first: Carry,
    like: Any = None,
) -> Carry:
    place = meshes.placing(first, like)
    return jax.lax.fori_loop(lower, upper, lambda i, carry: place(body(i, carry)), place(first))


def scan(
    body: Callable[[Carry], tuple[Carry, Output]], first: Carry, length: int, like: Any = None
) -> tuple[Carry, Output]:
    """The last carry, and the stacked outputs."""
    place = meshes.placing(first, like)

    def placed_body(carry: Carry, _: None) -> tuple[Carry, Output]:
        carry, output = body(carry)
        return place(carry), output

    return jax.lax.scan(placed_body, place(first), length=length)


def bounded_while(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], first: Carry, most: int
) -> Carry:
    """`while_loop`, for a loop that ends within `most` turns. Reverse mode gets through it."""
    first = meshes.placed_like(first, first)
    (test, test_inputs), (step, step_inputs) = hoist(goes_on, first), hoist(body, first)

    def looped(test_inputs: list[Array], step_inputs: list[Array], first: Carry) -> Carry:
        return while_loop(partial(test, test_inputs), partial(step, step_inputs), first)

    def scanned(inputs: tuple[list[Array], list[Array], Carry]) -> Carry:
        test_inputs, step_inputs, first = inputs

        def turn(carry: Carry) -> tuple[Carry, None]:
            going = test(test_inputs, carry)
            return cond(
                going, lambda: step(*gate(going, (step_inputs, carry))), lambda: carry
            ), None

        return scan(turn, first, most)[0]

    def rule(itself: Callable[..., Carry], primals: Any, tangents: Any) -> tuple[Carry, Carry]:
        return itself(*primals), sparse_jvp(scanned, primals, tangents)

    return with_jvp(looped, rule)(test_inputs, step_inputs, first)


def select(test: ArrayLike, if_true: Output, if_false: Output) -> Output:
    """`jnp.where` on trees."""
    test, if_true, if_false = meshes.on_mesh((test, if_true, if_false))
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_true, if_false)


def cond(test: ArrayLike, if_true: Callable[[], Output], if_false: Callable[[], Output]) -> Output:
    """`lax.cond`, except that both branches run if `test` differs between devices, as under `vmap`.

    Then it does not matter that a branch returns a constant. Nor that it reads a value which the
    devices share, which JAX's rule for batching a `cond` would make vary behind the branch's back.
    """
    if meshes.axes_of(test):
        return select(test, if_true(), if_false())
    return jax.lax.cond(test, lambda: meshes.on_mesh(if_true()), lambda: meshes.on_mesh(if_false()))


def switch(index: Array, branches: Sequence[Callable[[], Output]]) -> Output:
    """`cond`, for any number of cheap branches.

    On an explicit mesh they all run too, since JAX cannot batch one that reads a constant.
    """
    if not (meshes.axes_of(index) or jax.sharding.get_abstract_mesh().explicit_axes):
        return jax.lax.switch(index, [partial(branch) for branch in branches])
    chosen = branches[0]()
    for place, branch in enumerate(branches[1:], 1):
        chosen = select(index == place, branch(), chosen)
    return chosen


def once(
    test: Array, function: Callable[[], Output], otherwise: Output, like: Any = None
) -> Output:
    """`function()` if `test` holds. It is a loop, and so has no reverse derivative.

    Under `vmap`, `cond` would give each member a copy of the data that `function` reads.
    """

    def turn(_: tuple[Array, Output]) -> tuple[Array, Output]:
        return jnp.zeros_like(test), function()

    return while_loop(lambda carry: carry[0], turn, (test, otherwise), like)[1]


def rare_cond(test: ArrayLike, rarely: Callable[[], Output], usually: Output) -> Output:
    """`rarely()` if `test` holds, and else `usually`.

    Under `vmap`, `cond` runs both sides every time. This skips `rarely` if no member needs it.
    """
    if not on_one_cpu():
        return cond(test, rarely, lambda: usually)
    wanted = _in_any_member.bind(jnp.asarray(test))
    return cond(wanted, lambda: select(test, rarely(), usually), lambda: usually)


def _over_members(tests: tuple[Array], axes: Any) -> tuple[Array, None]:
    return _in_any_member.bind(jnp.any(tests[0])), None


# Not `custom_vmap`, whose rules make the traces of two equal optimisers differ.
_in_any_member = Primitive("graal_jax_in_any_member")
_in_any_member.def_impl(lambda test: test)
_in_any_member.def_abstract_eval(lambda test: test)
mlir.register_lowering(_in_any_member, lambda _, test: [test])
batching.primitive_batchers[_in_any_member] = _over_members


def in_turn(function: Callable[[], Output]) -> Output:
    """`function()`, with no derivative. On one CPU, a batch computes its members one by one.

    That suits a nest of loops, in each of which a batch would wait for its slowest member.
    """
    pure, closed = hoist(function)
    call = _sequential(pure) if on_one_cpu() else pure
    return call(jax.lax.stop_gradient(closed))


def _sequential(pure: Callable[[list[Array]], Output]) -> Callable[[list[Array]], Output]:
    """Not JAX's `sequential_vmap`, whose rule is a reference cycle that keeps the user's trace."""

    def rule(_: int, batched: Any, closed: list[Array]) -> tuple[Output, Output]:
        def of_member(own: dict[int, Any]) -> Output:
            return _sequential(pure)([own.get(index, leaf) for index, leaf in enumerate(closed)])

        final = jax.lax.map(of_member, {i: leaf for i, leaf in enumerate(closed) if batched[0][i]})
        return final, jax.tree.map(lambda _: True, final)

    function = jax.custom_batching.custom_vmap(pure)
    function.def_vmap(rule)
    return function
