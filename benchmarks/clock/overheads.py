"""What the library adds to the objective's own cost, and how that grows with size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks import losses, report
from benchmarks.clock.race import median_seconds, timed

_STEPS = 25  # too few for any of these problems to converge


def _compile(function, *inputs):
    inputs = jax.device_put(inputs)
    program = jax.jit(function).lower(*inputs).compile()
    sizes = program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return functools.partial(program, *inputs), memory


def _steps(fun, x0, *args, method=None, steps=_STEPS):
    result = gj.minimize(fun, x0, args=args, method=method, tol=0.0, max_evals=steps)
    return result.params, result.num_evals


def step_cost(work):
    def bare(x0, *args):
        def step(_, carry):
            value, gradient = jax.value_and_grad(work.fun)(carry[0], *args)
            return carry[0] - 0.1 * gradient, carry[1] + value

        return jax.lax.fori_loop(0, 100, step, (x0, 0.0))

    ours = functools.partial(_steps, work.fun, steps=100)
    calls = [_compile(function, work.x0, *work.shared)[0] for function in (ours, bare)]
    assert calls[0]()[1] == 100
    with_method, alone = median_seconds(calls) / 100
    return (
        f"On MNIST softmax, a step of the default method takes {with_method * 1e3:.2f} ms, and a "
        f"bare value and gradient in a loop {alone * 1e3:.2f} ms: "
        f"**{with_method / alone:.2f} times**."
    )


def scaling():
    rng = np.random.default_rng(0)

    def unknowns(count, memory):
        steps = functools.partial(_steps, method=gj.fast_graal(memory=memory))
        fun = functools.partial(steps, losses.diagonal_quadratic)
        return _compile(fun, np.ones(count), np.logspace(-4, 0, count))

    def logistic(rows, columns):
        features = rng.normal(size=(rows, columns)) @ rng.normal(size=(columns, columns))
        return np.zeros(columns), features, np.sign(features[:, 0] + rng.normal(size=rows))

    def rows(count):
        return _compile(functools.partial(_steps, losses.logistic), *logistic(count, 100), 1e-4)

    def members(count):
        solve = jax.vmap(functools.partial(_steps, losses.logistic), (None, None, None, 0))
        return _compile(solve, *logistic(500, 30), np.logspace(-5, -3, count))

    builders = {
        "unknowns of a diagonal quadratic, no memory": (
            functools.partial(unknowns, memory=0),
            10**4,
        ),
        "the same, larger": (functools.partial(unknowns, memory=0), 10**6),
        "the same, memory=20": (functools.partial(unknowns, memory=20), 10**5),
        "rows of a logistic model with 100 features": (rows, 10**5),
        "members of a batch of logistic models": (members, 256),
    }
    lines = []
    for name, (build, size) in builders.items():
        (small, small_memory), (large, large_memory) = build(size), build(10 * size)
        assert all(np.all(call()[1] == _STEPS) for call in (small, large))
        seconds = median_seconds([small, large], budget=5)
        ratios = seconds[1] / seconds[0], large_memory / small_memory
        lines.append([name, f"{size:,} to {10 * size:,}", *(f"{ratio:.1f}" for ratio in ratios)])
        del small, large
    return report.table(["ten times the", "from, to", "time of a step", "memory"], lines)


def calling(work):
    x0, args = jax.device_put((work.x0, work.shared))
    direct = functools.partial(gj.minimize, work.fun, x0, args=args, tol=work.tol)
    jitted = jax.jit(lambda x0, args: gj.minimize(work.fun, x0, args=args, tol=work.tol))
    calls = [direct, functools.partial(jitted, x0, args)]
    for call in calls:
        call()
    from_python, under_jit = median_seconds(calls)

    def in_leaves(count):
        def fun(leaves, eigenvalues):
            return losses.diagonal_quadratic(jnp.concatenate(leaves), eigenvalues)

        inputs = np.split(np.ones(1000), count), np.logspace(-4, 0, 1000)
        return timed(lambda: _compile(functools.partial(_steps, fun), *inputs)[0])

    compile_seconds, calls = zip(in_leaves(1), in_leaves(100), strict=True)
    one, many = median_seconds(calls)
    return (
        f"Calling `minimize` from Python on cancer takes {from_python * 1e3:.2f} ms, against "
        f"{under_jit * 1e3:.2f} ms under `jit`. Splitting 1,000 unknowns into 100 leaves "
        f"multiplies the time of a step by {many / one:.1f} and the compile time by "
        f"{compile_seconds[1] / compile_seconds[0]:.1f}."
    )
