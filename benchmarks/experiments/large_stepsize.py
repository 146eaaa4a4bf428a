"""The cost of an initial stepsize that is too large: eq. 29 of the GRAAL paper."""

import pathlib

import numpy as np

from benchmarks.experiments import initial_stepsize, measure, page
from graal_jax.cli import catalogue

PRODUCTS = np.logspace(0, 8, 5)  # eta_0 L
BUDGET = 200_000


def costs(name: str) -> dict[str, np.ndarray]:
    problem = catalogue.PROBLEMS[name].build()
    return initial_stepsize.costs(problem, PRODUCTS / float(problem.lipschitz), BUDGET)


def report(docs: pathlib.Path) -> str:
    measured = {name: costs(name) for name in initial_stepsize.PROBLEMS}
    axes, tables = page.panels(2), []
    for ax, (name, counts) in zip(axes, measured.items(), strict=True):
        page.draw(ax, PRODUCTS, {label: row[:-1] for label, row in counts.items()}, marker=".")
        ax.set(title=name, xscale="log", yscale="log", xlabel=r"$\eta_0 L$", ylabel="evaluations")
        header = [f"`{name}`, η₀ L =", *(f"{product:.0e}" for product in PRODUCTS), "default"]
        rows = ([page.named(label), *map(page.count, row)] for label, row in counts.items())
        tables.append(page.table(header, rows))
    page.legend(axes[-1])
    return page.section(
        "## 2. An initial stepsize that is too large",
        page.prose(
            f"""Eq. 29 of the GRAAL paper bounds the cost of reaching a gap of ε with AdaNAG by
            O(max(1, η₀ L) √(L R² / ε)), so an initial stepsize above 1 / L may multiply the cost by
            η₀ L. The [rate of Accelerated GRAAL](theory.md#the-rates-and-their-hypotheses) assumes
            η₀ L ≤ 1. The problems, methods and target
            are those of section 1, with a budget of {BUDGET:,}."""
        ),
        page.picture(axes[0], docs, "large-stepsize", "Evaluations against η₀ L"),
        *tables,
        "\n".join(_findings(measured)),
    )


def _findings(measured: dict[str, dict[str, np.ndarray]]) -> list[str]:
    rows = {
        label: np.array([counts[label] for counts in measured.values()])
        for label in initial_stepsize.FACTORIES
    }
    swept = {label: row[:, :-1] for label, row in rows.items()}
    growth = {label: row[:, -1] / row[:, 0] for label, row in swept.items()}
    plain, ours, proximal = "adanag (plain)", "accelerated_graal", "proximal_graal"
    exponent = measure.slope(PRODUCTS[2:], swept[plain][0, 2:])
    others = ("ac_fgm (Corollary 2)", "adanag (g12)", "adanag (g_half)")
    return [
        page.finding(
            f"""Plain AdaNAG does slow down, but far less than eq. 29 allows. Raising η₀ L from 1 to
            {PRODUCTS[-1]:.0e} multiplies its cost by {growth[plain][0]:.0f} on the quadratic and by
            {growth[plain][1]:.1f} on the logistic regression, where some values in between lower
            it. On the quadratic, from η₀ L = {PRODUCTS[2]:.0e} up, the cost grows like η₀ L to the
            power {exponent:.2f}, where the bound has the power 1.""",
            holds=np.all(growth[plain] > 2)
            and np.all(swept[plain] <= PRODUCTS * swept[plain][:, :1])
            and swept[plain][1].min() < swept[plain][1, 0]
            and 0 < exponent < 0.6,
        ),
        page.finding(
            f"""Accelerated GRAAL has the same weakness: its cost is multiplied by
            {growth[ours][0]:.0f} and {growth[ours][1]:.0f}. Both methods take the first step
            unchecked, and its length η₀ ‖∇f(x₀)‖ enters each method's bound on the gap. If you do
            not know L, give Accelerated GRAAL a small η₀ or let it probe.""",
            holds=np.all(growth[ours] > 10) and np.all(rows[ours][:, -1] < 1.5 * rows[ours][:, 0]),
        ),
        page.finding(
            f"""So has Proximal GRAAL, whose cost is multiplied by {growth[proximal][0]:.0f} and
            {growth[proximal][1]:.0f}. Its default is to probe.""",
            holds=growth[proximal] > 10,
        ),
        page.finding(
            f"""AC-FGM's Corollary 2 and the two AdaNAG-G rules recover much sooner. Their cost is
            multiplied by at most {max(growth[label].max() for label in others):.1f}, and they beat
            Accelerated GRAAL in every column.""",
            holds=[
                np.all(growth[k] < growth[ours] / 3) and np.all(rows[k] < rows[ours])
                for k in others
            ],
        ),
        page.finding(
            """The paper's concern is that AdaNAG's own estimate of η₀ may be too large. That does
            not hurt here: with our probe, plain AdaNAG costs within 20% of what it costs at
            η₀ L = 1.""",
            holds=np.abs(rows[plain][:, -1] / rows[plain][:, 0] - 1) < 0.2,
        ),
    ]
