"""Answers the requests of a check: evaluations in float64, and products with the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, lanes, tree
from graal_jax.base.jaxprs import has_jvp, longest_axis
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.base.widening import can_widen, in_float64, is_really_wide
from graal_jax.diff.implicit import Links
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox.proximal import feasible
from graal_jax.solver import chains, newton
from graal_jax.solver.check import Check, Stage, Turn
from graal_jax.solver.newton import Answer
from graal_jax.solver.setup import Setup

_MOST_SUMMANDS = 10_000
_MOST_WIDE = 1024  # unknowns, up to which all of a check is worth float64


class _Loop(NamedTuple):
    check: Check
    evaluation: Evaluation  # the latest, or the point that is wanted
    is_fresh: Array  # the check has not seen it yet
    evaluates: Array  # the check waits for an evaluation
    goes_on: Array


class Oracle:
    """The problem around `point`, as the links of a chain pass it on. It exists at trace time."""

    def __init__(self, setup: Setup, passed: Links, point: Tree, budget: Array) -> None:
        self._setup, self._passed = setup, passed
        self._params = tree.cast_like(point, setup.x0)
        traced = jax.make_jaxpr(lambda x: (self._value_and_gradient(x), feasible(setup.prox, x)))(
            self._params
        )
        is_narrow = setup.epsilon > float(jnp.finfo(jnp.float64).eps)
        self._widens = is_narrow and setup.is_traced and can_widen(traced)
        # The rounding of a fit's data averages out over its terms, but that of rows does not.
        summands = jnp.where(setup.is_a_violation, 1, min(longest_axis(traced), _MOST_SUMMANDS))
        self.answer = Answer(
            point=point,
            prox=setup.prox,
            on_bound=newton.on_a_bound(setup.prox, point),
            epsilon=setup.epsilon,
            has_spare_digits=is_really_wide() if self._widens else jnp.asarray(not is_narrow),
            is_wide=self._widens and tree.size(point) <= _MOST_WIDE,
            summands=tree.scalar(summands, point),
            budget=budget,
        )

    def served(
        self, turn_of: Callable[[Check], Turn], check: Check, last: Array, wanted: Array
    ) -> Check:
        """If `wanted`, the check once it is over or has had `last` evaluations.

        Those that are no products are dear and rare, so a batch takes them together.
        """
        multiply = self._hessian()
        if multiply is None:
            check = check._replace(by_differences=jnp.asarray(True))

        def one_turn(old: _Loop) -> _Loop:
            turn = turn_of(old.check)
            waits = turn.is_waiting & (old.check.evals < last)
            evaluates = waits & ~old.is_fresh & (old.check.by_differences | ~turn.multiplies)
            absorbs, direction = waits & ~evaluates, turn.direction()
            product = direction
            if multiply is not None:
                is_exact = absorbs & turn.multiplies & ~old.check.by_differences
                product = control.once(is_exact, lambda: Vector(multiply(direction.tree)), product)

            def absorbed() -> Check:
                return turn.absorbed(direction, old.evaluation, product)

            place = jnp.where(absorbs, 0, jnp.where(turn.is_waiting, 1, 2)).astype(jnp.int32)
            new = control.switch(place, [absorbed, lambda: old.check, turn.onward])
            goes_on = (absorbs | ~turn.is_waiting) & (new.stage != Stage.OVER)
            request = old.evaluation._replace(point=turn.point(direction))
            return _Loop(new, request, jnp.zeros_like(waits), evaluates, goes_on)

        def turns_and_an_evaluation(old: _Loop) -> _Loop:
            new = lanes.while_loop(lambda loop: loop.goes_on, one_turn, old)
            point = new.evaluation.point
            reply = control.once(new.evaluates, lambda: self._evaluated(point), new.evaluation)
            return new._replace(evaluation=reply, is_fresh=new.evaluates, goes_on=new.evaluates)

        no = jnp.asarray(False)
        blank = Evaluation(self.answer.point, check.cg.gradient, check.cg.value)
        first = _Loop(check, blank, no, no, wanted)
        return control.while_loop(lambda loop: loop.goes_on, turns_and_an_evaluation, first).check

    def _value_and_gradient(self, params: Tree) -> tuple[Array, Tree]:
        sample = self._setup.objective.sample(self._unless_frozen(params))
        return sample.value, sample.gradient

    def _unless_frozen(self, params: Tree) -> Tree:
        """An entry that a chain has frozen is no variable of the problem."""
        ones = jax.tree.map(jnp.ones_like, self._params)
        passed = self._passed(ones, ones)
        if passed is ones:
            return params
        return jax.tree.map(
            lambda g, x, new: jnp.where(g == 0, x, new), passed, self._params, params
        )

    def _evaluated(self, point: Tree) -> Evaluation:
        params = tree.cast_like(point, self._params)
        if self._widens:
            value, gradient = in_float64(self._value_and_gradient, params)
        else:
            value, gradient = self._value_and_gradient(params)
        loss = tree.scalar(value, point) + chains.decay(self._passed, params)
        return Evaluation(tree.widen(params), tree.widen(self._passed(gradient, params)), loss)

    def _hessian(self) -> Callable[[Tree], Tree] | None:
        """The product with it, if JAX can differentiate the gradient."""

        def gradient(params: Tree) -> Tree:
            return self._passed(self._value_and_gradient(params)[1], params)

        if self._setup.objective.gradient == "returned" or not has_jvp(gradient, self._params):
            return None
        _, linear = jax.linearize(gradient, self._params)
        return lambda direction: tree.widen(linear(tree.cast_like(direction, self._params)))
