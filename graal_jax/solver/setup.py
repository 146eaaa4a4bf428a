"""A problem with its method: as a program receives it, and as a solver works on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox import Prox
from graal_jax.solver.divergence import is_confined
from graal_jax.solver.layout import Layout
from graal_jax.solver.objective import Gradient, Objective, objective_of
from graal_jax.solver.state import SolverState


class Task(NamedTuple):
    """A pytree, whose functions have been traced."""

    fun: Callable[[Tree], Any]
    x0: Tree
    prox: Prox | None
    method: optax.GradientTransformation
    tol: ArrayLike | None
    has_aux: bool = False
    gradient: Gradient = "reverse"

    def objective(self) -> Objective:
        return objective_of(self.fun, self.x0, self.prox, self.has_aux, self.gradient)

    def setup(self) -> "Setup":
        objective = self.objective()
        value, _ = jax.eval_shape(objective.smooth, self.x0)
        layout = Layout(self.x0, jax.eval_shape(self.method.init, self.x0))
        return Setup(
            objective=objective.packed(layout),
            x0=layout.pack(self.x0),
            method=self.method,
            tol=self.tol,
            layout=layout,
            epsilon=tree.epsilon((self.x0, value)),
            confined=is_confined(self.prox, self.x0),
        )


class Setup(NamedTuple):
    """What stays fixed during a solve. It exists only while a program is traced."""

    objective: Objective
    x0: Tree  # it may be infeasible
    method: optax.GradientTransformation
    tol: ArrayLike | None
    layout: Layout  # of `x0`, and of every other point
    epsilon: float  # of the coarsest dtype among the parameters and the value
    confined: Array | bool  # whether the prox's domain is bounded
    earlier_evals: ArrayLike = 0  # what like problems have cost, which a warm start would hide
    is_traced: bool = True  # if not, the objective only repeats what the host has evaluated
    is_a_violation: Array | bool = False  # of constraints, whose least value says if any can hold
    # For an outer loop, Newton's step is not worth trying below the first, and is above the second.
    futile_gain: Array | float = 0.0
    needed_gain: Callable[[SolverState], Array] | None = None
    ends_early: Callable[[SolverState], Array] | None = None  # then the solve counts as stalled

    @property
    def prox(self) -> Prox | None:
        return self.objective.prox

    @property
    def closing_evals(self) -> int:
        """With a prox, a solve ends with one more step, which makes its zeros exact."""
        return int(self.prox is not None)
