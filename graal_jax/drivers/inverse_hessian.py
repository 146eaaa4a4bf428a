"""`inverse_hessian`: what standard errors and Laplace approximations are made from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from graal_jax.base import checks, control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.constraints.solver import solver_for
from graal_jax.diff.optimality import Optimality, Proximal, split
from graal_jax.drivers.inputs import checked_inputs
from graal_jax.prox import Prox
from graal_jax.prox.terms import Term
from graal_jax.runtime.programs import Programs
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Task

_MOST_UNKNOWNS = 10_000
_MOST_PASSES, _SHIFT_ROUNDINGS = 8, 30
_MOST_ERROR = 1e-2
_WIDTH = 32  # products at a time, which bounds the memory
_MOST_EVALS = 10_000

_NO_INVERSE = (
    "The Hessian at `params` is singular, not positive definite or not finite, as far as the dtype "
    "can tell. Check that `params` is a minimiser, drop redundant columns such as one level of "
    "each category, add a ridge term, or centre the columns."
)
_NO_RESPONSE = (
    "There is no inverse Hessian under these constraints. Either `gj.minimize` does not converge "
    "from `params`, or the minimiser is not unique, or a constraint is just about to become "
    "active. Print the result of that solve; if it has converged, drop redundant columns or rows."
)


def inverse_hessian(
    fun: Callable[..., Any], params: Tree, *, args: Any = (), prox: Prox | None = None
) -> Array:
    """The inverse of the Hessian at `params`, as a dense matrix.

    If `fun` is a summed negative log-likelihood and `params` its minimiser, the square roots of the
    diagonal are the standard errors. For a mean, divide the matrix by the number of rows first. For
    least squares, multiply it by `2 * value / (rows - unknowns)`, which supplies the variance of
    the noise. It stays accurate on raw columns in float32, and works under `jit`, `vmap`
    and `grad`.

    Args:
      fun: as in `minimize`.
      params: the point, a pytree of up to 10,000 real numbers, such as `result.params`.
      args: as in `minimize`.
      prox: that of the solve. The matrix is then 0 along what the prox holds fixed, and the
        curvature of its penalty or constraint counts. If it has no closed form, its multipliers
        are needed. The problem is then solved from `params`, and the matrix is that at the answer.

    Returns:
      A matrix whose rows are in the order of `jax.flatten_util.ravel_pytree(params)`. If the
      Hessian is singular or not positive definite, a plain call raises, and a traced one gives NaN.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> fun = lambda x: 2 * x[0] ** 2 + x[1] ** 2
      >>> print(jnp.diag(gj.inverse_hessian(fun, jnp.zeros(2))).round(3))
      [0.25 0.5 ]
    """
    if isinstance(params, Result):
        raise TypeError("`params` is a Result. Pass its answer, `result.params`.")
    inputs = checked_inputs(fun, params, args, prox, takes_terms=True)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(inputs.x0))):
        raise TypeError("`inverse_hessian` needs real parameters. Split off the imaginary parts.")
    if (size := tree.size(inputs.x0)) > _MOST_UNKNOWNS:
        raise ValueError(
            f"There are {size:,} unknowns, but the limit for a dense inverse is "
            f"{_MOST_UNKNOWNS:,}. Pass only those that you need, and hold the rest in `args`."
        )
    inputs = inputs.placed()
    if inputs.terms:
        programs = Programs((inputs.task(None), inputs.traced_terms()))
        inverse, found = programs.call("inverse_hessian", _response_to_a_tilt)
    else:
        inverse, found = Programs(inputs.task(None)).call("inverse_hessian", _inverse_hessian)
    if checks.is_concrete(found) and not found:
        raise ValueError(_NO_RESPONSE if inputs.terms else _NO_INVERSE)
    return inverse


def _response_to_a_tilt(problem: tuple[Task, tuple[Term, ...]]) -> tuple[Array, Array]:
    """The minimiser of f(x) - t.x has the inverse Hessian as its derivative in t."""
    task, terms = problem
    start, unravel = ravel_pytree(tree.widen(task.x0))

    def minimiser(tilt: Array) -> Array:
        def tilted(x: Tree) -> Array:
            return task.fun(x) - tree.dot(unravel(tilt), tree.widen(x))

        solver = solver_for(task._replace(fun=tilted).setup(), terms, _MOST_EVALS)
        state, _ = solver.advance(frozen(solver.init, None), None)
        return ravel_pytree(tree.widen(solver.finish(state).params))[0]

    _, response = jax.linearize(minimiser, jnp.zeros_like(start))
    rows = jax.lax.map(response, jnp.eye(start.size, dtype=start.dtype), batch_size=_WIDTH)
    # The variance of an entry that a row holds may round below 0.
    inverse = (rows + rows.T) / 2 - jnp.diag(jnp.minimum(jnp.diag(rows), 0))
    found = jnp.isfinite(inverse).all()
    return inverse * jnp.where(found, 1, jnp.nan), found


def _inverse_hessian(task: Task) -> tuple[Array, Array]:
    x, prox = task.x0, task.prox
    objective = task.objective()
    proximal = None if prox is None else Proximal.of(prox)
    condition = Optimality(lambda y: tree.widen(objective.sample(y).gradient), proximal, x)
    flat, unravel = ravel_pytree(split(tree.widen(x)))

    def on_rows(operator: Callable[[Tree], Tree], rows: Array) -> Array:
        return jax.lax.map(lambda v: ravel_pytree(operator(unravel(v)))[0], rows, batch_size=_WIDTH)

    def first_basis() -> tuple[Array, Array]:
        """Rows that span the free directions, and which of them are not just zeros."""
        if condition.jacobian is None:
            return jnp.diag(ravel_pytree(condition.scale)[0]), jnp.ones(flat.size, bool)
        roots = jnp.sqrt(ravel_pytree(condition.real_stepsizes)[0])
        shares, vectors = jnp.linalg.eigh(
            on_rows(condition.jacobian, jnp.diag(roots)) / roots[None]
        )
        free = shares > tree.epsilon(flat) ** 0.5
        return jnp.where(free[:, None], vectors.T * roots[None], 0), free

    def gram(basis: Array, free: Array) -> Array:
        products = jnp.matmul(basis, on_rows(condition.matrix, basis).T, precision="highest")
        return products + jnp.diag(~free).astype(flat.dtype)

    basis, free = frozen(first_basis)
    basis, found = frozen(lambda: _whitened(lambda rows: gram(rows, free), basis, tree.epsilon(x)))
    # The Gram matrix is now near I. Dividing by it once more gives the result its derivatives.
    factor = jnp.linalg.cholesky(gram(basis, free))
    basis = basis if condition.jacobian is None else on_rows(condition.jacobian, basis)
    root = solve_triangular(factor, basis, lower=True)
    if condition.diagonal_error:
        inflation = jnp.sum(root**2, axis=0) / ravel_pytree(condition.real_stepsizes)[0]
        found &= condition.diagonal_error * jnp.max(inflation) < _MOST_ERROR
    return jnp.matmul(root.T, root, precision="highest") * jnp.where(found, 1, jnp.nan), found


def _whitened(gram: Callable[[Array], Array], basis: Array, epsilon: float) -> tuple[Array, Array]:
    """A basis in which the Hessian is I, as in shifted Cholesky QR, and whether one was found.

    A formed Hessian rounds its weak directions away. Products along those directions do not.
    """
    identity, tolerance = jnp.eye(len(basis), dtype=basis.dtype), max(10 * epsilon**0.5, 1e-6)

    def one_pass(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, rows, _ = loop
        products = gram(rows)
        error, units = jnp.max(jnp.abs(products - identity)), jax.lax.rsqrt(jnp.diag(products))
        products = units[:, None] * products * units[None]
        shift = _SHIFT_ROUNDINGS * epsilon * jnp.max(jnp.sum(jnp.abs(products), axis=1))
        factor = jnp.linalg.cholesky(products + shift * identity)
        return number + 1, solve_triangular(factor, units[:, None] * rows, lower=True), error

    _, basis, error = control.while_loop(
        lambda loop: (loop[2] > tolerance) & (loop[0] < _MOST_PASSES),
        one_pass,
        (jnp.int32(0), basis, tree.scalar(jnp.inf, basis)),
    )
    return basis, error <= tolerance
