"""The check of a constant that a proof confines to an interval."""

from typing import Any

from graal_jax.support import checks

# An upper end that was rounded to float32, or typed to six digits, still counts as inside.
_SLACK = 1 + 1e-5


def require_within(name: str, number: Any, low: float, high: Any, *, or_low: bool = False) -> None:
    """Raise unless low < number <= high, for low >= 0. Traced values pass."""
    checks.require_positive(name, number, or_zero=True)
    if not checks.is_concrete(number, high):
        return
    if not (low < float(number) <= _SLACK * float(high) or (or_low and float(number) == low)):
        raise ValueError(
            f"`{name}` must be {'at least' if or_low else 'above'} {low:g} and at most "
            f"{float(high):.6g}, but it is {number}."
        )
