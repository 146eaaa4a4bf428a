"""The job of `--compare`: several methods at their defaults."""

import argparse
import dataclasses

from graal_jax import compare, plot
from graal_jax.cli import catalogue, output
from graal_jax.problems import Problem


def report(problem: Problem, optimal_value: float, options: argparse.Namespace) -> None:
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
        # Long after the target, the curves show only rounding.
        shown = round(1.1 * max(count or options.evals for count in compared.evaluations.values()))
        values = {label: column[: shown + 1] for label, column in compared.values.items()}
        ax = output.panels(options.problem, 1)
        output.save(
            plot.comparison(dataclasses.replace(compared, values=values), ax=ax), options.plot
        )
