"""Curves of convergence, stepsizes and coefficients. They import matplotlib on use."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from graal_jax.base.extras import require
from graal_jax.comparing import Comparison
from graal_jax.plot import lines
from graal_jax.plot.lines import SPARE_COLORS, Curves, color
from graal_jax.solver.result import Result, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["color", "comparison", "convergence", "path", "stepsizes"]

_HIGHEST = 1e200  # Above this, the margins and ticks of a logarithmic axis overflow.


def convergence(
    results: Result | Mapping[str, Result],
    *,
    optimal_value: Any = None,
    best_so_far: bool = True,
    initial_stepsizes: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the gap f - f*, or without `optimal_value` the gradient norm, against evaluations.

    Args:
      results: a `Result` of `run` or `sweep`, or a mapping from labels to such. Each instance of a
        sweep gets its own colour, graded over the stepsizes. In a mapping, each label gets a
        `color`, and each instance a marker.
      optimal_value: f*: one number, or one for each instance of a sweep. Gaps below one rounding
        of it are drawn at that level.
      best_so_far: draw the least value so far, which hides a method's trial points.
      initial_stepsizes: for the legend, if the result does not know them, as a `sweep` does.
      ax: the axes to draw in; by default those of a new figure.

    Returns:
      The axes. `ax.figure.savefig(path)` saves the picture.
    """

    def curves(trace: Trace) -> np.ndarray:
        heights = (
            _drawable(trace.grad_norm) if optimal_value is None else _gaps(trace, optimal_value)
        )
        return np.fmin.accumulate(heights, axis=-1) if best_so_far else heights

    quantity = "gradient norm" if optimal_value is None else "gap $f - f^*$"
    title = f"{quantity}, best so far" if best_so_far else quantity
    return _draw(results, curves, title, initial_stepsizes, ax)


def stepsizes(
    results: Result | Mapping[str, Result],
    *,
    initial_stepsizes: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the stepsize against evaluations. The arguments are those of `convergence`."""
    return _draw(
        results, lambda trace: _drawable(trace.stepsize), "stepsize", initial_stepsizes, ax
    )


def comparison(compared: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the gap at each method's answer against evaluations, from the result of `gj.compare`.

    The dotted line is the target. Gaps below one rounding of the values are drawn at that level.
    """
    if not isinstance(compared, Comparison):
        raise TypeError(f"Expected the result of `gj.compare`, but got {type(compared)}.")
    curves = {}
    for label, gaps in compared.gaps.items():
        rounding = np.finfo(gaps.dtype).eps * np.abs(compared.values[label])
        curves[label] = Curves(_drawable(np.maximum(gaps, rounding))[None, None, 1:])
    ax = _new_axes() if ax is None else ax
    lines.draw_labelled(ax, curves)
    _finish(ax, "gap $f - f^*$" if compared.optimal_value is not None else "gap to the least value")
    if (first := float(gaps[0])) > 0:
        ax.axhline(compared.target * first, color="black", linestyle=":", linewidth=1)
        # A method that diverges would otherwise flatten all the other curves.
        ax.set_ylim(top=min(ax.get_ylim()[1], 1e3 * first))
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-6 * compared.target * first))
    return ax


