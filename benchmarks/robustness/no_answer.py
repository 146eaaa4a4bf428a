"""Problems that have no minimiser or no feasible point, by construction or by HiGHS's word.

A case counts as converged if the solver makes any claim: of a minimiser, of an empty set or of no
minimiser. It is right if the claim is true. So a false success is a false claim.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import graal_jax as gj
from benchmarks.robustness import columns
from benchmarks.robustness.cases import Case, Family, Verdict, precision

P = gj.prox
EMPTY, NO_MINIMISER, MINIMISER = "empty", "no minimiser", "minimiser"
HIGHS = {MINIMISER: 0, EMPTY: 2, NO_MINIMISER: 3}


class Claimed(Case):
    """Its judge gets the solver's claim in place of the parameters."""

    def solve(self, **options):
        result = super().solve(**options)
        claims = {
            MINIMISER: result.converged,
            EMPTY: result.status == gj.Status.INFEASIBLE,
            NO_MINIMISER: "no minimiser" in result.message,
        }
        claim = next((name for name, is_made in claims.items() if is_made), None)
        status = gj.Status.CONVERGED if claim else result.status
        return dataclasses.replace(result, params=claim, status=jnp.asarray(int(status)))


def _family(kind, truth, seeds):
    """`kind(rng)` gives the objective, the start, its arguments, a prox's maker and settings."""

    def draw(_, rng, dtype):
        fun, x0, args, maker, settings = kind(rng)
        x0, args, settings = jax.tree.map(lambda a: np.asarray(a, dtype), (x0, args, settings))
        with precision(dtype):
            prox = maker and maker(*settings)
        return Claimed(fun, x0, args, prox, lambda claim: Verdict(claim == truth, False, 0), dtype)

    return Family(draw, (getattr(kind, "func", kind),), seeds)


def linear(x, costs):
    return costs @ x


def at_most(A, b):
    return P.non_negative() + P.box(None, b).of(A)


def small_program(rng, truth):
    """Minimise q.x with A x <= b and x >= 0, in small integers."""
    while True:
        q, A, b = rng.integers(-4, 3, 3), rng.integers(-3, 4, (3, 3)), rng.integers(-2, 9, 3)
        is_feasible = linprog(0 * q, A, b).status == 0
        status = linprog(q, A, b, options={"presolve": False}).status if is_feasible else 2
        if status == HIGHS[truth]:
            return linear, np.zeros(3), (q,), at_most, (A, b)


def larger_program(rng, truth):
    """Twelve variables and eight rows in many units, with a ray or with a contradiction."""
    A, ray = rng.normal(size=(8, 12)), rng.exponential(size=12) * (rng.random(12) < 0.5)
    ray[0] += 0.5
    q, b = rng.normal(size=12), A @ rng.random(12) + rng.exponential(size=8)
    if truth == NO_MINIMISER:
        A[:, 0] -= np.maximum(A @ ray + 0.1 * rng.random(8), 0) / ray[0]
        q[0] -= (q @ ray + rng.uniform(0.1, 1)) / ray[0]
        b = A @ rng.random(12) + rng.exponential(size=8)
    else:
        weights = rng.exponential(size=3)
        A[-1], b[-1] = rng.random(12) - weights @ A[:3], -weights @ b[:3] - rng.uniform(0.1, 2)
    units, own = columns.units(rng, 12) ** 0.4, columns.units(rng, 8) ** 0.4
    return linear, np.zeros(12), (q / units,), at_most, (own[:, None] * A / units, own * b)


def logistic(w, X, signs):
    return jnp.mean(jax.nn.softplus(-signs * (X @ w)))


def exponential(w, X, signs):
    return jnp.mean(jnp.exp(-signs * (X @ w)))


def poisson(w, X, counts):
    return jnp.mean(jnp.exp(X @ w) - counts * (X @ w))


def softmax(w, X, labels):
    return -jnp.mean(jnp.sum(labels * jax.nn.log_softmax(X @ w), axis=1))


def separable(rng):
    X = rng.normal(size=(60, 5))
    signs = np.sign(X @ rng.normal(size=5))
    return logistic, np.zeros(5), (X * columns.units(rng, 5) ** 0.5, signs), None, ()


def with_a_category(rng):
    """Two numbers, an intercept and three levels, of which a small one is special."""
    levels = rng.choice(3, 300, p=[0.05, 0.45, 0.5])
    levels[:3] = range(3)
    numbers = rng.normal(size=(300, 2))
    dummies = np.eye(3)[levels][:, rng.permutation(3)[:2]]
    X = np.column_stack([numbers * columns.units(rng, 2) ** 0.5, dummies, np.ones(300)])
    return X, numbers @ rng.normal(size=2) / 2, levels == 0


def one_label(rng, loss=logistic):
    X, effects, special = with_a_category(rng)
    signs = np.where(special, rng.choice([-1, 1]), np.sign(effects + rng.logistic(size=300)))
    return loss, np.zeros(5), (X, signs), None, ()


