"""Tables of outcomes, which come as a dict from identifier to `Outcome`."""

import numpy as np
from scipy.stats import gmean

from benchmarks import report
from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import DTYPES
from benchmarks.robustness.counting import LIMIT

COUNTS = {
    "cases": lambda o: True,
    "right, converged": lambda o: o.verdict.right and o.converged,
    "right, not converged": lambda o: o.verdict.right and not o.converged,
    "wrong, not converged": lambda o: not o.verdict.right and not o.converged,
    "false success": lambda o: o.false_success,
    "worse than start": lambda o: o.verdict.worse_than_start,
}
NON_CONVEX_COUNTS = COUNTS | {
    "other local minimum": lambda o: o.converged and o.verdict.local_minimum,
    "solved": lambda o: o.verdict.right,
    "solved by L-BFGS-B, float64": lambda o: o.peer_right,
}


def summary(outcomes, groups, counts):
    """A row for each group, which is a label and the names of its families."""
    rows = []
    for label, names in groups.items():
        by_dtype = []
        for dtype in DTYPES:
            wanted = {(name, dtype) for name in names}
            chosen = [o for key, o in outcomes.items() if catalogue.parse(key)[:2] in wanted]
            if chosen:
                tallies = [sum(map(counted, chosen)) for counted in counts.values()]
                evaluations = np.percentile([o.num_evals for o in chosen], [50, 90])
                by_dtype.append([*map(str, tallies), *(f"{n:.0f}" for n in evaluations)])
        if by_dtype:
            rows.append([label, *map(" / ".join, zip(*by_dtype, strict=True))])
    ran = {catalogue.parse(key)[1] for key in outcomes}
    first = " / ".join(dtype for dtype in DTYPES if dtype in ran)
    return report.table([first, *counts, "median evaluations", "90th percentile"], rows)


def failures(outcomes, most):
    """Up to `most` failing cases of each family and dtype, the gravest first."""
    failing = {}
    for identifier, outcome in outcomes.items():
        if outcome.failed:
            failing.setdefault(catalogue.parse(identifier)[:2], []).append((identifier, outcome))
    lines = []
    for (name, dtype), cases in sorted(failing.items()):
        cases.sort(key=lambda pair: _gravity(pair[1]), reverse=True)
        lines += [_describe(*pair) for pair in cases[:most]]
        if len(cases) > most:
            lines.append(f"{name}/{dtype}: {len(cases) - most} more")
    return "\n".join(lines)


def _gravity(outcome):
    return outcome.false_success, outcome.verdict.worse_than_start, not outcome.verdict.right


def _describe(identifier, outcome):
    verdict = outcome.verdict
    notes = {
        "FALSE SUCCESS": outcome.false_success,
        "WORSE THAN START": verdict.worse_than_start,
        "right": verdict.right,
        f"{verdict.excess:.2g} times the allowed gap": not verdict.right,
        "a local minimum": verdict.local_minimum,
        "L-BFGS-B solves it": outcome.peer_right,
    }
    said = ", ".join(note for note, holds in notes.items() if holds)
    return f"{identifier}: {outcome.status} after {outcome.num_evals}, {said}"


def ratios(counts):
    """Our misses count as the limit. The peer's are left out, so that they cannot flatter us."""
    rows = []
    for label, names in ("used in tuning", catalogue.TUNING), ("held out", catalogue.HELD_OUT):
        chosen = {name: counts[name] for name in names["bounds"] if name in counts}
        each = (f"{name} {_count(row.ours)} / {_count(row.peer)}" for name, row in chosen.items())
        if compared := [row for row in chosen.values() if np.isfinite(row.peer)]:
            rows.append([label, _ratio(compared, gmean), _ratio(compared, max), ", ".join(each)])
    return report.table(["problems", "geometric mean", "worst", "ours / L-BFGS-B"], rows)


def _count(count):
    return f"> {LIMIT}" if np.isinf(count) else count


def _ratio(rows, combine):
    missed = any(np.isinf(row.ours) for row in rows)
    return (
        f"{'> ' if missed else ''}{combine([min(row.ours, LIMIT) / row.peer for row in rows]):.2f}"
    )
