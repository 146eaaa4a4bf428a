"""Markdown, pictures, and the check that keeps the prose true to the numbers."""

import pathlib
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import graal_jax as gj

_LINE_STYLES = ("-", "--", ":", "-.")
_UNBROKEN = re.compile(r"`[^`]*`|\[[^]]*\]")


class StaleProseError(Exception):
    """The measurements no longer support a sentence of the page."""


def prose(text: str, width: int = 100) -> str:
    # Code and links stay on one line, so that they can be copied and searched for.
    words = _UNBROKEN.sub(lambda span: span[0].replace(" ", "\0"), " ".join(text.split()))
    lines = textwrap.fill(words, width, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def finding(text: str, *, holds: Any) -> str:
    """A list item, which may be printed only while the numbers bear it out."""
    if not np.all(holds):
        raise StaleProseError(f"Rewrite this finding, which no longer holds:\n{prose(text)}")
    return textwrap.indent(prose(f"- {text}", 98), "  ").lstrip()


def section(*blocks: str) -> str:
    return "\n\n".join(blocks)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def count(evaluations: float | None) -> str:
    return "-" if evaluations is None or evaluations == np.inf else f"{evaluations:,.0f}"


def named(label: str) -> str:
    """A label with its first word, the factory, set as code."""
    factory, _, variant = label.partition(" ")
    return f"`{factory}` {variant}".strip()


def panels(columns: int, rows: int = 1) -> Any:
    return Figure(figsize=(11, 3.9 * rows), layout="constrained").subplots(rows, columns)


def draw(ax: Any, x: Any, curves: Mapping[str, Any], **style: Any) -> None:
    """Each method in its colour, with a line style for each of its variants."""
    used: list[str] = []
    for label, heights in curves.items():
        color = gj.plot.color(label)
        line = _LINE_STYLES[used.count(color) % len(_LINE_STYLES)]
        ax.plot(x, heights, color=color, linestyle=line, label=label, **style)
        used.append(color)
    ax.grid(alpha=0.25)


def legend(ax: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def picture(ax: Any, docs: pathlib.Path, name: str, description: str) -> str:
    """Save the figure of `ax` with a small palette, and return the Markdown that shows it."""
    ax.figure.set_dpi(90)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    (docs / "images").mkdir(parents=True, exist_ok=True)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(docs / f"images/{name}.png", optimize=True)
    return f"![{description}](images/{name}.png)"
