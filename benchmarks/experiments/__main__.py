"""Runs every experiment, and writes docs/experiments.md and its pictures."""

import pathlib
import platform
import sys
import time

import jax

from benchmarks.experiments import (
    growing_distance,
    initial_stepsize,
    large_stepsize,
    mnist,
    page,
    valleys,
    worst_case,
)
from graal_jax.base.extras import require

DOCS = pathlib.Path(__file__).parents[2] / "docs"
EXPERIMENTS = (initial_stepsize, large_stepsize, worst_case, growing_distance, valleys, mnist)


def introduction() -> str:
    return page.section(
        "# Experiments",
        page.prose(
            """This page tests the claims of two papers with the [methods](methods.md) of this
            library: Borodich and Kovalev (arXiv:2507.09823, "the GRAAL paper") and Tyurin
            (arXiv:2508.06884). Each section states a claim, gives the measurements, and lists what
            they show. For advice on which method to use, see [Choosing](choosing.md)."""
        ),
        page.prose(
            """Cost is the number of evaluations of the value and gradient, including those spent on
            finding a first stepsize and on line searches. The gap is f(x) - f\\* at the method's
            output point, `gj.eval_params`, and R = ‖x₀ - x\\*‖ is the distance from the start to
            the minimiser. A table gives the first evaluation at which the gap meets the target, or
            a dash if the budget ran out first; the pictures leave such runs out. To "probe" is to
            estimate the curvature from short steps along
            the first gradient, which `initial_stepsize=None` does."""
        ),
        page.prose(
            f"""To reproduce the page and its pictures, install the `bench` extra and run
            `python -m benchmarks.experiments`. It takes a few minutes, and stops with an error if
            the measurements contradict a listed finding. All figures are from JAX {jax.__version__}
            on an {platform.machine()} {jax.default_backend().upper()}, in float64 unless stated.
            The counts of adaptive methods depend on rounding, so they can differ on another machine
            or version of JAX."""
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
