"""Takes out one rule of the default at a time: `python -m benchmarks.robustness.ablation`.

Which rule is out is an input of the compiled solver, so all rules share one program for a problem.
"""

import argparse
import functools
import pkgutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from benchmarks import losses, report
from benchmarks.robustness import catalogue, convex, processes
from benchmarks.robustness.cases import DTYPES, outcome_of, precision
from graal_jax.base import control
from graal_jax.drivers.inputs import checked_inputs
from graal_jax.runtime.execute import Control, Driver, execute
from graal_jax.runtime.tracing import Keyed
from graal_jax.solver.minimize import Minimize

BUDGET, HELD_OUT_SEEDS = 2000, 60
VARIANTS = "walls", "random shapes", convex.SMOOTH[2], convex.SMOOTH[3], convex.PENALISED[0]
_NEAR_ZERO = "entries near 0"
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
    "growing after a flat step": {_STEPS + "trust_region._FLAT_GROWTH": 1.0},
    "further rounds on the proximal model": {_STEPS + "model._MOST_ROUNDS": 1},
    "going one edge at a time": {_STEPS + "model._BOLD_ROUNDS": 99},
    "measuring the noise": {_BEST + "_NOISE_MARGIN": 0.0},
    "letting slopes decide ties": {_BEST + "_MOST_OVERSHOOT": 0.0},
    "the check's test of its residual": {_TEST + "_FORCING": np.inf},
    "a longer check in a close call": {_TEST + "_CLOSE": np.inf},
    "the guard": {_STEPS + "guard.GRACE": 1e30, _STEPS + "guard._PATIENCE": 1e30},
}


_ORIGINALS = {name: pkgutil.resolve_name(name) for patches in RULES.values() for name in patches}


def _either(is_out, stand_in, original):
    if callable(original):
        return lambda *xs: control.select(is_out, stand_in(*xs), original(*xs))
    return jnp.where(is_out, stand_in, original)


def _solver(task, rule):
    """The patches hold tracers of this program, and stay until the next one is traced."""
    mock.patch.stopall()
    for number, patches in enumerate(RULES.values()):
        for name, stand_in in patches.items():
            mock.patch(name, _either(rule == number, stand_in, _ORIGINALS[name])).start()
    return Minimize(task.setup(), BUDGET)


_DRIVER = Driver("ablation", Keyed(lambda: _solver, "ablation"))


def _results(fun, x0, args=(), prox=None):
    """One for each rule."""
    task = checked_inputs(fun, x0, args, prox).placed().task(None)
    numbers = np.arange(len(RULES), dtype=np.int32)
    results = [execute(_DRIVER, (task, rule), None, Control()) for rule in numbers]
    mock.patch.stopall()
    return results


def _with_entries_near_zero(case, seed):
    """From near the solution, but with three entries in ten up to 14 decades too small."""
    rng, shape = np.random.default_rng(seed), np.shape(case.solution)
    near, tiny = 1 + rng.normal(size=shape) / 10, 10 ** rng.uniform(-14, 0, shape)
    x0 = case.solution * np.where(rng.random(shape) < 0.3, tiny, near)
    return case._replace(x0=x0.astype(case.dtype))


def _figures(identifiers, near_zero):
    """For each case and rule: whether it failed, whether falsely converged, and its evaluations."""
    figures = {}
    with threadpool_limits(1):
        for identifier in identifiers:
            case = catalogue.build(identifier)
            if near_zero:
                case = _with_entries_near_zero(case, seed=len(figures))
            with precision(case.dtype):
                results = _results(case.fun, case.x0, case.args, case.prox)
            outcomes = [outcome_of(case, result) for result in results]
            figures[identifier] = [(o.failed, o.false_success, o.num_evals) for o in outcomes]
    jax.clear_caches()
    return figures


def _samples(dtype):
    def is_sampled(identifier):
        name, _, seed = catalogue.parse(identifier)
        return name != "own-answer" and convex.FAMILIES[name].variant(seed) in VARIANTS

    held_out = [name for name in catalogue.HELD_OUT["convex"] if name != "wide"]  # which is slow
    non_convex = catalogue.TUNING["non-convex"] | catalogue.HELD_OUT["non-convex"]
    tuning = list(filter(is_sampled, catalogue.identifiers(convex.FAMILIES, [dtype])))
    return {
        "tuning": tuning,
        _NEAR_ZERO: [each for each in tuning if not each.startswith(("walls", "random"))][::2],
        "held out": catalogue.identifiers(held_out, [dtype], seeds=HELD_OUT_SEEDS),
        "non-convex": catalogue.identifiers(non_convex, [dtype]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1, help="processes to split the work over")
    parser.add_argument("--dtype", choices=DTYPES, help="run in this one, and publish nothing")
    options = parser.parse_args()
    processes.compile_cheaply()
    header, columns = ["rule taken out"], [list(RULES)]
    for name, identifiers in _samples(options.dtype or "float32").items():
        figures = functools.partial(_figures, near_zero=name == _NEAR_ZERO)
        batches = processes.spread(figures, catalogue.by_program(identifiers), options.jobs)
        failed, false, evals = np.transpose([each for batch in batches for each in batch.values()])
        header.append(f"{name}, {len(identifiers)} cases")
        rows = zip(failed.sum(1), false.sum(1), gmean(evals, axis=1), strict=True)
        columns.append([f"{a} ({b}); {mean:.1f}" for a, b, mean in rows])
        print(header[-1], columns[-1], flush=True)
    chain = _results(losses.worst_case, np.zeros(300, np.float32))
    columns.append([int(result.num_evals) for result in chain])
    table = report.table([*header, "on the chain"], list(zip(*columns, strict=True)))
    if options.dtype:
        print(table)
    else:
        report.publish("ablation", table)


if __name__ == "__main__":
    main()
