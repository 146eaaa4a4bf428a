"""The convergence test's products with the Hessian: exact if JAX can, and else by differences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from graal_jax.base import control, tree
from graal_jax.base.jaxprs import has_jvp
from graal_jax.base.tree import Tree
from graal_jax.drivers.solving import optimiser
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.proximal import feasible
from graal_jax.solver import newton
from graal_jax.solver.newton import Iteration, Plan, Site

Multiplier = Callable[[Iteration, Metric, Site, Plan], tuple[Iteration, Metric]]


def probe(site: Site, plan: Plan) -> Tree:
    """Where to take a difference of gradients."""
    return feasible(site.prox, tree.add_scaled(site.point, plan.length, plan.direction))


def difference(site: Site, plan: Plan, point: Tree, gradient: Tree) -> tuple[Tree, Tree]:
    """The direction as it was rounded and projected, and its product with the Hessian."""
    changes = tree.sub(tree.widen((point, gradient)), (site.point, site.gradient))
    return tree.scale(1 / plan.length, changes)


def multiplier(solver: Solver, carry: Carry) -> Multiplier:
    """Takes the product that a plan asks for, and hands it to the iteration."""
    transform = optimiser.gradient_transform(
        solver.method, solver.objective, carry.state, carry.params
    )

    def gradient(params: Tree) -> Tree:
        return transform(solver.objective.sample(params).gradient, params)

    exact = solver.objective.gradient != "returned" and has_jvp(gradient, carry.params)

    def multiply(it: Iteration, metric: Metric, site: Site, plan: Plan) -> tuple[Iteration, Metric]:
        near = tree.cast_like(probe(site, plan), carry.params)
        if not exact:
            pair = difference(site, plan, near, gradient(near))
            return newton.absorb(it, metric, site, plan.face, *pair)
        at = control.select(it.by_differences, near, carry.best_point.params)
        there, product = jax.jvp(gradient, (at,), (tree.cast_like(plan.direction, at),))
        pair = plan.direction, tree.widen(product)
        pair = control.select(it.by_differences, difference(site, plan, near, there), pair)
        new, metric = newton.absorb(it, metric, site, plan.face, *pair)
        # A second derivative may be NaN where the first is not. Then the test begins again.
        again = (it.products == 0) & ~it.by_differences & ~tree.is_finite(pair[1])
        products = jnp.where(again, 0, new.products)
        return new._replace(products=products, by_differences=it.by_differences | again), metric

    return multiply
