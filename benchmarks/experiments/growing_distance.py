"""Table 1 and section 4.2 of the GRAAL paper, as L1 times the distance to the minimiser grows."""

import functools
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks.experiments import initial_stepsize, measure, page

DISTANCES = 2.0 ** np.arange(8)
GAP = 1e-6
BUDGET = 200_000


class Facts(NamedTuple):
    """The exact constants of a problem, which the methods that need them are given."""

    ell: gj.Smoothness
    radius: Any
    gap: Any
    optimum: Any


def safe_stepsize(f: Facts) -> Any:
    """The largest initial stepsize that Corollary 3 admits, which Table 1 uses."""
    return jnp.exp(-f.ell.l1 * f.radius) / f.ell.l0


Builders = dict[str, Callable[[Facts], measure.Method]]

TABLE_1: Builders = {
    "accelerated_graal": lambda f: gj.accelerated_graal(safe_stepsize(f)),
    "accelerated_graal (default)": lambda f: gj.accelerated_graal(),
    "tyurin_warm_agd": lambda f: gj.tyurin_warm_agd(f.ell, radius=f.radius, lower_bound=f.optimum),
    "tyurin_agd": lambda f: gj.tyurin_agd(f.ell, radius=f.radius, initial_gap=f.gap),
    "agmsdr (two stages)": lambda f: gj.agmsdr(f.ell, radius=f.radius, lower_bound=f.optimum),
    "agmsdr (one stage)": lambda f: gj.agmsdr(f.ell),
    "l0l1_stm": lambda f: gj.l0l1_stm(f.ell),
    "li_nag": lambda f: gj.li_nag(f.ell, radius=f.radius, initial_gap=f.gap),
}
ADAPTIVE: dict[str, Callable[..., measure.Method]] = {
    **initial_stepsize.FACTORIES,
    "ac_fgm (acceleration=0)": functools.partial(gj.ac_fgm, acceleration=0.0),
    "adgd": gj.adgd,
}
PROBLEMS = {
    "exponential_valley()": gj.problems.exponential_valley,
    "exponential_sum(10)": lambda: gj.problems.exponential_sum(10),
}


def facts(problem: gj.problems.Problem) -> Facts:
    ell, optimum = gj.Smoothness(problem.l0, problem.l1), float(problem.optimal_value)
    return Facts(ell, measure.distance(problem), measure.first_gap(problem), optimum)


def adaptive(start: Callable[[Facts], Any], factory: str = "", **options: Any) -> Builders:
    """The adaptive methods whose label begins with `factory`, from the stepsize `start(facts)`."""

    def build(method: Callable[..., measure.Method], f: Facts) -> measure.Method:
        return method(start(f), **options)

    return {k: functools.partial(build, m) for k, m in ADAPTIVE.items() if k.startswith(factory)}


def costs(builders: Builders) -> dict[str, np.ndarray]:
    """For each method, the evaluations by problem and by distance."""
    rows = [_costs_on(build(), builders) for build in PROBLEMS.values()]
    return {label: np.array([row[label] for row in rows]) for label in builders}


def _costs_on(base: gj.problems.Problem, builders: Builders) -> dict[str, np.ndarray]:
    """The start moves out along the ray from the minimiser through the usual start."""
    ray = (base.x0 - base.solution) / measure.distance(base)
    problems = [base.replace(x0=base.solution + d / base.l1 * ray) for d in DISTANCES]
    goal = float(base.optimal_value) + GAP
    counters = {label: measure.counter(build, BUDGET) for label, build in builders.items()}
    return {
        label: np.array([count(problem, goal, facts(problem)) for problem in problems])
        for label, count in counters.items()
    }


