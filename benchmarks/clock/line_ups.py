"""The races: each workload, with the peers and configurations that came near winning on it."""

import functools

import numpy as np

from benchmarks import data
from benchmarks.clock import contenders as who
from benchmarks.clock import workloads
from benchmarks.clock.race import race
from benchmarks.clock.tables import Outcome

_OPTAX = "Optax", "backtracking"


def ridge_path(name, options):
    work = workloads.ridge_path(data.cancer(), 8 if options.quick else 256)
    solvers = [
        who.ours("plain call", "under `jit`"),
        who.newton_in_numpy(),
        who.newton_in_jax(),
        who.newton_tuned_for_paths(),
        who.lbfgs_in_jax((*_OPTAX, 10)),
        who.scikit_learn("newton-cholesky"),
    ]
    return race(name, work, solvers, rivals=(who.NEWTON_IN_NUMPY, who.NEWTON_IN_JAX), lead=3)


def lasso_path(name, options, *, rows, columns):
    sizes = (rows // 8, columns // 8, 5) if options.quick else (rows, columns, 50)
    is_tall = rows > columns
    solvers = [
        who.ours("plain call", "under `jit`") if is_tall else who.ours("plain call"),
        who.lasso_path(gram=is_tall),
        who.lars_path(),
        who.celer(),
    ]
    work = workloads.lasso_path(*sizes)
    return race(name, work, solvers, rivals=(who.LASSO_PATH,), lead=0.5 if is_tall else 1)


def logistic_l1_path(name, options):
    strengths = np.logspace(-0.5, -3, 4 if options.quick else 256)
    solvers = [
        who.ours("plain call"),
        who.fista(),
        who.scipy_lbfgsb(10, split=True),
        who.scikit_learn("liblinear"),
        who.celer(prox_newton=True),
    ]
    return race(name, workloads.logistic_l1_path(data.cancer(), strengths), solvers)


def bootstrap(name, options):
    work = workloads.bootstrap(data.cancer(), 4 if options.quick else 256)
    solvers = [
        who.ours("from the full fit", "from zeros"),
        # Full steps from the full fit diverge on some members.
        who.vmapped_newton(
            ("`jax.hessian`", "from zeros"), ("`jax.hessian`", "damped"), ("XᵀDX", "damped")
        ),
        who.newton_in_jax("damped"),
        who.newton_in_numpy(),
        who.newton_tuned_for_batches(),
        who.lbfgs_in_jax((*_OPTAX, 20)),
        who.scikit_learn("newton-cholesky"),
    ]
    return race(name, work, solvers, rivals=(who.VMAPPED_NEWTON,), lead=2)


def larger(name, options, *, build, unknowns, members):
    is_batch = build is workloads.bootstrap
    shape = (200, unknowns // 30) if options.quick else (4000, unknowns)
    work = build(data.correlated_classes(*shape), 3 if options.quick else members)
    solvers = [who.ours("from the full fit" if is_batch else "plain call"), who.newton_in_numpy()]
    if unknowns <= 300:  # Newton in JAX loses to NumPy's here, and would take minutes beyond
        in_jax = who.vmapped_newton(("XᵀDX", "full steps")) if is_batch else who.newton_in_jax()
        solvers += [in_jax, who.scipy_lbfgsb(10)]
    solvers += [who.lbfgs_in_jax((*_OPTAX, 10)), who.scikit_learn("lbfgs")]
    return race(name, work, solvers)


def _sparse(name, work, methods, memory):
    solvers = [who.ours("plain call"), who.scikit_learn(*methods), who.scipy_lbfgsb(memory)]
    return race(name, work, solvers, lead=1)


def libsvm(name, options, *, methods):
    if (table := data.libsvm(options.libsvm, name, sparse=True)) is None:
        print(f"  left out: it needs --libsvm, with a folder that holds {name}")
        return Outcome([], [])
    table = tuple(part[::100] for part in table) if options.quick else table
    return _sparse(name, workloads.logistic(table), methods, memory=30)


def large_sparse(name, options):
    methods = "lbfgs", "newton-cg", "liblinear, dual"
    return _sparse(name, workloads.large_sparse(options.quick), methods, memory=10)


def cancer(name, options):
    solvers = [
        who.ours("under `jit`"),
        who.newton_in_numpy(),
        who.newton_in_jax(),
        who.lbfgs_in_jax((*_OPTAX, 30)),
        who.scipy_lbfgsb(30),
        who.scikit_learn("newton-cholesky", "liblinear"),
    ]
    return race(name, workloads.logistic(data.cancer(), 1e-3), solvers)


def denoising(name, options):
    solvers = [
        who.ours("under `jit`"),
        who.lbfgs_in_jax((*_OPTAX, 3), ("JAXopt", "zoom", 3)),
        who.scipy_lbfgsb(3),
    ]
    return race(name, workloads.denoising(20 if options.quick else 1), solvers, lead=0.8)


def mnist_softmax(name, options):
    solvers = [
        who.ours("under `jit`"),
        who.lbfgs_in_jax(("Optax", "zoom", 10), ("Optax", "zoom", 30)),
        who.scikit_learn("newton-cg", "lbfgs"),
    ]
    return race(name, workloads.mnist_softmax(100 if options.quick else 1), solvers, lead=1)


PATHS = {
    "ridge-path": ridge_path,
    "lasso-wide": functools.partial(lasso_path, rows=200, columns=5000),
    "lasso-tall": functools.partial(lasso_path, rows=2000, columns=200),
    "logistic-l1-path": logistic_l1_path,
}
BATCHES = {"bootstrap": bootstrap}
SPARSE = {
    "a9a": functools.partial(libsvm, methods=("newton-cholesky", "newton-cg", "liblinear")),
    "w8a": functools.partial(libsvm, methods=("liblinear", "lbfgs", "newton-cg")),
    "sparse-large": large_sparse,
}
SINGLES = {"cancer": cancer, "denoising": denoising, "mnist-softmax": mnist_softmax}
_PATH = functools.partial(larger, build=workloads.ridge_path)
_BATCH = functools.partial(larger, build=workloads.bootstrap)
LARGER = {
    "ridge-path-300": functools.partial(_PATH, unknowns=300, members=32),
    "bootstrap-300": functools.partial(_BATCH, unknowns=300, members=32),
    "ridge-path-3000": functools.partial(_PATH, unknowns=3000, members=8),
    "bootstrap-3000": functools.partial(_BATCH, unknowns=3000, members=4),
}
