"""Remembers the pandas labels of a prox's settings, for the drivers to compare with the data's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from graal_jax.data import alignment
from graal_jax.data.alignment import Axis
from graal_jax.prox._operators import inner_proxes

Settings, Made = ParamSpec("Settings"), TypeVar("Made")


def keeps_labels(factory: Callable[Settings, Made]) -> Callable[Settings, Made]:
    """For a function that makes a prox from arrays."""
    signature = inspect.signature(factory)

    @functools.wraps(factory)
    def make(*args: Settings.args, **kwargs: Settings.kwargs) -> Made:
        axes = alignment.axes_of(signature.bind(*args, **kwargs).arguments)
        alignment.require_one_order(axes)
        prox = factory(*args, **kwargs)
        vars(prox)["_axes"] = axes
        return prox

    return make


def axes_of(prox: Any) -> list[Axis]:
    """None are left of a prox that JAX has rebuilt from its leaves."""
    if prox is None:
        return []
    inner = [axis for part in inner_proxes(prox) for axis in axes_of(part)]
    return vars(prox).get("_axes", []) + inner
