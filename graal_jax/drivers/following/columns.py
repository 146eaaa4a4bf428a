"""Lets an objective read only those columns of its data that meet a non-zero variable.

The objective is the user's, so its trace is searched for products of a constant matrix with an
*operand* that comes from the parameters by no other product, as in `X @ w` or `X @ (w[:-1] * c)`.
Which rows of the operand matter is found by running the trace, so no operation needs a rule.

A gradient that is written out has the *way back* too, as in `X.T @ residual`, of which only the
entries for the same columns are wanted.
"""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


class _Source(enum.IntEnum):
    CONSTANT = 0
    PARAMETERS = 1
    PRODUCT = 2


class _Product(NamedTuple):
    equation: JaxprEqn
    inputs: list[Any]
    side: int  # of the matrix
    follows_another: bool  # whether its operand comes from a product

    @property
    def matrix(self) -> tuple[Array, int]:
        """With the axis that is summed over."""
        return self._input(self.side)

    @property
    def operand(self) -> tuple[Array, int]:
        return self._input(1 - self.side)

    @property
    def columns(self) -> int:
        matrix, axis = self.matrix
        return matrix.shape[axis]

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix."""
        return self.matrix[0].size // max(self.columns, 1), self.columns

    def rows(self, positions: Array) -> Array:
        matrix, axis = self.matrix
        return _take(matrix, 1 - axis, positions)

    def in_rows(self, block: "Block") -> Array:
        """The product with some `rows`, and 0 in place of the others."""
        part = self.of(block.columns, self.operand[0])
        axis = part.ndim - 1 if self.side else 0
        shape = (*part.shape[:axis], self.shape[0], *part.shape[axis + 1 :])
        places = jnp.zeros(shape, part.dtype).at[(slice(None),) * axis + (block.positions,)]
        return places.set(part, mode="promise_in_bounds", unique_indices=True)

    def of(self, matrix: Array, operand: Array) -> Array:
        inputs = (operand, matrix) if self.side else (matrix, operand)
        return self.equation.primitive.bind(*inputs, **self.equation.params)

    def whole(self) -> Array:
        return self.of(self.matrix[0], self.operand[0])

    def _input(self, side: int) -> tuple[Array, int]:
        return self.inputs[side], self.equation.params["dimension_numbers"][0][side][0]


class Block(NamedTuple):
    """Some columns of a matrix; on the way back, rows."""

    positions: Array
    columns: Array


class Reading:
    """A function of one array, and the matrices that it multiplies that array by.

    It returns a value, or a value and its gradient.
    """

    def __init__(self, function: Callable[[Array], Any], example: Array) -> None:
        self._traced, outputs = jax.make_jaxpr(function, return_shape=True)(example)
        self._structure = jax.tree.structure(outputs)
        self._has_gradient = isinstance(outputs, tuple)
        self.shapes: list[tuple[int, int]] = []  # the rows and columns of each matrix

        def note(product: _Product) -> Array:
            if not product.follows_another:
                self.shapes.append(product.shape)
            return product.whole()

        # A print or a check would also fire in the passes that only look for columns.
        if not self._traced.effects and "dot_general" in _primitives(self._traced.jaxpr):
            jax.eval_shape(lambda x: _replay(self._traced, x, note), example)

    def blocks(self, used: Array, like: Array, width: int) -> tuple[list[Block | None], Array]:
        """`width` columns of each wider matrix, and whether they cover the `used` variables."""
        blocks: list[Block | None] = []
        covered = [jnp.asarray(True)]
        chosen: dict[tuple[int, int], Array] = {}  # the columns, by the shape of the transpose

        def cut(product: _Product) -> Array:
            blocks.append(None)
            if product.follows_another:
                if self._is_the_way_back(product) and product.shape in chosen:
                    blocks[-1] = Block(chosen[product.shape], product.rows(chosen[product.shape]))
            elif product.columns > width:
                operand, axis = product.operand
                others = tuple(other for other in range(operand.ndim) if other != axis)
                needed = jnp.any(operand != 0, axis=others)
                covered.append(jnp.sum(needed) <= width)
                positions = jax.lax.top_k(needed.astype(jnp.float32), width)[1]
                blocks[-1] = Block(positions, _take(*product.matrix, positions))
                chosen[product.shape[::-1]] = positions
            return product.whole()

        # NaN survives any arithmetic, so it marks all that a used variable reaches.
        _replay(self._traced, jnp.where(used, jnp.nan, jnp.zeros_like(like)), cut)
        return blocks, jnp.all(jnp.stack(covered))

    def _is_the_way_back(self, product: _Product) -> bool:
        """A guess from the shapes. A wrong one costs time, as any poor start does."""
        matches = self.shapes.count(product.shape[::-1])
        return self._has_gradient and product.matrix[0].ndim == 2 and matches == 1

    def value(self, point: Array, blocks: list[Block | None]) -> Any:
        """The function at a point that is 0 in all but the variables which the blocks cover.

        A gradient holds only in those variables.
        """
        remaining = iter(blocks)

        def multiply(product: _Product) -> Array:
            if (block := next(remaining)) is None:
                return product.whole()
            if product.follows_another:
                return product.in_rows(block)
            return product.of(block.columns, _take(*product.operand, block.positions))

        return jax.tree.unflatten(self._structure, _replay(self._traced, point, multiply))


def _take(array: Array, axis: int, positions: Array) -> Array:
    index = (slice(None),) * axis + (positions,)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", unique_indices=True)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if equation.primitive.name == "jit":
            yield from _primitives(equation.params["jaxpr"].jaxpr)


def _replay(traced: ClosedJaxpr, point: Array, multiply: Callable[[_Product], Array]) -> list[Any]:
    return [value for value, _ in _evaluate(traced, [(point, _Source.PARAMETERS)], multiply)]


def _evaluate(
    traced: ClosedJaxpr, arguments: list[tuple[Any, _Source]], multiply: Callable[[_Product], Array]
) -> list[tuple[Any, _Source]]:
    jaxpr = traced.jaxpr
    constants = [(constant, _Source.CONSTANT) for constant in traced.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))

    def read(atom: Any) -> tuple[Any, _Source]:
        return (atom.val, _Source.CONSTANT) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        values, sources = [value for value, _ in inputs], [source for _, source in inputs]
        if equation.primitive.name == "jit":
            outputs = _evaluate(equation.params["jaxpr"], inputs, multiply)
        elif _is_product(equation, sources):
            product = _Product(
                equation, values, sources.index(_Source.CONSTANT), _Source.PRODUCT in sources
            )
            outputs = [(multiply(product), _Source.PRODUCT)]
        else:
            source = max(sources, default=_Source.CONSTANT)
            if equation.primitive.name == "while" and source == _Source.PARAMETERS:
                source = _Source.PRODUCT  # no operand may need it: on NaN it might never end
            outputs = [(value, source) for value in _bound(jaxpr, equation, values)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_product(equation: JaxprEqn, sources: list[_Source]) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    fits = sources.count(_Source.CONSTANT) == 1
    return fits and len(summed) == 1 and not batch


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
