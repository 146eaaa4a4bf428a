"""Four experiments in two dimensions, after appendices A.1 to A.4 of Tyurin's paper."""

import dataclasses
import pathlib
from typing import Any

import numpy as np

import graal_jax as gj
from benchmarks.experiments import measure, page
from benchmarks.experiments.growing_distance import facts

GAP = 1e-6
BUDGET = 25_000


def _compare(problem: gj.problems.Problem, methods: dict[str, Any], gap: float) -> gj.Comparison:
    return gj.compare(
        problem.fun,
        problem.x0,
        args=problem.args,
        methods=methods,
        num_evals=BUDGET,
        optimal_value=problem.optimal_value,
        target=gap / measure.first_gap(problem),
    )


def comparisons() -> dict[str, gj.Comparison]:
    valley = gj.problems.exponential_valley()
    ell, radius, gap, optimum = facts(valley)

    def tyurin(radius: float, gamma: float) -> Any:
        return gj.tyurin_agd(ell, radius=radius, initial_gap=gamma * radius**2 / 2)

    loose, tightest = tyurin(100.0, 100.0), 2 * gap / radius**2
    against_gd = {
        "generalized_gd": gj.generalized_gd(ell),
        "tyurin_agd (loose)": loose,
        "tyurin_warm_agd": gj.tyurin_warm_agd(ell, radius=radius, lower_bound=optimum),
        "accelerated_graal": gj.accelerated_graal(),
    }
    against_agd = {
        "tyurin_agd (loose)": loose,
        "l0l1_stm": gj.l0l1_stm(ell),
        "l0l1_stm (no maximum)": gj.l0l1_stm(ell, running_max=False),
        "agmsdr (10 bisections)": gj.agmsdr(ell, search_steps=10),
        "agmsdr (100 bisections)": gj.agmsdr(ell, search_steps=100),
        "li_nag": gj.li_nag(ell, radius=radius, initial_gap=gap),
    }
    inputs = {
        "exact": tyurin(radius, tightest),
        **{f"Γ₀ times {factor}": tyurin(radius, factor * tightest) for factor in (5, 25)},
        **{f"radius times {factor}": tyurin(factor * radius, tightest) for factor in (5, 25)},
    }

    root, cubic = gj.problems.square_root_valley(), gj.Smoothness(4.0, 10.0, power=3)
    superquadratic = {
        "generalized_gd": gj.generalized_gd(cubic),
        "tyurin_warm_agd": gj.tyurin_warm_agd(
            cubic,
            radius=measure.distance(root),
            lower_bound=root.optimal_value,
            gradient_bound=4.47,
            domain=gj.prox.box(np.array([0, -np.inf]), np.array([1, np.inf])),
        ),
        "accelerated_graal": gj.accelerated_graal(),
    }
    return {
        "A.1": _compare(valley, against_gd, GAP),
        "A.2": _compare(valley, against_agd, GAP),
        "A.3": _compare(valley, inputs, GAP),
        "A.4": _compare(root, superquadratic, GAP / 1000),
    }


def report(docs: pathlib.Path) -> str:
    compared = comparisons()
    axes = page.panels(2, 2).ravel()
    for ax, (name, comparison) in zip(axes, compared.items(), strict=True):
        # The curves swing over many decades, and would hide one another.
        least = {label: np.fmin.accumulate(row) for label, row in comparison.values.items()}
        gj.plot.comparison(dataclasses.replace(comparison, values=least), ax=ax)
        ax.set(title=name, xscale="log", xlim=(1, BUDGET), ylabel="least gap so far")
        ax.legend(loc="lower left", fontsize="small", framealpha=1)
    counts = {
        name: {label: count or np.inf for label, count in comparison.evaluations.items()}
        for name, comparison in compared.items()
    }

    rows = (
        [name, label if name == "A.3" else page.named(label), page.count(count)]
        for name, row in counts.items()
        for label, count in row.items()
    )
    return page.section(
        "## 5. Experiments based on Tyurin's paper",
        page.prose(
            """These follow appendix A of Tyurin's paper and keep its numbering. Their constants are
            reconstructed and not confirmed against the paper, so they are not exact reproductions.
            His Algorithm 1 is `tyurin_warm_agd`, which starts with gradient descent, and his
            Algorithm 2 is `tyurin_agd`."""
        ),
        "### A.1 to A.4: two functions of two variables",
        page.prose(
            f"""A.1 to A.3 count the evaluations needed to reach a gap of {GAP:g} on
            `exponential_valley()`, with a budget of {BUDGET:,}. Algorithm 2 takes two upper bounds:
            a radius for R, and Γ₀ for 2 (f(x₀) - f\\*) / R². "Loose" means that both are set to
            100; the other methods get exact constants. A.3 runs Algorithm 2 with one of the two
            overestimated at a time."""
        ),
        page.prose(
            f"""A.4 goes to a gap of {GAP / 1000:g} on `square_root_valley()`, whose Hessian has a
            norm of at most 4 + 10 ‖∇f‖³. Algorithm 1 gets `gradient_bound=4.47`. That is only an
            estimate: the ball on which it should bound the gradient touches the edge of the domain,
            where the gradient is unbounded."""
        ),
        page.prose(
            """Accelerated methods oscillate on these functions, so the gap can rise again after it
            first meets the target. The curves show the smallest gap so far."""
        ),
        page.picture(axes[0], docs, "valleys", "Gaps against evaluations in four experiments"),
        page.table(["experiment", "method", "evaluations"], rows).replace("--:", "---", 1),
        "\n".join(_findings(counts, compared["A.4"])),
    )


def _findings(counts: dict[str, dict[str, float]], fourth_run: gj.Comparison) -> list[str]:
    first, second, third, fourth = counts.values()
    warm_start = fourth_run.results["tyurin_warm_agd"].state
    gradient_steps = BUDGET - int(warm_start.count)
    return [
        page.finding(
            """A.1: Algorithm 2 beats gradient descent even with loose inputs, as in the paper.
            Accelerated GRAAL, given no constants, is faster than both. Algorithm 1 with exact
            constants is the fastest.""",
            holds=first["tyurin_warm_agd"]
            < first["accelerated_graal"]
            < first["tyurin_agd (loose)"]
            < first["generalized_gd"],
        ),
        page.finding(
            """A.2: `li_nag` is the slowest, as in the paper, and Algorithm 2 with loose inputs
            costs about as much as `l0l1_stm`. The fastest is `l0l1_stm(running_max=False)` ("no
            maximum"), which has no proven rate. The paper finds AGMsDR slow with a short line
            search; counted in evaluations, ours is much faster with the short one.""",
            holds=np.isinf(second["li_nag"])
            and abs(second["l0l1_stm"] / second["tyurin_agd (loose)"] - 1) < 0.1
            and min(second, key=second.__getitem__) == "l0l1_stm (no maximum)"
            and 3 * second["agmsdr (10 bisections)"] < second["agmsdr (100 bisections)"],
        ),
        page.finding(
            """A.3: overestimating Γ₀ costs little, while the cost grows nearly in proportion to the
            radius given, as in the paper.""",
            holds=third["Γ₀ times 25"] < 1.3 * third["exact"]
            and 15 < third["radius times 25"] / third["exact"] < 25,
        ),
        page.finding(
            f"""A.4: Algorithm 1 takes {gradient_steps} plain gradient steps, and then beats both
            gradient descent and Accelerated GRAAL.""",
            holds=min(fourth, key=fourth.__getitem__) == "tyurin_warm_agd",
        ),
    ]
