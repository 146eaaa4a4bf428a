"""Evaluations to reach a target, beside SciPy's L-BFGS-B: `python -m benchmarks.evaluations`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from scipy.stats import gmean

import graal_jax as gj
from benchmarks import report, suite

LIMIT = 20_000
OURS = {
    "guarded_lbfgs": gj.guarded_lbfgs(),
    "memory=20": gj.fast_graal(memory=20),
    "fast_graal": gj.fast_graal(),
    "proximal_graal": gj.proximal_graal(),
}
SMOOTH = {
    **OURS,
    "memory=2": gj.fast_graal(memory=2),
    "restart": gj.accelerated_graal(None, restart=True),
    "accelerated_graal": gj.accelerated_graal(),
}
COMPOSITE = {**OURS, "ac_fgm": gj.ac_fgm()}
RIVALS = {
    "backtracking_agd, restart": gj.backtracking_agd(restart=True),
    "backtracking_agd": gj.backtracking_agd(),
    "ac_fgm": gj.ac_fgm(),
    "adanag": gj.adanag(),
    "adanag, g12": gj.adanag(variant="g12"),
    "graal": gj.graal(),
    "adgd": gj.adgd(),
    "adgd_accelerated": gj.adgd_accelerated(),
    "barzilai_borwein": gj.barzilai_borwein(),
    "adagrad_norm": gj.adagrad_norm(),
}


def _start_and_total(case):
    def total(x):
        return case.fun(x, *case.args) + (0 if case.prox is None else case.prox.penalty(x))

    return jnp.asarray(case.x0) if case.prox is None else case.prox(case.x0, 0.0), total


def advance(method, case, target, limit=LIMIT):
    """The evaluations until one is at most `target`, or inf; the least value; the takeovers."""
    x0, _ = _start_and_total(case)

    def loop(args):
        def step(carry):
            x, state, count, least = carry
            value, gradient = jax.value_and_grad(case.fun)(x, *args)
            updates, state = method.update(gradient, state, x, value=value, prox=case.prox)
            total = value + (0 if case.prox is None else case.prox.value(x))
            return optax.apply_updates(x, updates), state, count + 1, jnp.fmin(least, total)

        start = x0, method.init(x0), 0, jnp.inf
        _, state, *end = jax.lax.while_loop(lambda c: (c[2] < limit) & (c[3] > target), step, start)
        return *end, getattr(state, "takeovers", 0)

    count, least, takeovers = jax.jit(loop)(case.args)
    return int(count) if least <= target else np.inf, float(least), int(takeovers)


def lbfgsb_values(case):
    """The value at every evaluation, until L-BFGS-B can do no more."""
    value_and_grad = jax.jit(jax.value_and_grad(case.fun))
    args, values = jax.device_put(case.args), []

    def fun(x):
        value, gradient = value_and_grad(x, *args)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    options = {"maxcor": 10, "ftol": 0, "gtol": 0, "maxiter": LIMIT, "maxfun": LIMIT}
    scipy.optimize.minimize(fun, case.x0, jac=True, method="L-BFGS-B", options=options)
    return np.array(values)


def _target(case, peers_least):
    """f* is the least value that the peer or a long run of ours can find."""
    least = min(peers_least, advance(OURS["memory=20"], case, -np.inf, 2000)[1])
    x0, total = _start_and_total(case)
    return least + 1e-6 * (1 if case.absolute else float(total(x0)) - least)


def _counts(methods, case, target):
    ends = {name: advance(method, case, target) for name, method in methods.items()}
    return {name: end[0] for name, end in ends.items()} | {"takeovers": ends["guarded_lbfgs"][2]}


def _takeovers(*tables):
    counts = {name: row["takeovers"] for table in tables for name, row in table.items()}
    named = ", ".join(f"{count} on `{name}`" for name, count in counts.items() if count)
    return f"{sum(counts.values())} in all on {len(counts)} problems{': ' * bool(named)}{named}."


def smooth_counts(case, methods):
    values = lbfgsb_values(case)
    target = _target(case, np.nanmin(values))
    reached = np.flatnonzero(values <= target)
    counts = {"L-BFGS-B": reached[0] + 1 if reached.size else np.inf}
    return counts | _counts(methods, case, target)


def composite_counts(case):
    fista = RIVALS["backtracking_agd, restart"]
    target = _target(case, advance(fista, case, -np.inf, 4000)[1])
    return _counts({"FISTA": fista, **COMPOSITE}, case, target)


def _in_one_unit():
    """Large problems whose variables share a unit, and the evaluations until `minimize` stops."""
    i = np.arange(1.0, 5001)

    def squared_bowl(x):
        return jnp.sum(i * x**2) ** 2

    def variably_dimensioned(x):
        s = jnp.sum(i[:200] * (x - 1))
        return jnp.sum((x - 1) ** 2) + s**2 + s**4

    rows = []
    for fun, x0 in (squared_bowl, np.ones(5000)), (variably_dimensioned, 1 - i[:200] / 200):
        result = gj.minimize(fun, x0)
        status = gj.Status(int(result.status)).name.lower()
        rows.append([fun.__name__, x0.size, status, int(result.num_evals), f"{result.value:.0e}"])
    return report.table(["problem", "unknowns", "status", "evaluations", "value"], rows)


def _cell(count):
    return f"> {LIMIT}" if np.isinf(count) else count


def _mean_ratio(counts, method):
    """The geometric mean against the first column. A run that missed counts as the limit."""
    ratios = [min(row[method], LIMIT) / next(iter(row.values())) for row in counts.values()]
    missed = any(np.isinf(row[method]) for row in counts.values())
    return f"**{'> ' if missed else ''}{gmean(ratios):.2f}**"


def _by_problem(counts, methods):
    rows = [[name, *(_cell(row[method]) for method in methods)] for name, row in counts.items()]
    means = ["**ratio, geometric mean**", *(_mean_ratio(counts, method) for method in methods)]
    return report.table(["problem", *methods], [*rows, means])


def _by_method(counts, methods):
    rows = [
        [method, _mean_ratio(counts, method), *(_cell(row[method]) for row in counts.values())]
        for method in methods
    ]
    return report.table(["method", "ratio", *counts], rows)


def _count_all(cases, count):
    counts = {}
    for name, case in cases.items():
        counts[name] = count(case)
        print(name, counts[name], flush=True)
        jax.clear_caches()
    return counts


def main():
    folder = report.parser(__doc__).parse_args().libsvm
    jax.config.update("jax_enable_x64", True)
    columns = ["L-BFGS-B", *SMOOTH]
    smooth = _count_all(suite.smooth(folder), lambda case: smooth_counts(case, SMOOTH | RIVALS))
    report.publish("smooth", _by_problem(smooth, columns))
    report.publish("rivals", _by_method(smooth, RIVALS))
    further = _count_all(suite.further(folder), lambda case: smooth_counts(case, SMOOTH))
    report.publish("further", _by_problem(further, columns))
    composite = _count_all(suite.composite(folder), composite_counts)
    report.publish("composite", _by_problem(composite, ["FISTA", *COMPOSITE]))
    report.publish("one-unit", _in_one_unit())
    report.publish("takeovers", _takeovers(smooth, further, composite))
    report.publish("counted-on", report.machine("jax", "scipy"))


if __name__ == "__main__":
    main()
