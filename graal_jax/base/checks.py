"""Checks of user input. Traced values pass: their range is known only when the program runs."""

import contextlib
import math
import operator
import os
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

# An upper end that was rounded to float32, or typed to six digits, still counts as inside.
TYPING_SLACK = 1 + 1e-5


def is_concrete(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_positive(name: str, number: Any, *, or_zero: bool = False) -> None:
    """Raise unless `number` is one finite real number above zero (or zero, if allowed)."""
    kind = "non-negative" if or_zero else "positive"
    if isinstance(number, jax.core.Tracer):
        return
    array = np.asarray(number)
    if array.ndim or array.dtype.kind in "OUSc":
        raise TypeError(
            f"`{name}` must be one {kind} number, but it is {number!r}. "
            "To try several values, use `gj.sweep` or `jax.vmap`."
        )
    if not (np.isfinite(float(array)) and (float(array) > 0 or (or_zero and float(array) == 0))):
        raise ValueError(f"`{name}` must be {kind} and finite, but it is {number}.")


def require_within(name: str, number: Any, low: float, high: Any, *, or_low: bool = False) -> None:
    """Raise unless low < number <= high, for low >= 0. Traced values pass."""
    require_positive(name, number, or_zero=True)
    if not is_concrete(number, high):
        return
    if not (low < float(number) <= TYPING_SLACK * float(high) or (or_low and float(number) == low)):
        raise ValueError(
            f"`{name}` must be {'at least' if or_low else 'above'} {low:g} and at most "
            f"{float(high):.6g}, but it is {number}."
        )


def require_finite(name: str, number: Any) -> None:
    """Raise unless `number` is None or one finite real number."""
    if number is None or not is_concrete(number):
        return
    array = np.asarray(number)
    if array.ndim or array.dtype.kind not in "fiu" or not np.isfinite(array):
        raise ValueError(f"`{name}` must be one finite number, but it is {number!r}.")


def require_count(name: str, number: Any, *, least: int = 1) -> int:
    """Return `number` as a Python integer. It fixes a shape or a loop, so it cannot be traced."""
    if isinstance(number, jax.core.Tracer):
        raise TypeError(
            f"`{name}` must be known when the program is compiled. Pass a Python integer, and list "
            "it in `static_argnames` of `jax.jit` or `static_args` of `optax.inject_hyperparams`."
        )
    try:
        whole = isinstance(number, float) and number.is_integer()
        count = int(number) if whole else operator.index(number)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but it is {number!r}.") from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {count}.")
    return count


def require_choice(name: str, choice: object, choices: Collection[object]) -> None:
    if choice not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, but it is {choice!r}.")


def require_room(size: int, what: str, mend: str) -> None:
    """Raise if `size` bytes do not fit. After a failed allocation, JAX can wait for ever."""
    if not jax.export.is_symbolic_dim(size) and size > (limit := _memory_limit()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but the limit here is "
            f"{limit / 1e9:,.1f} GB. {mend}"
        )


def _memory_limit() -> float:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()
    with contextlib.suppress(ImportError, ValueError):  # Windows has neither figure
        import resource

        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        return min(installed, allowed if allowed > 0 else math.inf) * jax.process_count()
    return math.inf
