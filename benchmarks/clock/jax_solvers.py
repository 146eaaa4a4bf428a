"""Our solvers and the peers in JAX. `ours` and `peer` build the function of `tol` that is timed."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
import scipy.sparse
from jax.scipy.linalg import cho_factor, cho_solve

import graal_jax as gj
from benchmarks.clock.workloads import Kind

with warnings.catch_warnings(action="ignore"):  # JAXopt announces that it is unmaintained
    import jaxopt

_MOST_STEPS, _MOST_NEWTON_STEPS = 20_000, 50


class Answer(NamedTuple):
    params: Any
    num_evals: Any


def on_device(inputs):
    """A SciPy matrix stays as it is, so that converting it is timed."""
    moved = jax.tree.map(lambda x: x if scipy.sparse.issparse(x) else jax.device_put(x), inputs)
    return jax.block_until_ready(moved)


def _bound(solve, work):
    inputs = on_device((work.x0, work.shared, work.members))
    return lambda tol: solve(tol, *inputs)


def ours(work, *, jit, from_full_fit=True):
    def solve(tol, x0, shared, members):
        def fit(start, *own):
            return gj.minimize(work.fun, start, args=(*shared, *own), tol=tol)

        if work.kind is Kind.SINGLE:
            result = fit(x0)
        elif work.kind is Kind.BATCH:
            start = fit(x0, jnp.ones_like(members[0])).params if from_full_fit else x0
            result = jax.vmap(fit, (None, 0))(start, members)
        else:
            prox = gj.prox.l1 if work.kind is Kind.L1_PATH else None
            result = gj.path(work.fun, x0, members, args=shared, prox=prox, tol=tol)
        return Answer(result.params, result.num_evals)

    return _bound(jax.jit(solve) if jit else solve, work)


def peer(work, *, solver, from_full_fit=True, vmap=False, **options):
    """A path is a scan of warm starts, and a batch a loop or a vmap. A full fit is timed too."""

    def solve(tol, x0, shared, members):
        def fit(start, *own):
            return solver(work, tol, start, (*shared, *own), **options)

        if work.kind is Kind.SINGLE:
            return fit(x0)
        if work.kind is Kind.BATCH:
            start = fit(x0, jnp.ones_like(members[0])) if from_full_fit else x0
            from_start = functools.partial(fit, start)
            return jax.vmap(from_start)(members) if vmap else jax.lax.map(from_start, members)
        return jax.lax.scan(lambda x, strength: (fit(x, strength),) * 2, x0, members)[1]

    return _bound(jax.jit(solve), work)


def newton(work, tol, x0, args, *, direction, damped):
    """Full steps; or, if `damped`, steps that are halved until the gradient shrinks."""

    def gradient_at(x):
        return jax.grad(work.fun)(x, *args)

    def step(carry):
        x, gradient, count = carry

        def grew(trial):
            return jnp.linalg.norm(trial[1]) > jnp.linalg.norm(gradient)

        def halved(trial):
            return trial[0] / 2, gradient_at(x - trial[0] / 2)

        move = direction(work.fun, x, gradient, args)
        trial = move, gradient_at(x - move)
        move, new_gradient = jax.lax.while_loop(grew, halved, trial) if damped else trial
        return x - move, new_gradient, count + 1

    def unfinished(carry):
        return (jnp.linalg.norm(carry[1]) > tol) & (carry[2] < _MOST_NEWTON_STEPS)

    return jax.lax.while_loop(unfinished, step, (x0, gradient_at(x0), 0))[0]


def by_autodiff(fun, x, gradient, args):
    return jnp.linalg.solve(jax.hessian(fun)(x, *args), gradient)


def _curvatures(x, features, signs, l2, weights=1.0):
    shares = jax.nn.sigmoid(features @ x)
    return weights * shares * (1 - shares) / len(signs)


def _by_cholesky(hessian, l2, gradient):
    return cho_solve(cho_factor(hessian + l2 * jnp.eye(len(gradient)), lower=True), gradient)


def by_hand(fun, x, gradient, args):
    features, _, l2, *_ = args
    return _by_cholesky((features.T * _curvatures(x, *args)) @ features, l2, gradient)


def by_outer_products(fun, x, gradient, args):
    """Under vmap, all the Hessians of a batch are then one product of matrices."""
    features, _, l2, *_ = args
    outer = features[:, :, None] * features[:, None, :]
    return _by_cholesky(jnp.tensordot(_curvatures(x, *args), outer, 1), l2, gradient)


def optax_lbfgs(work, tol, x0, args, *, memory=10, search="zoom"):
    def fun(x):
        return work.fun(x, *args)

    backtracking = {"linesearch": optax.scale_by_backtracking_linesearch(30, store_grad=True)}
    opt = optax.lbfgs(memory_size=memory, **({} if search == "zoom" else backtracking))
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < _MOST_STEPS) & (jnp.linalg.norm(grad) > tol)

    return jax.lax.while_loop(unfinished, step, (x0, opt.init(x0)))[0]


def jaxopt_lbfgs(work, tol, x0, args, *, memory, search):
    solver = jaxopt.LBFGS(
        lambda x: work.fun(x, *args),
        tol=tol,
        maxiter=_MOST_STEPS,
        history_size=memory,
        linesearch=search,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(x0).params


def jaxopt_fista(work, tol, x0, args):
    solver = jaxopt.ProximalGradient(
        lambda x: work.fun(x, *args[:-1]),
        jaxopt.prox.prox_lasso,
        tol=tol,
        maxiter=_MOST_STEPS,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(x0, args[-1]).params
