"""Hashes of a sparse matrix's entries, rows and columns, which NumPy and XLA compute alike."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_CHUNK = 1 << 15  # entries whose temporaries stay in the cache
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio; it and its upper half are odd


def can_hash(dtype: Any) -> bool:
    return dtype.kind in "biu" or dtype in (np.float32, np.float64)


def word_type(dtype: Any) -> Any:
    return np.uint64 if dtype.itemsize == 8 else np.uint32


def on_host(entries: np.ndarray, positions: np.ndarray) -> np.ndarray:
    sums = []
    for start in range(0, len(entries), _CHUNK):
        some = slice(start, start + _CHUNK)
        places = np.arange(start, start + len(entries[some]), dtype=np.uint32)
        parts = _mixed_parts(entries[some], positions[some], places)
        sums.append([part.sum(dtype=part.dtype) for part in parts])
    return np.array([np.sum(part, dtype=part[0].dtype) for part in zip(*sums, strict=True)])


def transposed(hashes: Any) -> Any:
    return hashes[..., np.array([0, 2, 1])]


@jax.jit
def matches(entries: Array, positions: Array, expected: Array) -> Array:
    places = jnp.arange(len(entries), dtype=np.uint32)
    parts = _mixed_parts(jax.lax.stop_gradient(entries), positions, places)
    zeros = [part.dtype.type(0) for part in parts]
    # XLA's CPU backend fuses a joint reduction with its producers, but not three separate ones.
    sums = jax.lax.reduce(parts, zeros, lambda a, b: list(map(operator.add, a, b)), (0,))
    first, second, third = (x.astype(expected.dtype) == expected[k] for k, x in enumerate(sums))
    return first & second & third


def _mixed_parts(entries: Any, positions: Any, places: Any) -> list[Any]:
    word = word_type(entries.dtype)
    bits = entries.view(word) if entries.dtype.kind == "f" else entries.astype(word)
    rows, columns = (positions[:, axis].astype(np.uint32) for axis in (0, 1))
    return [_mixed(bits, places.astype(word)), _mixed(rows, places), _mixed(columns, places)]


def _mixed(words: Any, places: Any) -> Any:
    """One to one in each word, so that a change to a single one always shows."""
    word, bits = words.dtype.type, 8 * words.dtype.itemsize
    odd, half = word(_GOLDEN >> (64 - bits)), word(bits // 2)
    mixed = words + places * odd
    mixed = (mixed ^ (mixed >> half)) * odd
    return mixed ^ (mixed >> half)