def report(docs: pathlib.Path) -> str:
    informed, probed = costs(TABLE_1), costs(adaptive(lambda f: None))
    other_starts = [
        costs(adaptive(safe_stepsize)),
        costs(adaptive(lambda f: None, "ac_fgm", line_search=True)),
    ]
    return page.section(
        "## 4. Far starts on (L0, L1)-smooth problems",
        page.prose(
            f"""A function is (L0, L1)-smooth if ‖∇²f‖ ≤ L0 + L1 ‖∇f‖, so its curvature can grow
            exponentially with L1 R. Here the start moves away from the minimiser, along the ray
            through each problem's usual start. The tables give the evaluations needed to reach a
            gap of {GAP:g}, with a budget of {BUDGET:,}. The problems are in `gj.problems`:
            `exponential_valley()` is exp(x) + exp(1 - x) + 0.0005 y², which is ill-conditioned at
            its minimiser, and `exponential_sum(10)` is the sum of exp(xᵢ) - xᵢ over ten variables,
            whose Hessian at the minimiser is the identity."""
        ),
        "### Against methods that are given the constants",
        page.prose(
            """Table 1 of the GRAAL paper compares bounds on the cost of a far start. Those of Li et
            al. (`li_nag`) and Gorbunov et al. (`l0l1_stm`) are multiplied by an exponential of
            L1 R. The others only add a power of L1 R: 5/3 for Vankov et al. (`agmsdr`), 2 for
            Tyurin and 3 for Accelerated GRAAL. Its competitors are given the exact L0, L1, R and
            f\\*. `accelerated_graal` starts from η₀ = exp(-L1 R) / L0, as in that table, or from
            its default of 1e-10, which needs no constants."""
        ),
        *_picture_and_tables(informed, docs, "growing-distance"),
        "\n".join(_table_1_findings(informed, probed["accelerated_graal"])),
        "### Against other adaptive methods",
        page.prose(
            """Section 4.2 of the GRAAL paper argues that the stepsize must be able to grow
            geometrically as the curvature falls. It conjectures, without a proof, that AC-FGM and
            AdaNAG therefore cannot reach a near-optimal cost on these functions. It also notes that
            the known bound for AdGD, which is not accelerated, is worse than its own. No method
            below is given a constant: all of them probe, including `accelerated_graal`. The rules
            are those of section 1, with AC-FGM at `acceleration=0` and AdGD (the 2024 rule)
            added."""
        ),
        *_picture_and_tables(probed, docs, "growing-distance-adaptive"),
        "\n".join([*_adaptive_findings(probed), _finding_on_starts(probed, other_starts)]),
    )


def _picture_and_tables(rows: dict[str, np.ndarray], docs: pathlib.Path, image: str) -> list[str]:
    axes, tables = page.panels(2), []
    for index, (ax, name) in enumerate(zip(axes, PROBLEMS, strict=True)):
        counts = {label: row[index] for label, row in rows.items()}
        page.draw(ax, DISTANCES, counts, marker=".")
        ax.set_xscale("log", base=2)
        ax.set(title=name, yscale="log", xlabel="$L_1 R$", ylabel="evaluations")
        cells = ([page.named(label), *map(page.count, row)] for label, row in counts.items())
        tables.append(page.table([f"`{name}`, L1 R =", *map(page.count, DISTANCES)], cells))
    page.legend(axes[-1])
    return [page.picture(axes[0], docs, image, "Evaluations against L1 R"), *tables]


def _table_1_findings(rows: dict[str, np.ndarray], probed: np.ndarray) -> list[str]:
    ours, default = rows["accelerated_graal"], rows["accelerated_graal (default)"]
    warm, last = rows["tyurin_warm_agd"], {label: row[:, -1] for label, row in rows.items()}
    additive = [ours, warm, rows["agmsdr (two stages)"]]
    return [
        page.finding(
            """The exponential factors show in practice. `l0l1_stm` does not finish once L1 R ≥ 32,
            and `li_nag` does not once L1 R ≥ 2.""",
            holds=np.isinf(rows["l0l1_stm"][:, 5:]).all() and np.isinf(rows["li_nag"][:, 1:]).all(),
        ),
        page.finding(
            """The added powers overestimate the cost here. Going from L1 R = 64 to 128 at most
            about doubles the cost of Accelerated GRAAL with the η₀ of Table 1, of `tyurin_warm_agd`
            and of `agmsdr`. It multiplies that of `tyurin_agd` by nearly 4.""",
            holds=all(np.all(row[:, -1] < 2.1 * row[:, -2]) for row in additive)
            and np.all(np.abs(last["tyurin_agd"] / rows["tyurin_agd"][:, -2] - 3.85) < 0.15),
        ),
        page.finding(
            """Knowing the constants helps. On `exponential_sum`, `tyurin_warm_agd` and `agmsdr`
            beat Accelerated GRAAL at every distance. On `exponential_valley`, `tyurin_warm_agd`
            beats it up to L1 R = 16 and loses beyond.""",
            holds=np.all(np.stack([warm, rows["agmsdr (one stage)"], additive[2]])[:, 1] < ours[1])
            and np.array_equal(warm[0] < ours[0], DISTANCES <= 16),
        ),
        page.finding(
            f"""The default η₀ of 1e-10 is too large for very far starts. It breaks the hypothesis
            of [Corollary 3](theory.md#the-rates-and-their-hypotheses) once L1 R ≥ 32, and at 64 and
            128 it costs up to {(default / ours)[:, 6:].max():.0f} times as much as the η₀ of
            Table 1. For such starts pass `initial_stepsize=None`: in the next tables it never costs
            over 10% more than the η₀ of Table 1.""",
            holds=np.all(default[:, :6] < 1.5 * ours[:, :6])
            and (default / ours)[:, 6:].max() > 2
            and np.all(probed < 1.1 * ours),
        ),
    ]


