"""Times solvers on one workload, at equal and checked accuracy."""

import collections
import contextlib
import dataclasses
import functools
import math
import time

import numpy as np

from benchmarks.clock.contenders import OURS
from benchmarks.clock.processes import TIME_LIMIT, Contender, Setting, take_turns
from benchmarks.clock.tables import Outcome, Target, figure, milliseconds

HEADER = (
    *("workload", "solver", "best configuration"),
    *("first call, ms", "later calls, ms", "over ours", "kernels", "residual"),
)
BRIEF_HEADER = (
    *("workload", "ours: first / later calls, ms", "fastest peer", "first / later calls, ms"),
    *("its later calls over ours", "the other peers' over ours"),
)
_SLOW = 2.0  # seconds; a peer that takes longer is left out of the alternating rounds
_VERY_SLOW = 8.0  # and this one is not even run again to try another tolerance
_HOPELESS = TIME_LIMIT / 2  # nor this one to try a single thread
_FAR_BEHIND = 3  # times the fastest peer
_TRIALS, _SEARCH_SECONDS = 9, 4.0


Row = collections.namedtuple(
    "Row", "workload solver configuration first later ratio kernels residual"
)


@dataclasses.dataclass
class Entry:
    """A solver in one configuration. The defaults stand for one that ran out of time."""

    configuration: str
    contender: Contender | None = None
    setting: Setting | None = None
    first: float = TIME_LIMIT
    seconds: float = TIME_LIMIT
    residual: float = math.inf
    evaluations: float | None = None
    repeated: bool = False
    kernels: int = 0


def _loosest_tolerance(contender, work, run, threads, stops_by_residual):
    """The solver's own tolerance that just reaches ours, or else comes closest, with its run."""
    tol, start = work.tol, time.perf_counter()
    passed, failed = {}, {}
    for trial in range(1, _TRIALS + 1):
        residual = np.nan_to_num(work.residual(run.params), nan=np.inf)
        (passed if residual <= work.tol else failed)[tol] = run, residual
        tight, loose = max(passed, default=0), min(failed, default=math.inf)
        if passed and (stops_by_residual or time.perf_counter() - start > _SEARCH_SECONDS):
            break
        if work.tol / 1.3 <= residual <= work.tol or loose < 1.3 * tight:
            break
        if trial == _TRIALS or run.seconds - run.compiling > _VERY_SLOW:
            break
        if passed and failed:
            tol = math.sqrt(tight * loose)
        else:  # the residual goes as the tolerance or, for a duality gap, as its square root
            factor = (0.85 * work.tol / max(residual, 1e-100)) ** min(trial, 2)
            tol *= float(np.clip(factor, 1.3, 30) if passed else np.clip(factor, 1e-3, 0.7))
        run = contender.run(Setting(tol, threads))
    tol = tight if passed else min(failed, key=lambda tol: failed[tol][1])
    return tol, *(passed or failed)[tol]


def _without_fighting_threads(work, solver, contender, first):
    """NumPy's and SciPy's BLAS threads can slow a peer tenfold, so that it would go untuned."""
    seconds = first.seconds - first.compiling
    if solver.uses_blas and _SLOW < seconds <= _HOPELESS:
        alone = contender.run(Setting(work.tol, threads=1))
        if alone.seconds < seconds / 2:
            return alone, 1
    return first, None


def _tuned(work, solver, configuration, contender):
    first = contender.run(Setting(work.tol))
    run, threads = _without_fighting_threads(work, solver, contender, first)
    tol, run, residual = _loosest_tolerance(contender, work, run, threads, solver.stops_by_residual)
    setting, seconds = Setting(tol, threads), run.seconds - run.compiling
    if seconds <= _SLOW or run.compiling:
        seconds = contender.turn(setting)
    if solver.uses_blas and threads is None and seconds <= _VERY_SLOW:
        alone = Setting(tol, threads=1)
        if (seconds_alone := contender.turn(alone)) < 0.97 * seconds:
            setting, seconds = alone, seconds_alone
    return Entry(
        configuration, contender, setting, first.seconds, seconds, residual, run.evaluations
    )


