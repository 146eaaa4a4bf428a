"""What `compare` returns."""

import dataclasses

import numpy as np

from graal_jax.base import text_tables
from graal_jax.base.formats import stored_as
from graal_jax.solver.result import Result


@stored_as("comparison")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several methods on one problem. It prints as a table; `gj.plot.comparison` draws it.

    Attributes:
      values: for each label, an array whose entry n is the objective at the method's answer after
        n evaluations. Entry 0 is that of the start.
      optimal_value: f* as given, or None. Gaps are then measured from the least value seen.
      target: the fraction of the first gap that `evaluations` is about.
      results: for each label, the `Result` of its run.
    """

    values: dict[str, np.ndarray]
    optimal_value: float | None
    target: float
    results: dict[str, Result]

    @property
    def gaps(self) -> dict[str, np.ndarray]:
        """`values`, less the optimal value."""
        floor = self.optimal_value
        if floor is None:
            floor = min(np.min(values[np.isfinite(values)]) for values in self.values.values())
        return {label: values - floor for label, values in self.values.items()}

    @property
    def evaluations(self) -> dict[str, int | None]:
        """The evaluations after which each gap first met the target; None if it never did."""
        reached = {label: gaps <= self.target * gaps[0] for label, gaps in self.gaps.items()}
        return {label: int(met.argmax()) if met.any() else None for label, met in reached.items()}

    def __repr__(self) -> str:
        counts, rows = self.evaluations, []
        for label, gaps in self.gaps.items():
            count = f"> {len(gaps) - 1}" if counts[label] is None else str(counts[label])
            final = gaps[-1] / gaps[0] if gaps[0] > 0 else gaps[-1]
            rows.append((label, count, text_tables.format_gap(final, _resolution(gaps))))
        title = f"Evaluations until f - f* <= {self.target:g} (f(x0) - f*) at each method's answer"
        if self.optimal_value is None:
            title += ",\nwith the least value seen in place of f*"
        return (
            f"{title}\n\n{text_tables.table(('method', 'evaluations', 'final relative gap'), rows)}"
        )


def _resolution(gaps: np.ndarray) -> float:
    return 1e-14 if gaps.dtype == np.float64 else 1e-7
