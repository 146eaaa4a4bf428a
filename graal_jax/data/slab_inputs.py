"""Finds the slabs among the inputs of a program, without importing the code that makes them."""

from typing import Any

from graal_jax.support import jaxprs

PRODUCT = "graal_jax_sparse_product"
_FIRST_SLAB = 3  # among its inputs, after the operand, the entries and their positions


def slab_types(program: Any) -> set[tuple[Any, Any]]:
    """The shapes and dtypes of the slabs, which repeat a matrix, in a program's sparse products."""
    products = (each for each in jaxprs.equations(program) if each.primitive.name == PRODUCT)
    types: list[Any] = [atom.aval for each in products for atom in each.invars[_FIRST_SLAB:]]
    return {(aval.shape, aval.dtype) for aval in types if aval.shape}
