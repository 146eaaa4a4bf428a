"""Takes out one rule of the default at a time: `python -m benchmarks.robustness.ablation`."""

import argparse
import contextlib
import functools
from unittest import mock

import jax
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import graal_jax as gj
from benchmarks import losses, report
from benchmarks.robustness import catalogue, convex, processes
from benchmarks.robustness.cases import attempt

BUDGET = 2000
# Each of these variants costs a compiled program for every rule.
VARIANTS = "walls", "random shapes", convex.SMOOTH[2], convex.SMOOTH[3], convex.PENALISED[0]
_STEPS, _TEST = "graal_jax.methods.lbfgs.", "graal_jax.solver.newton."
_BEST = "graal_jax.methods.shared.best."

# What to put in place of which name, so that the rule has no effect.
RULES = {
    "none": {},
    "learning the scales": {_STEPS + "scaling._balanced": lambda scale, *_: scale},
    "one common scale": {_STEPS + "scaling._TIE": np.inf},
    "raising small terms at the start": {_STEPS + "scaling._MOST_RAISE": 1.0},
    "cutting scales that moved a variable far": {_STEPS + "scaling._TOO_FAR": np.inf},
    "conjugate pairs": {_STEPS + "metric._MOST_ASYMMETRY": -1.0},
    "not learning from an overshoot": {_STEPS + "steps._OVERSHOOT": np.inf},
    "forgetting after a tiny fraction": {_STEPS + "steps._LEAST_FRACTION": 0.0},
    "growing after a flat step": {_STEPS + "trust_region._FLAT_GROWTH": 1.0},
    "further rounds on the proximal model": {_STEPS + "model._MOST_ROUNDS": 1},
    "going one edge at a time": {_STEPS + "model._BOLD_ROUNDS": 99},
    "measuring the noise": {_BEST + "_NOISE_MARGIN": 0.0},
    "letting slopes decide ties": {_BEST + "_MOST_OVERSHOOT": 0.0},
    "the test's Levenberg shift": {_TEST + "_SHIFT": 0.0},
    "the test's check of its residual": {_TEST + "_FORCING": np.inf},
    "raising scales to the test's": {_TEST + "_LEAST_SCALE": 0.0},
    "the guard": {_STEPS + "guard.GRACE": 1e30, _STEPS + "guard._PATIENCE": 1e30},
}


@functools.cache
def _cases():
    names = [name for name in convex.FAMILIES if name != "own-answer"]
    chosen = {}
    for identifier in catalogue.identifiers(names, ["float32"]):
        name, _, seed = catalogue.parse(identifier)
        if convex.FAMILIES[name].variant(seed) in VARIANTS:
            chosen[identifier] = catalogue.build(identifier)
    return chosen


def _row(rule):
    with threadpool_limits(1), contextlib.ExitStack() as patches:
        for name, stand_in in RULES[rule].items():
            patches.enter_context(mock.patch(name, stand_in))
        jax.clear_caches()
        outcomes = [attempt(case, max_evals=BUDGET) for case in _cases().values()]
        chain = gj.minimize(losses.worst_case, np.zeros(300, np.float32), max_evals=BUDGET)
    return [
        rule,
        f"{sum(outcome.failed for outcome in outcomes)} of {len(outcomes)}",
        sum(outcome.false_success for outcome in outcomes),
        f"{gmean([outcome.num_evals for outcome in outcomes]):.1f}",
        int(chain.num_evals),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1, help="processes to split the work over")
    processes.compile_cheaply()
    rows = processes.spread(_row, RULES, parser.parse_args().jobs)
    header = "rule taken out", "failures", "false successes", "evaluations", "on the chain"
    report.publish("ablation", report.table(header, rows))


if __name__ == "__main__":
    main()
