"""Wall-clock time against other solvers, and the library's overheads."""

import jax
import jax.numpy as jnp

from benchmarks import report
from benchmarks.clock import overheads
from benchmarks.clock.race import race
from benchmarks.clock.workloads import workloads

OURS = "graal_jax"


def _grid(races, tolerances, cell):
    solvers = dict.fromkeys(solver for entries in races.values() for solver in entries)
    rows = [
        [solver, *(cell(e[solver], tolerances[n]) if solver in e else "" for n, e in races.items())]
        for solver in solvers
    ]
    return [row for row in rows if any(row[1:])]


def _milliseconds(entry, tol):
    text = f"{entry.seconds * 1e3:,.{2 if entry.seconds < 0.01 else 0}f}"
    return text if entry.accuracy <= tol else f"{text} (stopped at {entry.accuracy:.0e})"


def _speedup(entries, only_jax):
    """The fastest peer, whether or not it met the tolerance, over ours."""
    peers = [e for name, e in entries.items() if name != OURS and (e.in_jax or not only_jax)]
    return f"**{min(peer.seconds for peer in peers) / entries[OURS].seconds:.2f}**"


def _compile_ratio(entries):
    peer = entries.get("optax.lbfgs, zoom")
    return "" if peer is None else f"**{entries[OURS].compile_seconds / peer.compile_seconds:.2f}**"


def main():
    folder = report.parser(__doc__).parse_args().libsvm
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(1.0)  # so that nobody's compile time includes starting the compiler
    builders, races, tolerances = workloads(folder), {}, {}
    for name, build in builders.items():
        work = build()
        races[name], tolerances[name] = race(work), work.tol
        print(name, {solver: round(e.seconds, 5) for solver, e in races[name].items()}, flush=True)

    times = [
        ["tolerance", *(f"{tol:.0e}" for tol in tolerances.values())],
        *_grid(races, tolerances, _milliseconds),
        ["**fastest peer / ours**", *(_speedup(e, False) for e in races.values())],
        ["**fastest JAX peer / ours**", *(_speedup(e, True) for e in races.values())],
    ]
    report.publish("clock", report.table(["milliseconds", *races], times))
    compiling = [
        *_grid(races, tolerances, lambda e, _: f"{e.compile_seconds:.1f}" if e.in_jax else ""),
        ["**ours / optax.lbfgs, zoom**", *map(_compile_ratio, races.values())],
    ]
    report.publish("compile", report.table(["seconds", *races], compiling))
    step_cost = overheads.step_cost(builders["MNIST softmax"]())
    report.publish("overheads", f"{step_cost}\n\n{overheads.calling(builders['cancer']())}")
    report.publish("scaling", overheads.scaling())
    peers = "optax", "optimistix", "jaxopt", "scipy", "scikit-learn"
    report.publish("timed-on", report.machine("jax", *peers))


main()
