"""Curves of convergence, stepsizes and coefficients. They import matplotlib on use."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from graal_jax.base.extras import require
from graal_jax.comparing import Comparison
from graal_jax.solver.result import Result, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["color", "comparison", "convergence", "path", "stepsizes"]

_COLORS = {
    "accelerated_graal": "#d62728",
    "proximal_graal": "#b8005c",
    "guarded_lbfgs": "#8c2d04",
    "fast_graal": "#ff7f0e",
    "graal": "#e377c2",
    "gd": "#7f7f7f",
    "agd": "#1f77b4",
    "backtracking_agd": "#17becf",
    "adagrad_norm": "#8c564b",
    "barzilai_borwein": "#bcbd22",
    "polyak": "#c49c94",
    "adgd": "#2ca02c",
    "adgd_accelerated": "#8fd175",
    "ac_fgm": "#9467bd",
    "adanag": "#393b79",
    "generalized_gd": "#637939",
    "tyurin_warm_agd": "#6baed6",
    "tyurin_agd": "#0033cc",
    "l0l1_stm": "#00897b",
    "agmsdr": "#a50f79",
    "li_nag": "#bd9e39",
    "sgd": "#b3b3b3",
    "adam": "#f2c500",
    "lbfgs": "#000000",
}
_SPARE_COLORS = ("#4c72b0", "#55a868", "#8172b3", "#937860", "#da8bc3", "#64b5cd", "#ccb974")
_LINE_STYLES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 14
_HIGHEST = 1e200  # Above this, the margins and ticks of a logarithmic axis overflow.


def color(name: str) -> str:
    """The colour of a method, the same in every picture.

    Only the first word counts, so "adam (tuned)" has the colour of "adam". Other names get one of a
    few spare colours, which depends on the name alone. In a plot, a label whose colour is taken
    gets a new line style.
    """
    return _method_color(name) or _SPARE_COLORS[zlib.crc32(name.encode()) % len(_SPARE_COLORS)]


def _method_color(label: str) -> str | None:
    return _COLORS.get(label.partition(" ")[0].rstrip(",:"))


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
      results: a `Result` of `run` or `sweep`, or a mapping from labels to such. The members of one
        sweep get graded colours. In a mapping, each label gets one colour: see `color`.
      optimal_value: f*: one number, or one for each instance of a sweep. Gaps below one rounding
        of it are drawn at that level.
      best_so_far: draw the least value so far, which hides a method's trial points.
      initial_stepsizes: those given to `sweep`, to name its members in the legend.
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
        curves[label] = _drawable(np.maximum(gaps, rounding)[1:])
    ax = _new_axes() if ax is None else ax
    _draw_labelled(ax, curves)
    _finish(ax, "gap $f - f^*$" if compared.optimal_value is not None else "gap to the least value")
    if (first := float(gaps[0])) > 0:
        ax.axhline(compared.target * first, color="black", linestyle=":", linewidth=1)
        # A method that diverges would otherwise flatten all the other curves.
        ax.set_ylim(top=min(ax.get_ylim()[1], 1e3 * first))
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-6 * compared.target * first))
    return ax


def path(result: Result, strengths: Any, *, names: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot each coefficient against the strength, from the result of `gj.path`.

    The largest few are drawn in colour and named. A member that failed leaves a gap, and one that
    stalled or ran out of evaluations is marked on the axis.

    Args:
      result: what `gj.path` returned.
      strengths: those given to it. The axis is logarithmic if all are positive.
      names: a label for each coefficient, in the order of the parameters' leaves. By default they
        are named by their place.
      ax: the axes to draw in; by default those of a new figure.

    Returns:
      The axes.
    """
    if not isinstance(result, Result):
        raise TypeError(f"Pass the `Result` of `gj.path` first, but it is {type(result)}.")
    strengths = np.asarray(strengths, float)
    coefficients, labels = _coefficients(result, strengths, names)
    order = np.argsort(strengths)
    strengths, coefficients = strengths[order], coefficients[order]
    sizes = np.nansum(np.abs(coefficients), axis=0)
    ranked = np.argsort(-sizes, kind="stable")[: max(np.count_nonzero(sizes), 1)]
    ax = _new_axes() if ax is None else ax
    for column, shade in zip(ranked, _SPARE_COLORS, strict=False):
        ax.plot(strengths, coefficients[:, column], color=shade, label=labels[column])
    if len(rest := ranked[len(_SPARE_COLORS) :]):
        ax.plot(strengths, coefficients[:, rest], color="0.8", linewidth=0.8, zorder=1)
    if len(doubtful := strengths[~np.asarray(result.converged)[order]]):
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(doubtful, np.zeros_like(doubtful), "kx", label="not converged", **style)
    scale = "log" if np.nanmin(strengths) > 0 else "linear"
    ax.set(xlabel="strength", ylabel="coefficient", xscale=scale)
    ax.grid(alpha=0.25)
    _legend(ax, None)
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
        curves[str(label)] = curves_of(_trace(result))
    ax = _new_axes() if ax is None else ax
    if isinstance(results, Mapping):
        _draw_labelled(ax, curves)
    elif curves[""].ndim == 1:
        _lines(ax, curves[""], None)
    else:
        _draw_sweep(ax, curves[""], initial_stepsizes)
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
        raise ValueError("`gj.minimize` keeps no trace to plot. Use `gj.run` or `gj.sweep`.")
    return result.trace


