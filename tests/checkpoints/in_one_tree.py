"""The calls behind the fixtures from format 3 on, which keep all results in one tree.

`python in_one_tree.py FOLDER`, with a release and its own `tests` folder on the path, saves that
tree and the state of every method, by `gj.save` and by pickle. `facts.pickle` holds, as plain NumPy
arrays, what the release said of each. A folder is made once, and never again.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from checkpoints import catalogue, further_results
from checkpoints.catalogue import LASSO, START, loss
from checkpoints.every_method import START as ORIGIN
from checkpoints.every_method import loss as bowl
from contract.cases import CASES
from support import optax_loop

import graal_jax as gj

RADIUS, MORE_STEPS = 5.0, 3
BUDGET = gj.prox.box(None, 2.0).of(lambda params: params["w"].sum())
CHAIN = optax.chain(optax.clip(500.0), gj.accelerated_graal(1e-3))


def minimize(max_evals, **options):
    return gj.minimize(loss, START, max_evals=max_evals, **options)


def sweep():
    return gj.sweep(loss, START, initial_stepsizes=[1e-3, 1e-2], num_evals=9, record=lambda x, _: x)


def with_tol_and_aux():
    return gj.minimize(catalogue.loss_and_aux, START, max_evals=6, tol=1e-4, has_aux=True)


RESULTS = {
    "finished": lambda: minimize(10_000),
    "unfinished": lambda: minimize(6),
    "mid_test": lambda: minimize(10_000),
    "prox": lambda: minimize(6, prox=LASSO),
    "constrained": lambda: minimize(12, prox=BUDGET),
    "constrained_finished": lambda: minimize(10_000, prox=BUDGET),
    "tol_and_aux": with_tol_and_aux,
    "path": further_results.path,
    "sweep": sweep,
    "chain": lambda: minimize(9, method=CHAIN),
}


def stopped_in_mid_test():
    result = minimize(10_000, callback=lambda result: result.monitor.termination.tests.due)
    assert result.status == gj.Status.STOPPED
    return result


def trained(case, steps, checkpoint=None):
    opt = case.build()
    params, state = checkpoint or (ORIGIN, opt.init(ORIGIN))
    return optax_loop(opt, bowl, params, steps, None, state)[:2]


def facts_of_result(result):
    names = "params value grad_norm num_evals status aux next_params multipliers violations"
    facts = {name: getattr(result, name) for name in names.split()}
    facts["trace"] = result.trace and result.trace._asdict()
    facts["answer_of_state"] = gj.eval_params(result.state, result.next_params)
    return jax.device_get(facts)


def facts_of_state(params, state):
    facts = {"params": params, "answer": gj.eval_params(state, params), "stepsize": state.stepsize}
    return jax.device_get(facts)


def other_objects():
    """What users keep beside their results."""
    P, matrix = gj.prox, np.array([[1.0, 2.0]], np.float32)
    proxes = [P.l1(0.5) + P.box(0, 1), P.simplex(), P.affine(matrix, [1.0]), P.l1(1.0).of(matrix)]
    methods = {"gd": gj.gd(0.25)}
    return {
        "proxes": proxes,
        "smoothness": gj.Smoothness(4.0, 0.1),
        "status": gj.Status.STALLED,
        "comparison": gj.compare(bowl, ORIGIN, methods=methods, num_evals=3, optimal_value=0),
    }


def store(folder):
    results = {name: call() for name, call in (RESULTS | {"mid_test": stopped_in_mid_test}).items()}
    states = {name: trained(case, 6) for name, case in CASES.items()}
    catalogue.store(folder, {"results": results, "states": states})
    facts = {
        "results": {name: facts_of_result(result) for name, result in results.items()},
        "gap_bounds": {n: np.asarray(gj.theory.gap_bound(r, RADIUS)) for n, r in results.items()},
        "states": {name: facts_of_state(*pair) for name, pair in states.items()},
        "later_params": {
            name: np.asarray(trained(CASES[name], MORE_STEPS, pair)[0])
            for name, pair in states.items()
        },
    }
    (folder / "facts.pickle").write_bytes(pickle.dumps(facts))
    (folder / "other-objects.pickle").write_bytes(pickle.dumps(other_objects()))


if __name__ == "__main__":
    store(Path(sys.argv[1]).resolve())
