"""Lets an objective read only those columns of its data that meet a non-zero variable.

That is done where the parameters go straight into a product with a constant matrix, as in `X @ w`,
`X @ w[1:]` or `X @ w.reshape(-1, 3)`. Each entry of such an operand is one variable, so the columns
follow from the indices alone. Any other product is computed whole.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from graal_jax.base import jaxprs

# These only move or drop entries, and repeat none.
_MOVES = {"reshape", "slice", "split", "squeeze", "transpose", "convert_element_type", "copy"}


class _Source(enum.Enum):
    CONSTANT = enum.auto()
    PARAMETERS = enum.auto()  # some of them, as they are
    COMPUTED = enum.auto()  # from the parameters


class _Product(NamedTuple):
    equation: JaxprEqn
    inputs: list[Any]
    side: int  # of the matrix

    @property
    def matrix(self) -> tuple[Array, int]:
        """With the axis that is summed over."""
        return self._input(self.side)

    @property
    def operand(self) -> tuple[Array, int]:
        return self._input(1 - self.side)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix."""
        matrix, axis = self.matrix
        return matrix.size // max(matrix.shape[axis], 1), matrix.shape[axis]

    def of(self, matrix: Array, operand: Array) -> Array:
        inputs = (operand, matrix) if self.side else (matrix, operand)
        return self.equation.primitive.bind(*inputs, **self.equation.params)

    def _input(self, side: int) -> tuple[Array, int]:
        return self.inputs[side], self.equation.params["dimension_numbers"][0][side][0]


class Block(NamedTuple):
    """Some columns of a matrix."""

    positions: Array
    columns: Array


class Products:
    """A function of one array, and the matrices that it multiplies that array by."""

    def __init__(self, function: Callable[[Array], Any], example: Array) -> None:
        self._traced, outputs = jax.make_jaxpr(function, return_shape=True)(example)
        self._structure, self._dtype = jax.tree.structure(outputs), example.dtype
        self.shapes: list[tuple[int, int]] = []  # the rows and columns of each matrix
        # A print or a check would also fire in the pass that only takes the columns.
        if not self._traced.effects:
            jax.eval_shape(
                lambda x: self.shapes.extend(p.shape for p in self._products(x)), example
            )

    def blocks(self, used: Array, width: int) -> list[Block | None]:
        """`width` columns of each wider matrix, which cover at most as many `used` variables."""

        def cut(product: _Product) -> Block:
            operand, axis = product.operand
            others = tuple(other for other in range(operand.ndim) if other != axis)
            needed = jnp.any(operand != 0, axis=others)
            positions = jax.lax.top_k(needed.astype(jnp.float32), width)[1]
            return Block(positions, _take(*product.matrix, positions))

        products = self._products(jnp.asarray(used, self._dtype))
        return [cut(product) if product.shape[1] > width else None for product in products]

    def value(self, point: Array, blocks: list[Block | None]) -> Any:
        """The function at a point that is 0 in all but the variables which the blocks cover.

        Its derivatives hold only in those variables.
        """
        remaining = iter(blocks)

        def multiply(product: _Product) -> Array:
            if (block := next(remaining)) is None:
                return product.of(product.matrix[0], product.operand[0])
            return product.of(block.columns, _take(*product.operand, block.positions))

        outputs = _evaluate(self._traced, [(point, _Source.PARAMETERS)], multiply, computes=True)
        return jax.tree.unflatten(self._structure, [value for value, _ in outputs])

    def _products(self, marks: Array) -> list[_Product]:
        """With `marks` moved as the parameters would be. Nothing is computed from them."""
        products: list[_Product] = []
        _evaluate(self._traced, [(marks, _Source.PARAMETERS)], products.append, computes=False)
        return products


def _take(array: Array, axis: int, positions: Array) -> Array:
    index = (slice(None),) * axis + (positions,)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", unique_indices=True)


def _evaluate(
    traced: Any,
    arguments: list[tuple[Any, _Source]],
    multiply: Callable[[_Product], Any],
    computes: bool,
) -> list[tuple[Any, _Source]]:
    jaxpr = jaxprs.body(traced)
    constants = [(constant, _Source.CONSTANT) for constant in traced.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))

    def read(atom: Any) -> tuple[Any, _Source]:
        return (atom.val, _Source.CONSTANT) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        values, sources = [value for value, _ in inputs], [source for _, source in inputs]
        if equation.primitive.name == "jit":
            outputs = _evaluate(equation.params["jaxpr"], inputs, multiply, computes)
        elif _is_product(equation, sources):
            product = _Product(equation, values, sources.index(_Source.CONSTANT))
            outputs = [(multiply(product), _Source.COMPUTED)]
        elif (source := _source(equation, sources)) != _Source.COMPUTED or computes:
            outputs = [(value, source) for value in _bound(jaxpr, equation, values)]
        else:
            outputs = [(None, source)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _source(equation: JaxprEqn, sources: list[_Source]) -> _Source:
    if set(sources) <= {_Source.CONSTANT}:
        return _Source.CONSTANT
    is_move = equation.primitive.name in _MOVES and sources == [_Source.PARAMETERS]
    return _Source.PARAMETERS if is_move else _Source.COMPUTED


def _is_product(equation: JaxprEqn, sources: list[_Source]) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    return set(sources) == {_Source.CONSTANT, _Source.PARAMETERS} and len(summed) == 1 and not batch


def _bound(jaxpr: Jaxpr, equation: JaxprEqn, values: list[Any]) -> list[Any]:
    """Through JAX's own interpreter, since the way to bind a primitive differs between releases."""
    pairs = zip(equation.invars, values, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = Jaxpr(
        [],
        list(given),
        equation.outvars,
        [equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())
