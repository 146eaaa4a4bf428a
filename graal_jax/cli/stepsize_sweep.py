"""The default job: one method from many initial stepsizes."""

import argparse
import time

import jax
import numpy as np

from graal_jax import Result, plot, sweep
from graal_jax.base import text_tables
from graal_jax.cli import catalogue, output
from graal_jax.problems import Problem


def report(problem: Problem, optimal_value: float, options: argparse.Namespace) -> None:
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

    gaps = output.relative_gaps(result, optimal_value)
    counts = [output.evaluations_to_reach(run, options.target) for run in gaps]
    rows = [
        (f"{stepsize:.0e}", str(count or f"> {options.evals}"), text_tables.format_gap(run[-1]))
        for stepsize, count, run in zip(stepsizes, counts, gaps, strict=True)
    ]
    print(f"{options.method}: evaluations until f - f* <= {options.target:g} (f(x0) - f*)\n")
    print(text_tables.table(("initial stepsize", "evaluations", "final relative gap"), rows))
    print(
        f"\n{sum(map(bool, counts))} of {len(counts)} runs reached the target. One compiled call "
        f"of {len(counts)} x {options.evals} evaluations took {seconds:.1f} s, compiling included."
    )
    if options.plot:
        # Long after the target, the curves show only rounding.
        shown = round(1.1 * max(count or options.evals for count in counts))
        _draw(output.truncated(result, shown), optimal_value, stepsizes, options)


def _draw(
    result: Result, optimal_value: float, stepsizes: np.ndarray, options: argparse.Namespace
) -> None:
    assert result.trace is not None
    left, right = output.panels(f"{options.method} on {options.problem}", 2)
    plot.convergence(result, optimal_value=optimal_value, ax=left)
    plot.stepsizes(result, initial_stepsizes=stepsizes, ax=right)
    target = options.target * (result.trace.value[0, 0] - optimal_value)
    line = left.axhline(target, color="black", linestyle=":", linewidth=1)
    left.legend([line], ["target"], loc="upper right", frameon=False)
    output.save(left, options.plot)