def zero_counts(rng):
    X, effects, special = with_a_category(rng)
    return poisson, np.zeros(5), (X, rng.poisson(np.exp(effects + 1)) * ~special), None, ()


def cox(w, X, events):
    """The partial likelihood, for rows in the order of falling time."""
    return jnp.mean(events * (jax.lax.cumlogsumexp(X @ w) - X @ w))


def no_events(rng):
    X, effects, special = with_a_category(rng)
    order = np.argsort(-rng.exponential(np.exp(-effects)))
    events = (rng.random(300) < 0.7) & ~special
    return cox, np.zeros(4), (X[order, :4], events[order]), None, ()


def one_label_with_a_lasso(rng):
    fun, x0, (X, signs), *_ = one_label(rng)
    return fun, x0, (X, signs), P.l1, (0.02 * X.std(axis=0) * [1, 1, 0, 0, 0],)


def absent_class(rng):
    X = np.column_stack([rng.normal(size=(150, 3)), np.ones(150)])
    scores = X @ rng.normal(size=(4, 3)) + rng.gumbel(size=(150, 3))
    return softmax, np.zeros((4, 4)), (X, np.eye(4)[scores.argmax(axis=1)]), None, ()


def semi_dual(g, costs, a, b, blur):
    """Of entropic transport. A constant added to g changes nothing, if the masses are equal."""
    return blur * a @ jax.nn.logsumexp((g - costs) / blur + jnp.log(b), axis=1) - b @ g


def transport_costs(rng):
    return ((rng.normal(size=(40, 1, 2)) - rng.normal(size=(1, 30, 2)) - 1) ** 2).sum(axis=-1)


def unequal_masses(rng):
    a, b = np.ones(40) / 40, rng.dirichlet(np.ones(30)) * (1 + 10 ** rng.uniform(-5, -1))
    return semi_dual, np.zeros(30), (transport_costs(rng), a, b, 0.1), None, ()


def tilted(x, A, costs):
    return jnp.sum((A @ x) ** 2) / 2 + costs @ x


def tilted_trough(rng, maker=None):
    """A singular quadratic, which falls along a ray of positive numbers."""
    ray, A, costs = rng.uniform(0.2, 1, 8), rng.normal(size=(7, 8)), rng.normal(size=8)
    A, costs = A - np.outer(A @ ray, ray) / (ray @ ray), costs - costs @ ray * ray / (ray @ ray)
    units, costs = columns.units(rng, 8) ** 0.5, costs - 10 ** rng.uniform(-2, 0) * ray
    return tilted, np.zeros(8), (A / units, costs / units), maker, ()


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def equations(A, b):
    return P.box(b, b).of(A)


def too_many_equations(rng):
    A, units = rng.normal(size=(9, 6)), columns.units(rng, 9) ** 0.5
    settings = units[:, None] * A, units * rng.normal(size=9)
    return distance, np.zeros(6), (rng.normal(size=6),), equations, settings


def ball_and_floor(radius, normal, least):
    return P.l2_ball(radius) + P.box(least, None).of(normal)


def ball_out_of_reach(rng):
    normal, radius = rng.normal(size=(1, 6)), 10 ** rng.uniform(-2, 2)
    least = radius * np.linalg.norm(normal) * (1 + 10 ** rng.uniform(-2, 1))
    return (
        distance,
        np.zeros(6),
        (radius * rng.normal(size=6),),
        ball_and_floor,
        (radius, normal, least),
    )


def _programs(kind, truth, seeds):
    return _family(functools.partial(kind, truth=truth), truth, seeds)


FAMILIES = {
    "unbounded-programs": _programs(small_program, NO_MINIMISER, 150),
    "empty-programs": _programs(small_program, EMPTY, 150),
    "unbounded-in-units": _programs(larger_program, NO_MINIMISER, 40),
    "empty-in-units": _programs(larger_program, EMPTY, 40),
    "separable": _family(separable, NO_MINIMISER, 40),
    "one-label": _family(one_label, NO_MINIMISER, 100),
    "zero-counts": _family(zero_counts, NO_MINIMISER, 60),
    "absent-class": _family(absent_class, NO_MINIMISER, 40),
    "one-label-lasso": _family(one_label_with_a_lasso, NO_MINIMISER, 60),
    "unequal-masses": _family(unequal_masses, NO_MINIMISER, 30),
    "tilted-troughs": _family(tilted_trough, NO_MINIMISER, 40),
}
HELD_OUT = {
    "no-events": _family(no_events, NO_MINIMISER, 60),
    "one-label-boosting": _family(functools.partial(one_label, loss=exponential), NO_MINIMISER, 60),
    "troughs-with-bounds": _family(
        functools.partial(tilted_trough, maker=P.non_negative), NO_MINIMISER, 40
    ),
    "too-many-equations": _family(too_many_equations, EMPTY, 40),
    "balls-out-of-reach": _family(ball_out_of_reach, EMPTY, 40),
}
