"""Pickles call this first, by a name that every release since format 2 has. It must not move."""

from typing import Any

from graal_jax.base import formats


def require_known(version: Any) -> int:
    return formats.require_known(version)
