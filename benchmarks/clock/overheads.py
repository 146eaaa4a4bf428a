"""What a step costs, beside the work that it cannot do without."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import graal_jax as gj
from benchmarks import data, losses
from benchmarks.clock import workloads
from benchmarks.clock.jax_solvers import on_device
from benchmarks.clock.processes import Contender, Setting, take_turns
from benchmarks.clock.tables import Outcome, Target, figure, milliseconds

HEADER = (
    *("case", "against", "our step, µs", "its step, µs", "ratio"),
    *("our first call, ms", "its first call, ms"),
)
_SHORT_SOLVE, _LONG_SOLVE = 4, 16


def fixed_steps(work, jit=True):
    """The default method, for as many evaluations as the knob says."""

    def solve(steps, x0, args):
        return gj.minimize(work.fun, x0, args=args, tol=0.0, max_evals=steps)

    inputs = on_device((work.x0, work.shared))
    call = jax.jit(solve) if jit else solve
    return lambda steps: call(steps, *inputs)


def _bare_gradients(work, members, steps):
    """Each point depends on the last gradient and each value is kept, so XLA can drop neither."""

    def descend(x0, args):
        def step(x, _):
            value, gradient = evaluate(x, *args)
            return x - 0.1 * gradient, value

        evaluate = jax.value_and_grad(work.fun)
        if members:
            evaluate = jax.vmap(evaluate, (0, *[None] * len(args)))
        return jax.lax.scan(step, x0, length=steps)

    x0 = np.tile(work.x0, (members, 1)) if members else work.x0
    inputs, call = on_device((x0, work.shared)), jax.jit(descend)
    return lambda _: call(*inputs)


def _sweep(work, members, steps):
    def sweep(x0, args, stepsizes):
        return gj.sweep(work.fun, x0, args=args, initial_stepsizes=stepsizes, num_evals=steps)

    inputs, call = on_device((work.x0, work.shared, np.logspace(-10, 0, members))), jax.jit(sweep)
    return lambda _: call(*inputs)


def _scipy_products(work):
    features, signs, _ = work.shared
    w, transposed = np.ones(features.shape[1]), features.T.tocsr()
    return lambda stored: (features @ w, (transposed if stored else features.T) @ signs)


def _in_leaves(count):
    def fun(leaves):
        return losses.worst_case(jnp.concatenate(leaves))

    start = np.split(np.zeros(1000), count)
    return fixed_steps(workloads.Workload(workloads.Kind.SINGLE, fun, start, ()))


def _outcome(name, against, steps, firsts, most):
    ratio = steps[0] / steps[1]
    times = (figure(step * 1e6) for step in steps)
    row = [name, against, *times, figure(ratio), *(milliseconds(run.seconds) for run in firsts)]
    return Outcome([row], [Target(name, f"ours / {against}", ratio, most=most)] if most else [])


def _side_by_side(name, against, builds, steps, most=None, x64=True):
    with Contender(builds[0], x64) as ours, Contender(builds[1], x64) as other:
        pairs = [(contender, Setting(steps)) for contender in (ours, other)]
        firsts = [contender.run(setting) for contender, setting in pairs]
        spent = [run.evaluations or steps for run in firsts]
        return _outcome(name, against, take_turns(pairs) / spent, firsts, most)


def sweep(name, options, *, members, most=None):
    work, steps = workloads.logistic(data.cancer(), 1e-3), 20 if options.quick else 1000
    builds = [functools.partial(side, work, members, steps) for side in (_sweep, _bare_gradients)]
    return _side_by_side(name, "bare gradients", builds, steps, most, x64=False)


def sparse_step(name, options):
    """The difference between two solves leaves out the conversion of the matrix."""
    work = workloads.large_sparse(options.quick)
    builds = functools.partial(fixed_steps, work, False), functools.partial(_scipy_products, work)
    with Contender(builds[0]) as ours, Contender(builds[1]) as scipy:
        pairs = [(ours, Setting(steps)) for steps in (_LONG_SOLVE, _SHORT_SOLVE)]
        pairs += [(scipy, Setting(stored)) for stored in (True, False)]
        runs = [contender.run(setting) for contender, setting in pairs]
        long, short, *products = take_turns(pairs, budget=5)
    step = (long - short) / (runs[0].evaluations - runs[1].evaluations)
    return _outcome(name, "SciPy's two products", (step, min(products)), runs[::2], most=2.5)


def mnist_step(name, options):
    work, steps = workloads.mnist_softmax(100 if options.quick else 1), 40
    builds = (
        functools.partial(fixed_steps, work),
        functools.partial(_bare_gradients, work, 0, steps),
    )
    return _side_by_side(name, "bare gradients", builds, steps)


def _smoothed_signal(x, noisy):
    slopes = (jnp.diff(x, axis=axis) for axis in range(x.ndim))
    return jnp.sum((x - noisy) ** 2) / 2 + 5 * sum(jnp.sqrt(0.01 + d**2).sum() for d in slopes)


def _on_a_signal(shape, memory, steps, with_optax):
    def ours(x0, noisy):
        method = gj.guarded_lbfgs(memory=memory)
        return gj.minimize(_smoothed_signal, x0, args=(noisy,), method=method, max_evals=steps)

    def without_a_search(x0, noisy):
        method = optax.lbfgs(0.1, memory_size=memory, linesearch=None)

        def step(carry, _):
            value, gradient = jax.value_and_grad(_smoothed_signal)(carry[0], noisy)
            update, state = method.update(gradient, carry[1], carry[0])
            return (carry[0] + update, state), value

        return jax.lax.scan(step, (x0, method.init(x0)), length=steps)[1]

    inputs = on_device((np.zeros(shape), np.random.default_rng(0).normal(size=shape)))
    call = jax.jit(without_a_search if with_optax else ours)
    return lambda _: call(*inputs)


def large_step(name, options, *, memory, most, shape=(1_000_000,)):
    shape, steps = tuple(length // 100 for length in shape) if options.quick else shape, 30
    builds = [functools.partial(_on_a_signal, shape, memory, steps, peer) for peer in (False, True)]
    return _side_by_side(name, "Optax's L-BFGS with no search", builds, steps, most, x64=False)


def leaves(name, options):
    builds = [functools.partial(_in_leaves, count) for count in (4 if options.quick else 100, 1)]
    return _side_by_side(name, "one leaf", builds, 100)


MEASUREMENTS = {
    "sweep-1": functools.partial(sweep, members=1),
    "sweep-16": functools.partial(sweep, members=16, most=1.6),
    "sweep-256": functools.partial(sweep, members=256, most=1.6),
    "sparse-step": sparse_step,
    "mnist-step": mnist_step,
    "million-memory-3": functools.partial(large_step, memory=3, most=1.5),
    "million-memory-10": functools.partial(large_step, memory=10, most=1.5),
    "million-pixels": functools.partial(large_step, memory=3, most=2, shape=(1000, 1000)),
    "100-leaves": leaves,
}
