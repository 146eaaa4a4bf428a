"""The accelerated rate on Nesterov's worst-case function."""

import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks.experiments import measure, page

BUDGETS = np.array([125, 500, 2000, 8000])
BOUND, FLOOR = "Corollary 1", "lower bound"
METHODS = {
    "accelerated_graal": gj.accelerated_graal(1.0),
    "agd": gj.agd(1.0),
    "graal": gj.graal(1.0),
    "adgd": gj.adgd(1.0, rule="2020"),
}


def _contribution(name: str, state: Any, x: Any, previous: Any) -> tuple[Any, Any]:
    """The weight of the iterate x in the average that the proof is about, and its weighted term."""
    k, weight = state.progress.count - 1, state.stepsize
    if name == "graal":
        weight = jnp.where(k > 0, weight, 0)
        return weight, weight * x
    lead = jnp.where(k > 0, weight * state.stepsize_growth, 0)
    start, weight = jnp.where(k == 1, lead, 0), jnp.where(k > 0, weight, 0)
    return weight + start, weight * x + lead * (x - previous) + start * previous


def _follow(name: str, problem: gj.problems.Problem, length: int) -> dict[str, Any]:
    """The gaps after each evaluation."""
    method, optimum, radius = METHODS[name], problem.optimal_value, measure.distance(problem)

    def advance(loop: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], dict[str, Any]]:
        x, state, previous, weights, total = loop
        following, state = measure.step(method, problem, x, state)
        gap = problem(gj.eval_params(state, following)) - optimum
        seen = {name: gap}
        if name == "accelerated_graal":
            seen[BOUND] = gj.theory.certificate(state, radius)
        elif name != "agd":
            weight, term = _contribution(name, state, x, previous)
            weights, total = weights + weight, total + term
            seen = {f"{name} (average)": problem(total / weights) - optimum, f"{name} (last)": gap}
        return (following, state, x, weights, total), seen

    start = problem.x0, method.init(problem.x0), problem.x0, 0.0, jnp.zeros_like(problem.x0)
    return jax.lax.scan(advance, start, length=length)[1]


def gaps(budget: int) -> dict[str, np.ndarray]:
    """(f - f*) / (L R^2) after 1 to `budget` evaluations, on the function built for that budget."""
    dimension = 2 * budget + 1
    problem = gj.problems.worst_case(dimension)
    curves: dict[str, Any] = {}
    for name in METHODS:
        curves |= _follow(name, problem, budget)
    # After n gradients only the first n coordinates can have moved.
    curves[FLOOR] = (1 / np.arange(2, budget + 2) - 1 / (dimension + 1)) / 8
    radius = measure.distance(problem)
    return {label: np.asarray(curve) / radius**2 for label, curve in curves.items()}


def report(docs: pathlib.Path) -> str:
    runs = [gaps(int(budget)) for budget in BUDGETS]
    labels = [*(label for label in runs[0] if label not in (BOUND, FLOOR)), BOUND, FLOOR]
    final = {label: np.array([run[label][-1] for run in runs]) for label in labels}
    slopes = {label: measure.slope(BUDGETS[1:], row[1:]) for label, row in final.items()}

    left, right = page.panels(2)
    _draw(left, np.arange(1, BUDGETS[-1] + 1), {label: runs[-1][label] for label in labels})
    _draw(right, BUDGETS, final, marker=".")
    left.set(title=f"one run, in {2 * BUDGETS[-1] + 1:,} dimensions", ylim=(None, 1e-2))
    right.set(title="n evaluations in 2n + 1 dimensions")
    right.set_xticks(BUDGETS, [f"{n:,}" for n in BUDGETS])
    right.set_xticks([], minor=True)
    page.legend(right)

    rows = (
        [
            k if k in (BOUND, FLOOR) else page.named(k),
            *(f"{g:.1e}" for g in row),
            f"{slopes[k]:.2f}",
        ]
        for k, row in final.items()
    )
    return page.section(
        "## 3. The accelerated rate",
        page.prose(
            f"""The GRAAL paper proves that the gap of Accelerated GRAAL falls like 1/n² in n
            evaluations. Nesterov's worst-case function in 2n + 1 dimensions tests this: on it, no
            method that stays in the span of its gradients can do better than the row "lower bound".
            Each column therefore uses a function of its own size. The table gives the gap after n
            evaluations divided by L R², and the exponent of n fitted over n ≥ {BUDGETS[1]}."""
        ),
        page.prose(
            """All methods start with the stepsize 1/L. The proofs for GRAAL and AdGD (the 2020
            rule) concern weighted averages of the iterates, so the table shows both the average and
            the last iterate. The row "Corollary 1" is the upper bound of the GRAAL paper, computed
            by `gj.theory.certificate`."""
        ),
        page.picture(left, docs, "worst-case", "Gaps on the worst-case function, with both bounds"),
        page.table(["method", *(f"n = {n:,}" for n in BUDGETS), "exponent"], rows),
        "\n".join(_findings(runs, final, slopes)),
    )


def _draw(ax: Any, x: np.ndarray, curves: dict[str, np.ndarray], **style: Any) -> None:
    methods = {label: curve for label, curve in curves.items() if label not in (BOUND, FLOOR)}
    page.draw(ax, x, methods, **style)
    ax.plot(x, curves[BOUND], ":", color=gj.plot.color("accelerated_graal"), label=BOUND, **style)
    ax.plot(x, curves[FLOOR], ":", color="black", label=FLOOR, **style)
    ax.set(xscale="log", yscale="log", xlabel="evaluations", ylabel="$(f - f^*) / (L R^2)$")


def _findings(runs: list[Any], final: dict[str, Any], slopes: dict[str, float]) -> list[str]:
    ours = final["accelerated_graal"]
    plain = [label for label in final if label.startswith(("graal", "adgd"))]
    best_plain = np.min([final[label] for label in plain], axis=0)
    return [
        page.finding(
            """Accelerated GRAAL has the 1/n² rate, and stays between the two bounds after every
            evaluation.""",
            holds=abs(slopes["accelerated_graal"] + 2) < 0.1
            and all(
                np.all(
                    (run[FLOOR] <= run["accelerated_graal"])
                    & (run["accelerated_graal"] <= run[BOUND])
                )
                for run in runs
            ),
        ),
        page.finding(
            f"""The gaps of GRAAL and AdGD fall like n^-1.5. That is better than their guarantee of
            1/n, since this function is not the worst one for them. AdGD is ahead at
            n = {BUDGETS[0]}; Accelerated GRAAL leads both from n = {BUDGETS[1]} on.""",
            holds=all(abs(slopes[label] + 1.5) < 0.1 for label in plain)
            and final["adgd (average)"][0] < ours[0]
            and np.all(ours[1:] < best_plain[1:]),
        ),
        page.finding(
            f"""Nesterov's method, `agd`, which is given L, has the smallest gap at every budget. At
            the largest budget its gap is {ours[-1] / final["agd"][-1]:.1f} times smaller than that
            of Accelerated GRAAL.""",
            holds=final["agd"] < np.minimum(ours, best_plain),
        ),
    ]
