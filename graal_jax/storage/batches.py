"""Applies a function of one solve to a batch of them."""

from collections.abc import Callable
from typing import Any

import jax


def over_batch(function: Callable[[Any], Any], scalar: Any) -> Callable[[Any], Any]:
    """`scalar` is a field that has no axes but those of the batch."""
    for _ in scalar.shape:
        function = jax.vmap(function)
    return function