def _adaptive_findings(rows: dict[str, np.ndarray]) -> list[str]:
    ours, adgd, zero = rows["accelerated_graal"], rows["adgd"], rows["ac_fgm (acceleration=0)"]
    analysed = np.stack([rows["ac_fgm (Corollary 1)"], rows["adanag (plain)"]])
    faster = np.stack([rows["ac_fgm (Corollary 2)"], rows["adanag (g12)"], rows["adanag (g_half)"]])
    proximal = rows["proximal_graal"]
    near, lag = DISTANCES <= 32, faster[..., -1] / ours[:, -1]
    return [
        page.finding(
            f"""The results support the conjecture for the rules that the paper analyses. AC-FGM's
            Corollary 1 and plain AdaNAG do not finish on either problem once L1 R ≥ 32, while
            Accelerated GRAAL never needs more than {ours.max():,.0f} evaluations.""",
            holds=np.isinf(analysed[..., DISTANCES >= 32]).all() and np.isfinite(ours).all(),
        ),
        page.finding(
            f"""AC-FGM's Corollary 2 and the two AdaNAG-G rules fall behind only at very far starts.
            They beat Accelerated GRAAL on both problems up to L1 R = 32. At 128 they need at least
            {lag.min():.1f} times as many evaluations, and AdaNAG-G12 does not finish on
            `exponential_valley`.""",
            holds=np.all((faster < ours)[..., near]) and lag.min() > 1 and np.isinf(lag[1, 0]),
        ),
        page.finding(
            f"""AC-FGM with `acceleration=0` hardly falls behind. It beats Accelerated GRAAL up to
            L1 R = 32, and at 128 needs {zero[0, -1] / ours[0, -1]:.2f} and
            {zero[1, -1] / ours[1, -1]:.2f} times as many evaluations on the two problems. At this
            setting its stepsize can grow geometrically, which agrees with the paper's argument, but
            its bound no longer gives the accelerated rate.""",
            holds=np.all((zero < ours)[:, near]) and np.all(zero < 1.5 * ours),
        ),
        page.finding(
            f"""Proximal GRAAL's stepsize grows geometrically too, and it never needs more than
            {proximal.max():,.0f} evaluations. From L1 R = 8 on it is the fastest accelerated
            method, and it is always at least {(ours / proximal).min():.1f} times as fast as
            Accelerated GRAAL. No rate is proven for it on these functions.""",
            holds=[np.all((proximal <= rows[k])[:, DISTANCES >= 8]) for k in rows if k != "adgd"],
        ),
        page.finding(
            f"""AdGD also copes with every start. On `exponential_sum`, where acceleration has
            little to gain, it is the fastest method at every distance, and at least
            {(ours / adgd)[1].min():.0f} times faster than Accelerated GRAAL. On the ill-conditioned
            `exponential_valley` it needs {(adgd / ours)[0].min():.1f} to
            {(adgd / ours)[0].max():.1f} times as many evaluations as Accelerated GRAAL.""",
            holds=all(np.all(adgd[1] <= row[1]) for row in rows.values())
            and np.all(np.isfinite(adgd[0]) & (adgd[0] > ours[0])),
        ),
    ]


def _finding_on_starts(probed: dict[str, np.ndarray], others: list[dict[str, np.ndarray]]) -> str:
    far = DISTANCES >= 64
    pairs = np.array([(probed[k][:, far], row[:, far]) for run in others for k, row in run.items()])
    with_probe, without = pairs[:, 0], pairs[:, 1]
    finished = np.isfinite(with_probe)
    saving = 1 - np.min(without[finished] / with_probe[finished])
    return page.finding(
        f"""The probe is not what holds these methods back. Each was also run from the η₀ of
        Table 1, and AC-FGM with its authors' line search for the first step. At L1 R ≥ 64 this
        finishes no run that failed above, and saves at most {saving:.0%} on the others.""",
        holds=np.isinf(without[~finished]).all() and saving < 0.25,
    )
