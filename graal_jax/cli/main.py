"""Reads the options and runs the job."""

import sys
from collections.abc import Sequence

import jax

from graal_jax.base.extras import require
from graal_jax.cli import catalogue, comparison, stepsize_sweep
from graal_jax.cli.options import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = parse(arguments)
    entry = catalogue.PROBLEMS[options.problem]
    options.evals = options.evals or entry.num_evals
    try:
        if options.plot:
            require("matplotlib", "plot")  # Fail before the work, not after it.
        with jax.enable_x64(True):
            problem = entry.build()
            optimal_value = catalogue.optimal_value(problem)
            print(f"{options.problem}: {entry.description}; f* = {optimal_value:.10g}")
            job = stepsize_sweep if options.compare is None else comparison
            job.report(problem, optimal_value, options)
    except (ImportError, OSError) as error:
        print(f"python -m graal_jax: error: {error}", file=sys.stderr)
        return 1
    return 0