def _draw_labelled(ax: "Axes", curves: Mapping[str, np.ndarray]) -> None:
    spare = [label for label in curves if _method_color(label) is None]
    used: list[str] = []
    for label, heights in curves.items():
        # Other labels take the spare colours in turn, so that no two collide by chance.
        shade = _method_color(label) or _SPARE_COLORS[spare.index(label) % len(_SPARE_COLORS)]
        style = _LINE_STYLES[used.count(shade) % len(_LINE_STYLES)]
        _lines(ax, heights, label, color=shade, linestyle=style)
        used.append(shade)
    _legend(ax, None)


def _draw_sweep(ax: "Axes", heights: np.ndarray, initial_stepsizes: Any) -> None:
    count = heights.shape[-2]
    if initial_stepsizes is None:
        title, labels = "member", [str(index) for index in range(count)]
    elif np.shape(initial_stepsizes) == (count,):
        title = "initial stepsize"
        labels = [_scientific(stepsize) for stepsize in np.asarray(initial_stepsizes, float)]
    else:
        raise ValueError(
            f"`initial_stepsizes` has shape {np.shape(initial_stepsizes)}, but the sweep has "
            f"{count} stepsizes. Pass those given to `gj.sweep`."
        )
    # The last tenth of viridis is too pale to read on white.
    shades = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, count))
    named = np.linspace(0, count - 1, min(count, _MOST_LEGEND_ENTRIES)).round()
    for index, shade in enumerate(shades):
        _lines(ax, heights[..., index, :], labels[index] if index in named else None, color=shade)
    _legend(ax, title)


def _scientific(number: float) -> str:
    mantissa, exponent = f"{number:.2e}".split("e")
    return f"{float(mantissa):g}e{exponent}"


def _lines(ax: "Axes", heights: np.ndarray, label: str | None, **style: Any) -> None:
    """One line for each run in `heights`, with one legend entry for them all."""
    rows = heights.reshape(-1, heights.shape[-1])
    weight: dict[str, Any] = {"linewidth": 1, "alpha": 0.7} if len(rows) > 1 else {}
    lines = ax.plot(np.arange(1, rows.shape[1] + 1), rows.T, **style, **weight)
    if label is not None:
        lines[0].set_label(label)


def _legend(ax: "Axes", title: str | None) -> None:
    # Beside the axes, where it can hide no curve.
    ax.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        ncols=1 + (len(ax.get_legend_handles_labels()[1]) - 1) // (_MOST_LEGEND_ENTRIES + 2),
    )
