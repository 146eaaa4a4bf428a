"""The cost of an initial stepsize that is too small."""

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
    "proximal_graal": gj.proximal_graal,
    "ac_fgm (Corollary 1)": functools.partial(gj.ac_fgm, acceleration=1.0),
    "ac_fgm (Corollary 2)": gj.ac_fgm,
    "adanag (plain)": gj.adanag,
    "adanag (g12)": functools.partial(gj.adanag, variant="g12"),
    "adanag (g_half)": functools.partial(gj.adanag, variant="g_half"),
}


def costs(
    problem: gj.problems.Problem, stepsizes: np.ndarray, budget: int
) -> dict[str, np.ndarray]:
    """For each method, the evaluations from each stepsize and, last, from its default."""
    optimum = catalogue.optimal_value(problem)
    goal = optimum + TARGET * (float(problem(problem.x0)) - optimum)
    counters = {label: measure.counter(factory, budget) for label, factory in FACTORIES.items()}
    return {
        label: np.array([*(count(problem, goal, t) for t in stepsizes), count(problem, goal)])
        for label, count in counters.items()
    }


def report(docs: pathlib.Path) -> str:
    measured = {
        name: costs(catalogue.PROBLEMS[name].build(), STEPSIZES, BUDGET) for name in PROBLEMS
    }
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
        "## 1. An initial stepsize that is too small",
        page.prose(
            """Section 3.2 of the GRAAL paper says that a small initial stepsize η₀ adds only a term
            in log(1 / η₀) to the cost of Accelerated GRAAL, but multiplies the cost of AC-FGM by
            1 / √(η₀ L), and that AdaNAG has a similar weakness."""
        ),
        page.prose(
            f"""The tables give the evaluations needed to reach {TARGET:g} times the initial gap,
            with a budget of {BUDGET:,} and one column for each η₀. The two problems come from the
            [command line](command-line.md): a quadratic with condition number 10,000, and a
            logistic regression. By default `accelerated_graal` starts from 1e-10 and the other
            methods probe. AC-FGM's rules are named after the corollaries of its own paper:
            Corollary 1 is `acceleration=1`, and Corollary 2 is our default, `acceleration=0.1`.
            AdaNAG's rules are named by their `variant`; g12 and g_half are the two AdaNAG-G
            rules."""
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
    proximal = rows["proximal_graal"]
    per_decade = -np.polyfit(np.log10(STEPSIZES), proximal.T, 1)[0]
    rest = np.stack([row for label, row in rows.items() if label != "proximal_graal"])
    return [
        page.finding(
            f"""The claim holds for Accelerated GRAAL. Dividing η₀ by 10 adds about {added[0]:.0f}
            evaluations on the first problem and {added[1]:.0f} on the second (a least-squares
            fit).""",
            holds=ours.max(axis=1) < 1.5 * ours.min(axis=1),
        ),
        page.finding(
            f"""It also holds for the rules that the paper analyses, AC-FGM's Corollary 1 and plain
            AdaNAG. Lowering η₀ from 0.1 to 0.01 multiplies their cost by {factors.min():.1f} to
            {factors.max():.1f} where both runs finish, close to the predicted √10. With η₀ ≤ 1e-3
            they do not finish within the budget.""",
            holds=np.all(np.abs(factors - 10**0.5) < 0.3) and np.isinf(main[:, :10]).all(),
        ),
        page.finding(
            f"""It does not extend to the other rules of those methods. AC-FGM's Corollary 2 and
            AdaNAG-G12 beat Accelerated GRAAL from every initial stepsize on both problems, by
            factors of {(ours / later).min():.1f} to {(ours / later).max():.1f}. Their stepsizes
            cannot keep growing geometrically, but can grow as a high power of the iteration count,
            which is fast enough here.""",
            holds=later < ours,
        ),
        page.finding(
            f"""Our [Proximal GRAAL](proximal-graal.md) pays about {per_decade.mean():.0f}
            evaluations for each factor of 10, as its theorem says. It needs the fewest evaluations
            from every initial stepsize on both problems.""",
            holds=np.all(np.abs(per_decade - 8) < 1) and np.all(proximal < rest),
        ),
    ]
