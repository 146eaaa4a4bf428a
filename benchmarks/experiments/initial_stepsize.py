"""The cost of a poor initial stepsize."""

import functools
import pathlib
from collections.abc import Callable

import numpy as np

import graal_jax as gj
from benchmarks.experiments import measure, page
from graal_jax.cli import catalogue

STEPSIZES = np.logspace(-12, 0, 13)
TARGET = 1e-6
BUDGET = 30_000
PROBLEMS = ("quadratic", "breast_cancer")
FACTORIES: dict[str, Callable[..., measure.Method]] = {
    "accelerated_graal": gj.accelerated_graal,
    "ac_fgm (Corollary 1)": functools.partial(gj.ac_fgm, acceleration=1.0),
    "ac_fgm (Corollary 2)": gj.ac_fgm,
    "adanag (plain)": gj.adanag,
    "adanag (g12)": functools.partial(gj.adanag, variant="g12"),
    "adanag (g_half)": functools.partial(gj.adanag, variant="g_half"),
}


def costs(name: str) -> dict[str, np.ndarray]:
    """For each method, the evaluations from each stepsize and, last, from its default."""
    problem = catalogue.PROBLEMS[name].build()
    optimum = catalogue.optimal_value(problem)
    goal = optimum + TARGET * (float(problem(problem.x0)) - optimum)
    counters = {label: measure.counter(factory, BUDGET) for label, factory in FACTORIES.items()}
    return {
        label: np.array([*(count(problem, goal, t) for t in STEPSIZES), count(problem, goal)])
        for label, count in counters.items()
    }


def report(docs: pathlib.Path) -> str:
    measured = {name: costs(name) for name in PROBLEMS}
    axes = page.panels(2)
    for ax, (name, counts) in zip(axes, measured.items(), strict=True):
        page.draw(ax, STEPSIZES, {label: row[:-1] for label, row in counts.items()}, marker=".")
        ax.set(title=name, xscale="log", yscale="log", ylim=(150, BUDGET))
        ax.set(xlabel="initial stepsize", ylabel="evaluations")
    page.legend(axes[-1])

    shown = [0, 4, 8, 10, 11, 12]
    header = [*(f"{t:.0e}" for t in STEPSIZES[shown]), "default"]
    tables = [
        page.table(
            [f"`{name}`", *header],
            ([page.named(k), *map(page.count, row[[*shown, -1]])] for k, row in counts.items()),
        )
        for name, counts in measured.items()
    ]
    return page.section(
        "## 1. The cost of a poor initial stepsize",
        page.prose(
            f"""Section 3.2 of the GRAAL paper says that too small an initial stepsize adds a
            logarithm to the cost of Accelerated GRAAL, but multiplies that of AC-FGM, and that
            AdaNAG has the same weakness.
            These are the evaluations that cut the first gap by the factor {TARGET:g}, out of at
            most {BUDGET:,}, on two problems of the [command line](command-line.md). The default is
            1e-10 for `accelerated_graal`, and a probe of the curvature for the others."""
        ),
        page.picture(axes[0], docs, "initial-stepsize", "Evaluations against the initial stepsize"),
        *tables,
        "\n".join(_findings(measured)),
    )


def _findings(measured: dict[str, dict[str, np.ndarray]]) -> list[str]:
    rows = {k: np.array([counts[k][:-1] for counts in measured.values()]) for k in FACTORIES}
    ours = rows["accelerated_graal"]
    added = -np.polyfit(np.log10(STEPSIZES), ours.T, 1)[0]
    main = np.vstack([rows["ac_fgm (Corollary 1)"], rows["adanag (plain)"]])
    factors = (main[:, 10] / main[:, 11])[np.isfinite(main[:, 10])]
    later = np.stack([rows["ac_fgm (Corollary 2)"], rows["adanag (g12)"]])
    return [
        page.finding(
            f"""The claim holds for Accelerated GRAAL. Each decade adds about {added[0]:.0f}
            evaluations on the first problem and {added[1]:.0f} on the second, by least squares.""",
            holds=ours.max(axis=1) < 1.5 * ours.min(axis=1),
        ),
        page.finding(
            f"""It holds for the rules that the paper analyses, AC-FGM's Corollary 1 and plain
            AdaNAG. Going from 0.1 to 0.01 multiplies their cost by {factors.min():.1f} to
            {factors.max():.1f} where both runs finish, near the √10 that a cost in 1/√η₀ predicts.
            From 1e-3 down they never finish.""",
            holds=np.all(np.abs(factors - 10**0.5) < 0.3) and np.isinf(main[:, :10]).all(),
        ),
        page.finding(
            f"""The rivals' other rules win. AC-FGM's Corollary 2 (`acceleration=0.1`, our default)
            and AdaNAG-G12 beat Accelerated GRAAL from every initial stepsize on both problems, by
            factors of {(ours / later).min():.1f} to {(ours / later).max():.1f}. Their stepsizes
            cannot keep growing geometrically, but a high power of k is fast enough here.""",
            holds=later < ours,
        ),
    ]
