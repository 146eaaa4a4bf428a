"""What a measurement hands back, and how its figures are written."""

from typing import NamedTuple

TARGETS_HEADER = "target", "ratio", "wanted", "measured", "verdict"


class Target(NamedTuple):
    name: str
    ratio: str  # what is divided by what
    measured: float  # NaN if a contender failed, or if we missed the tolerance
    least: float | None = None
    most: float | None = None

    def row(self):
        if self.most is None:
            wanted, met = f"≥ {self.least:g}", self.measured >= self.least
        else:
            wanted, met = f"≤ {self.most:g}", self.measured <= self.most
        return [
            self.name,
            self.ratio,
            wanted,
            figure(self.measured),
            "met" if met else "**missed**",
        ]


class Outcome(NamedTuple):
    rows: list[list[str]]
    targets: list[Target]


def figure(number):
    """About three significant digits."""
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2}f}"


def milliseconds(seconds):
    return figure(seconds * 1e3)