def _best(work, solver, open_contenders):
    def fresh(configuration):
        build = functools.partial(solver.configurations[configuration], work)
        return open_contenders.enter_context(Contender(build))

    entries = []
    for configuration in solver.configurations:
        try:
            entry = _tuned(work, solver, configuration, fresh(configuration))
        except TimeoutError:
            entry = Entry(configuration)
        entries.append(entry)
        found = f"{milliseconds(entry.seconds)} ms, residual {entry.residual:.1e}"
        print(f"  {solver.name} ({configuration}): {found}, {entry.setting}", flush=True)
    best = min(entries, key=lambda entry: (not entry.residual <= work.tol, entry.seconds))
    if best.contender is None:
        return best
    if best.setting != Setting(work.tol):  # the first call must have the setting that is timed
        best.contender = fresh(best.configuration)
        run = best.contender.run(best.setting)
        best.first, best.residual = run.seconds, work.residual(run.params)
    best.kernels = best.contender.programs().kernels
    return best


def _entries(work, solvers, rivals):
    with contextlib.ExitStack() as open_contenders:
        entries = {solver.name: _best(work, solver, open_contenders) for solver in solvers}
        cutoff = _FAR_BEHIND * min(e.seconds for name, e in entries.items() if name != OURS)
        close = [
            entry
            for name, entry in entries.items()
            if entry.contender and (name in (OURS, *rivals) or entry.seconds <= min(cutoff, _SLOW))
        ]
        medians = take_turns([(entry.contender, entry.setting) for entry in close])
    for entry, seconds in zip(close, medians, strict=True):
        entry.seconds, entry.repeated = seconds, True
    return entries


def _cells(entry, ours, work):
    ratio = figure(entry.seconds / ours.seconds)
    if entry.contender is None:
        return [entry.configuration, f"> {milliseconds(TIME_LIMIT)}", "", f"> {ratio}", "", ""]
    spent = "" if entry.evaluations is None else f"; {entry.evaluations:.1f} evaluations"
    each = " a member" if spent and work.members is not None else ""
    return [
        entry.configuration + (", one BLAS thread" if entry.setting.threads else "") + spent + each,
        milliseconds(entry.first),
        milliseconds(entry.seconds) + ("" if entry.repeated else " †"),
        ratio,
        entry.kernels or "",
        f"{entry.residual:.0e}" + ("" if entry.residual <= work.tol else " (short)"),
    ]


def race(name, work, solvers, *, rivals=(), lead=None):
    """The target, if there is one, is to be `lead` times as fast as the fastest of `rivals`.

    If none is named, every peer is one. A rival that stops short of the tolerance counts all the
    same. If we do, the target is missed.
    """
    entries = _entries(work, solvers, rivals)
    ours = entries[OURS]
    rows = [Row(name, solver, *_cells(entry, ours, work)) for solver, entry in entries.items()]
    if lead is None:
        return Outcome(rows, [])
    rival = min(rivals or entries.keys() - {OURS}, key=lambda rival: entries[rival].seconds)
    ratio = entries[rival].seconds / ours.seconds if ours.residual <= work.tol else math.nan
    return Outcome(rows, [Target(name, f"{rival} / ours", ratio, least=lead)])


def in_brief(rows):
    """One row of `BRIEF_HEADER` for the rows of a workload."""

    def times(row):
        return f"{row.first} / {row.later.removesuffix(' †')}"

    def over_ours(row):
        return row.ratio + " †" * ("†" in row.later) + " (short)" * ("short" in row.residual)

    (ours,) = (row for row in rows if row.solver == OURS)
    fastest, *others = sorted(
        (row for row in rows if row is not ours),
        key=lambda row: float(row.ratio.removeprefix("> ").replace(",", "")),
    )
    return [
        ours.workload,
        f"{times(ours)} ({ours.configuration}; {ours.kernels} kernels)"
        + " (short)" * ("short" in ours.residual),
        f"{fastest.solver} ({fastest.configuration})",
        times(fastest),
        f"**{over_ours(fastest)}**",
        "; ".join(f"{row.solver} {over_ours(row)}" for row in others),
    ]
