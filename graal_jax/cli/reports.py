"""The two jobs of the command line. Each prints a table, and saves a picture if asked to."""

import argparse
import dataclasses
import pathlib
import time
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from graal_jax import Result, compare, plot, sweep
from graal_jax.base.extras import require
from graal_jax.cli import catalogue
from graal_jax.comparing import format_gap, text_table
from graal_jax.problems import Problem


def report_sweep(problem: Problem, optimal_value: float, options: argparse.Namespace) -> None:
    """The default job: one method from many initial stepsizes."""
    low, high = sorted(options.decades)
    stepsizes = np.logspace(low, high, high - low + 1)
    started = time.perf_counter()
    result = sweep(
        problem.fun,
        problem.x0,
        args=problem.args,
        method=catalogue.methods()[options.method],
        initial_stepsizes=stepsizes,
        num_evals=options.evals,
    )
    jax.block_until_ready(result)
    seconds = time.perf_counter() - started

    gaps = _relative_gaps(result, optimal_value)
    counts = [_evaluations_to_reach(run, options.target) for run in gaps]
    rows = [
        (f"{stepsize:.0e}", str(count or f"> {options.evals}"), format_gap(run[-1]))
        for stepsize, count, run in zip(stepsizes, counts, gaps, strict=True)
    ]
    print(f"{options.method}: evaluations until f - f* <= {options.target:g} (f(x0) - f*)\n")
    print(text_table(("initial stepsize", "evaluations", "final relative gap"), rows))
    print(
        f"\n{sum(map(bool, counts))} of {len(counts)} runs reached the target. One compiled call "
        f"of {len(counts)} x {options.evals} evaluations took {seconds:.1f} s, compiling included."
    )
    if options.plot:
        shown = _evaluations_shown(counts, options.evals)
        _draw_sweep(_truncated(result, shown), optimal_value, options)


def report_comparison(problem: Problem, optimal_value: float, options: argparse.Namespace) -> None:
    """The job of `--compare`: several methods at their defaults."""
    compared = compare(
        problem.fun,
        problem.x0,
        args=problem.args,
        methods={name: catalogue.rivals()[name]() for name in options.compare} or None,
        num_evals=options.evals,
        optimal_value=optimal_value,
        target=options.target,
    )
    print(compared)
    if options.plot:
        shown = _evaluations_shown(compared.evaluations.values(), options.evals)
        values = {label: column[: shown + 1] for label, column in compared.values.items()}
        ax = _panels(options.problem, 1)
        _save(plot.comparison(dataclasses.replace(compared, values=values), ax=ax), options.plot)


def _relative_gaps(result: Result, optimal_value: float) -> np.ndarray:
    """The least (f - f*) / (f(x0) - f*) so far, after each evaluation."""
    assert result.trace is not None
    gaps = np.fmin.accumulate(np.asarray(result.trace.value), axis=-1) - optimal_value
    return gaps / gaps[..., :1]


def _evaluations_to_reach(gaps: np.ndarray, target: float) -> int | None:
    """How many evaluations one run needed, or None if it did not get there."""
    reached = gaps <= target
    return int(reached.argmax()) + 1 if reached.any() else None


def _draw_sweep(result: Result, optimal_value: float, options: argparse.Namespace) -> None:
    assert result.trace is not None
    left, right = _panels(f"{options.method} on {options.problem}", 2)
    plot.convergence(result, optimal_value=optimal_value, ax=left)
    plot.stepsizes(result, ax=right)
    target = options.target * (result.trace.value[0, 0] - optimal_value)
    line = left.axhline(target, color="black", linestyle=":", linewidth=1)
    left.legend([line], ["target"], loc="upper right", frameon=False)
    _save(left, options.plot)


def _evaluations_shown(counts: Iterable[int | None], num_evals: int) -> int:
    """Long after the target, the curves show only rounding."""
    return round(1.1 * max(count or num_evals for count in counts))


def _truncated(result: Result, num_evals: int) -> Result:
    """`result` with only the start of its trace."""
    trace = jax.tree.map(lambda column: np.asarray(column)[..., :num_evals], result.trace)
    return dataclasses.replace(result, trace=trace)


def _panels(title: str, count: int) -> Any:
    """Axes side by side, made without pyplot, so that no display is needed."""
    size = 5 + 3 * count, 4.2
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    return figure.subplots(1, count)


def _save(ax: Any, path: pathlib.Path) -> None:
    ax.figure.savefig(path, dpi=130)
    print(f"Saved {path}")
