"""Matrix-vector products in the full precision of their dtype."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array


@partial(jax.jit, static_argnames="axes", inline=True)
def contract(a: Array, b: Array, axes: int | tuple[int, int] = 1) -> Array:
    """`jnp.tensordot`, whose inputs an accelerator may not round.

    A CPU never rounds them, and asking it not to makes the product 8 times slower in JAX 0.12.2.
    """
    product = partial(jnp.tensordot, axes=axes)
    return jax.lax.platform_dependent(
        a,
        b,
        cpu=partial(product, precision="default"),
        default=partial(product, precision="highest"),
    )
