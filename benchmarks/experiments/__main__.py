"""Runs every experiment, and writes docs/experiments.md and its pictures."""

import pathlib
import sys
import time

import jax

from benchmarks.experiments import (
    growing_distance,
    initial_stepsize,
    mnist,
    page,
    valleys,
    worst_case,
)
from graal_jax.support.extras import require

DOCS = pathlib.Path(__file__).parents[2] / "docs"
EXPERIMENTS = (initial_stepsize, worst_case, growing_distance, valleys, mnist)


def introduction() -> str:
    return page.section(
        "# Experiments",
        page.prose(
            """The claims of Borodich and Kovalev (arXiv:2507.09823, "the GRAAL paper") and of
            Tyurin (arXiv:2508.06884), put to the test with the [methods](methods.md) of this
            library. Cost is counted in evaluations of the value and gradient, with every probe and
            every trial of a search. Each method is measured at its answer, `gj.eval_params`, and a
            count is the first time that this meets the target. A dash means that it never did."""
        ),
        page.prose(
            f"""`python -m benchmarks.experiments` writes this page and its pictures in a few
            minutes; it needs the `bench` extra. It stops if the numbers contradict a finding below.
            These are from JAX {jax.__version__} on a {jax.default_backend().upper()}, in float64
            unless stated. Rounding on another machine can shift the counts of adaptive methods."""
        ),
    )


def main() -> None:
    require("mlxtend", "bench")  # Fail before the work, not after it.
    jax.config.update("jax_enable_x64", True)
    sections = [introduction()]
    for experiment in EXPERIMENTS:
        started = time.perf_counter()
        sections.append(experiment.report(DOCS))
        print(f"{experiment.__name__}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    (DOCS / "experiments.md").write_text(page.section(*sections) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
