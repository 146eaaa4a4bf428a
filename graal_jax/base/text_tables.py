"""Plain-text tables."""

from collections.abc import Sequence


def format_gap(gap: float, resolution: float = 1e-14) -> str:
    return f"< {resolution:.0e}" if gap < resolution else f"{gap:.0e}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("   ".join(map(str.rjust, line, widths)) for line in (header, *rows))
