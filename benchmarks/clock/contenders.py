"""The solvers that are timed. Each is a function from a Workload to `solve(x0, shared, member)`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from sklearn.linear_model import LogisticRegression

import graal_jax as gj

with warnings.catch_warnings(action="ignore"):  # JAXopt announces that it is unmaintained
    import jaxopt

MOST_STEPS = 20_000


def _objective(work, shared, member):
    extra = () if member is None or work.l1 else (member,)
    return lambda x: work.fun(x, *shared, *extra)


def ours(work, tol, x0, shared, member=None, method=None):
    args = (*shared, *(() if member is None or work.l1 else (member,)))
    prox = gj.prox.l1(member) if work.l1 else None
    # A new function each time, so that no earlier trace shortens the compile time.
    fun = functools.partial(lambda *inputs: work.fun(*inputs))
    return gj.minimize(fun, x0, args=args, prox=prox, tol=tol, method=method).params


def optax_lbfgs(work, tol, x0, shared, member=None, *, memory, backtracking):
    fun = _objective(work, shared, member)
    search = {"linesearch": optax.scale_by_backtracking_linesearch(30, store_grad=True)}
    opt = optax.lbfgs(memory_size=memory, **(search if backtracking else {}))
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < MOST_STEPS) & (jnp.linalg.norm(grad) > tol)

    return jax.lax.while_loop(unfinished, step, (x0, opt.init(x0)))[0]


def optimistix_lbfgs(work, tol, x0, shared, member=None, *, memory):
    fun = _objective(work, shared, member)
    solver = optimistix.LBFGS(rtol=tol, atol=tol, history_length=memory)
    return optimistix.minimise(
        lambda x, _: fun(x), solver, x0, max_steps=MOST_STEPS, throw=False
    ).value


def jaxopt_lbfgs(work, tol, x0, shared, member=None, *, memory, search):
    solver = jaxopt.LBFGS(
        _objective(work, shared, member),
        tol=tol,
        maxiter=MOST_STEPS,
        history_size=memory,
        linesearch=search,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(x0).params


def jaxopt_fista(work, tol, x0, shared, member, *, backtracking):
    features = work.shared[0]
    solver = jaxopt.ProximalGradient(
        _objective(work, shared, member),
        jaxopt.prox.prox_lasso,
        stepsize=0.0 if backtracking else 4 * len(features) / np.linalg.norm(features, 2) ** 2,
        tol=tol,
        maxiter=MOST_STEPS,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(x0, member).params


def scipy_lbfgsb(work, tol, x0, shared, member=None, *, memory):
    """Stopped by the Euclidean norm of the gradient, as the others are."""
    args = (*shared, *(() if member is None else (member,)))
    norm = np.inf

    def fun(x):
        nonlocal norm
        value, gradient = work.numpy_fun(x, *args)
        norm = np.linalg.norm(gradient)
        return value, gradient

    def stop(_):
        if norm <= tol:
            raise StopIteration

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": MOST_STEPS}
    return scipy.optimize.minimize(
        fun, x0, jac=True, method="L-BFGS-B", callback=stop, options=options
    ).x


def liblinear(work, tol, x0, shared, member):
    features, signs, _ = shared
    model = LogisticRegression(
        l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol, max_iter=1000, random_state=0
    )
    return model.fit(features, signs, np.full(len(signs), 1 / (member * len(signs)))).coef_[0]


def configurations(work):
    """For each solver: whether it runs in JAX, and the configurations of which the best counts."""

    def variants(solve, **choices):
        settings = [{}]
        for name, values in choices.items():
            settings = [{**setting, name: value} for setting in settings for value in values]
        return [functools.partial(solve, **setting) for setting in settings]

    if work.l1:
        return {
            "graal_jax": (True, [ours]),
            "jaxopt.ProximalGradient": (True, variants(jaxopt_fista, backtracking=(True, False))),
            "scikit-learn (liblinear)": (False, [liblinear]),
        }
    memory = (3, 10) if work.x0.size > 100_000 else (10, 20, 30) if work.x0.size < 100 else (10, 30)
    return {
        "graal_jax": (True, [ours]),
        "optax.lbfgs, zoom": (True, variants(optax_lbfgs, memory=memory, backtracking=[False])),
        "optax.lbfgs, backtracking": (
            True,
            variants(optax_lbfgs, memory=memory, backtracking=[True]),
        ),
        "optimistix.LBFGS": (True, variants(optimistix_lbfgs, memory=memory)),
        "jaxopt.LBFGS": (
            True,
            variants(jaxopt_lbfgs, memory=memory, search=("zoom", "backtracking")),
        ),
        "SciPy L-BFGS-B": (False, variants(scipy_lbfgsb, memory=memory)),
    }
