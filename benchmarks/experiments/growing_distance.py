"""The methods of the paper's Table 1, as L1 times the distance to the minimiser grows."""

import pathlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks.experiments import measure, page

DISTANCES = 2.0 ** np.arange(8)
GAP = 1e-6
BUDGET = 200_000


class Facts(NamedTuple):
    """The exact constants of a problem, which the methods that need them are given."""

    ell: gj.Smoothness
    radius: Any
    gap: Any
    optimum: Any


BUILDERS = {
    "accelerated_graal": lambda f: gj.accelerated_graal(jnp.exp(-f.ell.l1 * f.radius) / f.ell.l0),
    "accelerated_graal (default)": lambda f: gj.accelerated_graal(),
    "tyurin_warm_agd": lambda f: gj.tyurin_warm_agd(f.ell, radius=f.radius, lower_bound=f.optimum),
    "tyurin_agd": lambda f: gj.tyurin_agd(f.ell, radius=f.radius, initial_gap=f.gap),
    "agmsdr (two stages)": lambda f: gj.agmsdr(f.ell, radius=f.radius, lower_bound=f.optimum),
    "agmsdr (one stage)": lambda f: gj.agmsdr(f.ell),
    "l0l1_stm": lambda f: gj.l0l1_stm(f.ell),
    "li_nag": lambda f: gj.li_nag(f.ell, radius=f.radius, initial_gap=f.gap),
}
PROBLEMS = {
    "exponential_valley()": gj.problems.exponential_valley,
    "exponential_sum(10)": lambda: gj.problems.exponential_sum(10),
}


def facts(problem: gj.problems.Problem) -> Facts:
    ell, optimum = gj.Smoothness(problem.l0, problem.l1), float(problem.optimal_value)
    return Facts(ell, measure.distance(problem), measure.first_gap(problem), optimum)


def costs(name: str) -> dict[str, np.ndarray]:
    """For each method, the evaluations from each distance along the ray to the customary start."""
    base = PROBLEMS[name]()
    ray = (base.x0 - base.solution) / measure.distance(base)
    problems = [base.replace(x0=base.solution + d / base.l1 * ray) for d in DISTANCES]
    goal = float(base.optimal_value) + GAP
    counters = {label: measure.counter(build, BUDGET) for label, build in BUILDERS.items()}
    return {
        label: np.array([count(problem, goal, facts(problem)) for problem in problems])
        for label, count in counters.items()
    }


def report(docs: pathlib.Path) -> str:
    measured = {name: costs(name) for name in PROBLEMS}
    axes, tables = page.panels(2), []
    for ax, (name, counts) in zip(axes, measured.items(), strict=True):
        page.draw(ax, DISTANCES, counts, marker=".")
        ax.set_xscale("log", base=2)
        ax.set(title=name, yscale="log", xlabel="$L_1 R$", ylabel="evaluations")
        rows = ([page.named(label), *map(page.count, row)] for label, row in counts.items())
        tables.append(page.table([f"`{name}`, L1 R =", *map(page.count, DISTANCES)], rows))
    page.legend(axes[-1])
    return page.section(
        "## 3. Far starts on (L0, L1)-smooth problems",
        page.prose(
            f"""Table 1 of the GRAAL paper bounds the price of a far start, at the distance R: a
            factor exponential in L1 R for Li et al. and Gorbunov et al., and an added power of
            L1 R for Vankov et al. (5/3), Tyurin (2) and Accelerated GRAAL (3). These are the
            evaluations to a gap of {GAP:g}, out of at most {BUDGET:,}, as the start moves out along
            the ray from the minimiser through each problem's usual start. The rivals are given the
            exact L0, L1, R and f\\*. `accelerated_graal` starts with the stepsize exp(-L1 R) / L0,
            as in that table, or with its default of 1e-10, which uses none of them."""
        ),
        page.picture(axes[0], docs, "growing-distance", "Evaluations against L1 R"),
        *tables,
        "\n".join(_findings(measured)),
    )


def _findings(measured: dict[str, dict[str, np.ndarray]]) -> list[str]:
    rows = {label: np.array([counts[label] for counts in measured.values()]) for label in BUILDERS}
    ours, default = rows["accelerated_graal"], rows["accelerated_graal (default)"]
    warm, last = rows["tyurin_warm_agd"], {label: row[:, -1] for label, row in rows.items()}
    additive = [ours, warm, rows["agmsdr (two stages)"]]
    return [
        page.finding(
            """The exponential factors are real. `l0l1_stm` never finishes from L1 R = 32 on, and
            `li_nag` hardly ever.""",
            holds=np.isinf(rows["l0l1_stm"][:, 5:]).all() and np.isinf(rows["li_nag"][:, 1:]).all(),
        ),
        page.finding(
            """The added powers are pessimistic here. For Accelerated GRAAL, `tyurin_warm_agd` and
            `agmsdr`, the last doubling of R costs at most about a factor of 2. For `tyurin_agd` it
            costs nearly 4.""",
            holds=all(np.all(row[:, -1] < 2.1 * row[:, -2]) for row in additive)
            and np.all(np.abs(last["tyurin_agd"] / rows["tyurin_agd"][:, -2] - 3.85) < 0.15),
        ),
        page.finding(
            """Known constants pay. On the sum, `tyurin_warm_agd` and `agmsdr` beat Accelerated
            GRAAL at every distance. In the valley, `tyurin_warm_agd` beats it up to L1 R = 16 and
            loses beyond.""",
            holds=np.all(np.stack([warm, rows["agmsdr (one stage)"], additive[2]])[:, 1] < ours[1])
            and np.array_equal(warm[0] < ours[0], DISTANCES <= 16),
        ),
        page.finding(
            f"""The default of 1e-10 is not small enough for every start. From L1 R = 64 on, it is
            far above the stepsize that the theorem asks for, and costs up to
            {(default / ours)[:, 6:].max():.0f} times as much.""",
            holds=np.all(default[:, :6] < 1.5 * ours[:, :6]) and (default / ours)[:, 6:].max() > 2,
        ),
    ]
