"""The colours, styles and legends that tell methods, instances and stepsizes apart."""

import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graal_jax.base.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_COLORS = {
    "accelerated_graal": "#d62728",
    "proximal_graal": "#000000",
    "guarded_lbfgs": "#2f6bff",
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
    "lbfgs": "#8c2d04",
}
# The first six are Okabe and Ito's, which also suit colour-blind readers.
SPARE_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#5e3c99")
_LINE_STYLES = ("-", "--", ":", "-.")
_MARKERS = "os^vDPX*"
_MOST_LEGEND_ENTRIES = 14
_PALEST = 0.65  # the share of white


class Curves(NamedTuple):
    heights: np.ndarray  # by instance, initial stepsize and evaluation
    initial_stepsizes: np.ndarray | None = None


def color(name: str) -> str:
    """The colour of a method, the same in every picture.

    Only the first word counts, so "adam (tuned)" has the colour of "adam". Other names get one of a
    few spare colours, which depends on the name alone. In a plot, a label whose colour is taken
    gets a new line style.
    """
    return _method_color(name) or SPARE_COLORS[zlib.crc32(name.encode()) % len(SPARE_COLORS)]


def _method_color(label: str) -> str | None:
    return _COLORS.get(label.partition(" ")[0].rstrip(",:"))


def draw_labelled(ax: "Axes", curves: Mapping[str, Curves]) -> None:
    """A colour for each label, and a marker for each instance."""
    spare = [label for label in curves if _method_color(label) is None]
    count = max(len(each.heights) for each in curves.values())
    markers = [_MARKERS[index % len(_MARKERS)] for index in range(count)]
    used: list[str] = []
    for label, (heights, _) in curves.items():
        # Other labels take the spare colours in turn, so that no two collide by chance.
        shade = _method_color(label) or SPARE_COLORS[spare.index(label) % len(SPARE_COLORS)]
        style: dict[str, Any] = {
            "color": shade,
            "linestyle": _LINE_STYLES[used.count(shade) % len(_LINE_STYLES)],
        }
        for instance, runs in enumerate(heights):
            marks = {"marker": markers[instance], "markevery": 0.2} if len(heights) > 1 else {}
            lines = _lines(ax, runs, **style, **marks)
        lines[0].set_label(label)
        used.append(shade)
    styles = [{"color": "0.4", "marker": marker, "linestyle": ""} for marker in markers]
    legend(ax, keys=_keys(_instance_names(count), styles) if count > 1 else [])


def draw_members(ax: "Axes", curves: Curves) -> None:
    """The colours go to the instances if there are several, and else to the stepsizes."""
    heights, stepsizes = curves
    instances, count = heights.shape[:2]
    known = stepsizes is not None
    names = list(map(str, range(count)) if stepsizes is None else map(_scientific, stepsizes))
    if instances > 1:
        _draw_instances(ax, heights, [f"{'from' if known else 'member'} {name}" for name in names])
    elif count > 1:
        # The last tenth of viridis is too pale to read on white.
        shades = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, count))
        for run, shade in zip(heights[0], shades, strict=True):
            _lines(ax, run[None], color=shade)
        keys = _keys(names, [{"color": shade} for shade in shades])
        legend(ax, "initial stepsize" if known else "member", keys)
    else:
        _lines(ax, heights[0])


def _draw_instances(ax: "Axes", heights: np.ndarray, names: list[str]) -> None:
    """A hue for each instance, which runs from pale to full over its stepsizes."""
    hues, whites = _hues(len(heights)), np.linspace(0, _PALEST, len(names))[::-1]
    for member, white in enumerate(whites):
        for runs, hue in zip(heights, hues, strict=True):
            _lines(ax, runs[member][None], color=white + (1 - white) * hue)
    keys = _keys(_instance_names(len(hues)), [{"color": hue} for hue in hues])
    if len(names) > 1:
        keys += _keys(names, [{"color": str(white)} for white in whites])
    legend(ax, keys=keys)


def _hues(count: int) -> np.ndarray:
    matplotlib = require("matplotlib", "plot")
    if count <= len(SPARE_COLORS):
        return np.array([matplotlib.colors.to_rgb(hue) for hue in SPARE_COLORS[:count]])
    return matplotlib.colormaps["turbo"](np.linspace(0, 1, count))[:, :3]


def _instance_names(count: int) -> list[str]:
    return [f"instance {index}" for index in range(count)]


def _scientific(number: float) -> str:
    mantissa, exponent = f"{number:.2e}".split("e")
    return f"{float(mantissa):g}e{exponent}"


def _lines(ax: "Axes", runs: np.ndarray, **style: Any) -> list["Line2D"]:
    weight: dict[str, Any] = {"linewidth": 1, "alpha": 0.7} if len(runs) > 1 else {}
    return ax.plot(np.arange(1, runs.shape[1] + 1), runs.T, **style, **weight)


def _keys(names: list[str], styles: list[dict[str, Any]]) -> list["Line2D"]:
    """Entries for a legend. Of many, it takes a few that are evenly spread, with both ends."""
    line = require("matplotlib.lines", "plot").Line2D
    shown = np.linspace(0, len(names) - 1, min(len(names), _MOST_LEGEND_ENTRIES)).round()
    return [line([], [], label=names[index], **styles[index]) for index in shown.astype(int)]


def legend(ax: "Axes", title: str | None = None, keys: Sequence["Line2D"] = ()) -> None:
    """Beside the axes, where it can hide no curve. The `keys` follow the labelled lines."""
    handles = [*ax.get_legend_handles_labels()[0], *keys]
    ax.legend(
        handles=handles,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        ncols=1 + (len(handles) - 1) // (_MOST_LEGEND_ENTRIES + 2),
    )