def path(
    result: Result, strengths: Any = None, *, names: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each coefficient against the strength, from the result of `gj.path`.

    The largest few are drawn in colour and named. A member that failed leaves a gap, and one that
    stalled or ran out of evaluations is marked on the axis.

    Args:
      result: what `gj.path` returned.
      strengths: for the horizontal axis; by default its own. It is logarithmic if all are positive.
      names: a label for each coefficient, in the order of the parameters' leaves. By default they
        are named by their place.
      ax: the axes to draw in; by default those of a new figure.

    Returns:
      The axes.
    """
    if not isinstance(result, Result):
        raise TypeError(f"Pass the `Result` of `gj.path` first, but it is {type(result)}.")
    strengths = result.strength if strengths is None else strengths
    if strengths is None:
        raise ValueError("This result has no strengths. Pass that of `gj.path`, or `strengths`.")
    if np.ndim(result.status) > 1:
        raise ValueError("This is a batch of paths, or a sweep. Pass one path, as in `result[0]`.")
    strengths = np.asarray(strengths, float)
    coefficients, labels = _coefficients(result, strengths, names)
    order = np.argsort(strengths)
    strengths, coefficients = strengths[order], coefficients[order]
    sizes = np.nansum(np.abs(coefficients), axis=0)
    ranked = np.argsort(-sizes, kind="stable")[: max(np.count_nonzero(sizes), 1)]
    ax = _new_axes() if ax is None else ax
    for column, shade in zip(ranked, SPARE_COLORS, strict=False):
        ax.plot(strengths, coefficients[:, column], color=shade, label=labels[column])
    if len(rest := ranked[len(SPARE_COLORS) :]):
        ax.plot(strengths, coefficients[:, rest], color="0.8", linewidth=0.8, zorder=1)
    if len(doubtful := strengths[~np.asarray(result.converged)[order]]):
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(doubtful, np.zeros_like(doubtful), "kx", label="not converged", **style)
    scale = "log" if np.nanmin(strengths) > 0 else "linear"
    ax.set(xlabel="strength", ylabel="coefficient", xscale=scale)
    ax.grid(alpha=0.25)
    lines.legend(ax)
    return ax


def _coefficients(result: Any, strengths: np.ndarray, names: Any) -> tuple[np.ndarray, list[str]]:
    """A row for each member, and a label for each column."""
    if strengths.ndim != 1 or np.shape(result.status) != strengths.shape:
        raise ValueError(
            f"`strengths` has shape {strengths.shape}, but the result is a batch of shape "
            f"{np.shape(result.status)}. Pass one path, and the strengths given to `gj.path`."
        )
    columns, labels = [], []
    for place, leaf in jax.tree.leaves_with_path(result.params):
        leaf = np.abs(leaf) if np.iscomplexobj(leaf) else np.asarray(leaf)
        columns.append(leaf.reshape(len(strengths), -1).astype(float))
        stem = jax.tree_util.keystr(place, simple=True, separator=".")
        labels += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape[1:])]
    if names is not None and len(names) != len(labels):
        raise ValueError(f"`names` has {len(names)} labels for {len(labels)} coefficients.")
    coefficients = _drawable(np.hstack(columns))
    coefficients[~np.isfinite(np.asarray(result.value, float))] = np.nan
    return coefficients, labels if names is None else list(map(str, names))


def _drawable(values: Any) -> np.ndarray:
    array = np.asarray(values, float)
    return np.where(np.abs(array) < _HIGHEST, array, np.nan)


def _gaps(trace: Trace, optimal_value: Any) -> np.ndarray:
    values, optimum = _drawable(trace.value), np.asarray(optimal_value, float)
    if optimum.shape != values.shape[:-1][: optimum.ndim] or not np.isfinite(optimum).all():
        raise ValueError(
            "`optimal_value` must be one finite number, or one for each instance, but it is "
            f"{optimal_value} for runs of shape {values.shape[:-1]}."
        )
    optimum = optimum.reshape(optimum.shape + (1,) * (values.ndim - optimum.ndim))
    gaps, rounding = values - optimum, np.finfo(trace.value.dtype).eps * np.abs(optimum)
    if np.any(gaps < -100 * rounding - 1e-6 * np.abs(gaps[..., :1])):
        warnings.warn(
            f"A run went {-np.nanmin(gaps):.3g} below `optimal_value`, so that is not the minimum "
            "and the gaps drawn are too small.",
            stacklevel=5,
        )
    return np.maximum(gaps, rounding)


def _draw(
    results: Result | Mapping[str, Result],
    curves_of: Callable[[Trace], np.ndarray],
    quantity: str,
    initial_stepsizes: Any,
    ax: "Axes | None",
) -> "Axes":
    labelled = results if isinstance(results, Mapping) else {"": results}
    if not labelled:
        raise ValueError("`results` is empty. Pass a `Result`, or a mapping from labels to them.")
    curves = {}
    for label, result in labelled.items():  # A comprehension would shift the warning's stacklevel.
        curves[str(label)] = _arranged(result, curves_of(_trace(result)), initial_stepsizes)
    ax = _new_axes() if ax is None else ax
    if isinstance(results, Mapping):
        lines.draw_labelled(ax, curves)
    else:
        lines.draw_members(ax, curves[""])
    return _finish(ax, quantity)


def _new_axes() -> "Axes":
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")[1]


def _finish(ax: "Axes", quantity: str) -> "Axes":
    low, high = ax.dataLim.intervaly
    if 0 < low <= high < 2 * low:
        # A constant stepsize would otherwise be magnified until its rounding shows.
        ax.update_datalim([(1, low / 2), (1, 2 * high)])
    ax.set(xlabel="evaluations", ylabel=quantity, yscale="log")
    ax.grid(alpha=0.25)
    return ax


def _trace(result: Any) -> Trace:
    if not isinstance(result, Result):
        raise TypeError(f"Expected a `Result` of `gj.run` or `gj.sweep`, but got {type(result)}.")
    if result.trace is None:
        raise ValueError(
            "This result has no trace to plot. Use `gj.run` or `gj.sweep`, which keep one, or for "
            "a path `gj.plot.path`."
        )
    return result.trace


def _arranged(result: Result, heights: np.ndarray, initial_stepsizes: Any) -> Curves:
    """The last axis of a batch has the stepsizes, if there are any. The others count instances."""
    shape, length = heights.shape[:-1], heights.shape[-1]
    if initial_stepsizes is None and result.initial_stepsize is not None and shape:
        own = np.reshape(result.initial_stepsize, (-1, shape[-1]))
        is_shared = (own == own[0]).all() and (own != own[0, 0]).any()
        initial_stepsizes = own[0] if is_shared else None
    if initial_stepsizes is None or not shape:
        return Curves(heights.reshape(-1, shape[-1] if len(shape) > 1 else 1, length))
    if np.shape(initial_stepsizes) != shape[-1:]:
        raise ValueError(
            f"`initial_stepsizes` has shape {np.shape(initial_stepsizes)}, but the sweep has "
            f"{shape[-1]} stepsizes. Leave it out, or pass one for each."
        )
    return Curves(heights.reshape(-1, shape[-1], length), np.asarray(initial_stepsizes, float))
