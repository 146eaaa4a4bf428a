"""Counts and picture files."""

import dataclasses
import pathlib
from typing import Any

import jax
import numpy as np

from graal_jax import Result
from graal_jax.base.extras import require


def relative_gaps(result: Result, optimal_value: float) -> np.ndarray:
    """The least (f - f*) / (f(x0) - f*) so far, after each evaluation."""
    assert result.trace is not None
    gaps = np.fmin.accumulate(np.asarray(result.trace.value), axis=-1) - optimal_value
    return gaps / gaps[..., :1]


def evaluations_to_reach(gaps: np.ndarray, target: float) -> int | None:
    """How many evaluations one run needed, or None if it did not get there."""
    reached = gaps <= target
    return int(reached.argmax()) + 1 if reached.any() else None


def truncated(result: Result, num_evals: int) -> Result:
    """`result` with only the start of its trace."""
    trace = jax.tree.map(lambda column: np.asarray(column)[..., :num_evals], result.trace)
    return dataclasses.replace(result, trace=trace)


def panels(title: str, count: int) -> Any:
    """Axes side by side, made without pyplot, so that no display is needed."""
    size = 5 + 3 * count, 4.2
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    return figure.subplots(1, count)


def save(ax: Any, path: pathlib.Path) -> None:
    ax.figure.savefig(path, dpi=130)
    print(f"Saved {path}")
