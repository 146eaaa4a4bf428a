"""What a driver returns."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from graal_jax.base import checks
from graal_jax.base.formats import KnownToFlax, stored_as
from graal_jax.base.tree import Tree
from graal_jax.solver import frames, messages
from graal_jax.solver.monitor import Monitor

if TYPE_CHECKING:
    from pandas import DataFrame


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` holds these as integers, so that it can be batched."""

    CONVERGED = 0
    OUT_OF_EVALS = 1
    STALLED = 2
    NON_FINITE = 3
    STOPPED = 4
    INFEASIBLE = 5


@stored_as("trace")
class Trace(NamedTuple):
    """One entry for each evaluation of a `run`, the first being the start.

    Attributes:
      value: the objective, with the prox's penalty if there is one.
      grad_norm: the norm of the gradient, or of the proximal residual.
      stepsize: the method's stepsize once it has seen that evaluation. For other Optax optimisers,
        the length of the update divided by that of the gradient.
      record: what `record(params, state)` returned, or None.
    """

    value: Array
    grad_norm: Array
    stepsize: Array
    record: Any = None


@stored_as("result")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(metaclass=KnownToFlax):
    """The outcome of a solve. Pass it to `minimize` or `run` in place of `x0` to carry on.

    A batch of results has a `len`, and can be indexed and iterated as an array of its shape can.

    Attributes:
      params: the answer: the point that met the tolerance, or else the best finite one evaluated.
      value: the objective at `params`, with the prox's penalty if there is one.
      grad_norm: the norm of the gradient at `params`, or of the proximal residual.
      num_evals: the evaluations spent, with those of the solves that this one resumed.
      status: a `Status`, as an integer.
      state: the optimiser's state.
      trace: the `Trace` of `run` or `sweep`; None from `minimize`.
      aux: the objective's second output at `params` if `has_aux`, else None.
      next_params: the point that the method would evaluate next; it goes with `state`.
      monitor: the driver's own memory, for resuming. Its fields are not public.
    """

    params: Tree
    value: Array
    grad_norm: Array
    num_evals: Array
    status: Array
    state: optax.OptState
    trace: Trace | None
    aux: Tree
    next_params: Tree
    monitor: Monitor

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def multipliers(self) -> tuple[Tree, ...]:
        """Those of each term of a prox with no closed form, in written order; else empty.

        Each is shaped like the output of its term's map. It is positive at an upper bound and
        negative at a lower one: the least value falls by it for each unit that the bound rises.
        """
        return () if self.monitor.terms is None else self.monitor.terms.multipliers

    @property
    def violations(self) -> tuple[Tree, ...]:
        """Like `multipliers`: how far each entry of each term is from the nearest feasible one."""
        return () if self.monitor.terms is None else self.monitor.terms.violations

    @property
    def initial_stepsize(self) -> Array | None:
        """That of each member of a `sweep`; else None."""
        return self.monitor.initial_stepsize

    @property
    def strength(self) -> Array | None:
        """That of each member of a `path`; else None."""
        return self.monitor.strength

    def to_frame(self) -> "DataFrame":
        """A tidy pandas table. It needs pandas, and is not available under `jit`.

        The first columns tell the members of a batch apart: `instance`, which is a position in this
        result, and `initial_stepsize` or `strength`. Nested batches have `instance_0` and so on.

        A result with a trace has a row for each member and evaluation. Its other columns are
        `evaluation`, which counts from 1, `value`, `grad_norm` and `stepsize`. Each scalar that
        `record` returned is a further column, such as `record_gap`. Its arrays are left out.

        Any other result has a row for each member, with `value`, `grad_norm`, `num_evals`, `status`
        and `converged`.
        """
        if not checks.is_concrete(self.status, self.value):
            raise TypeError("A table cannot be traced. Return the `Result`, and make it from that.")
        members = frames.labels(
            np.shape(self.status), initial_stepsize=self.initial_stepsize, strength=self.strength
        )
        if self.trace is not None:
            return frames.table(
                frames.by_evaluation(members, self.num_evals, **self.trace._asdict())
            )
        fields = "value", "grad_norm", "num_evals", "status", "converged"
        return frames.table(
            members | frames.widened(**{name: getattr(self, name) for name in fields})
        )

    @property
    def message(self) -> str:
        """What happened and, after a failure, what to do. Not available under `jit`."""
        status = np.asarray(self.status)
        failures = messages.after_failure(
            self.monitor,
            self.params,
            self.value,
            stalled=status == Status.STALLED,
            non_finite=status == Status.NON_FINITE,
            unfinished=status == Status.OUT_OF_EVALS,
            stopped=status == Status.STOPPED,
        )
        if self.monitor.terms is not None:
            infeasible = status == Status.INFEASIBLE
            failures += messages.of_terms(self.monitor.terms, infeasible, ~self.converged)
        return "\n".join(failures) or messages.CONVERGED * bool(status.size)

    def __getitem__(self, index: Any) -> "Result":
        shape = self._batch_shape()
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(
            np.asarray(p, None if p else int) if isinstance(p, list) else p for p in parts
        )
        if checks.is_concrete(parts):
            np.broadcast_to(0, shape)[parts]  # JAX would clip an index that is out of range
        if all(part is not Ellipsis for part in parts):
            parts = (*parts, ...)

        def picked(leaf: Any) -> Any:
            leaf = leaf if checks.is_concrete(parts) else jax.numpy.asarray(leaf)
            return leaf[(*parts, *[slice(None)] * (leaf.ndim - len(shape)))]

        return jax.tree.map(picked, self)

    def __len__(self) -> int:
        return self._batch_shape()[0]

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def _batch_shape(self) -> tuple[int, ...]:
        if not (shape := np.shape(self.status)):
            raise TypeError(
                "This is one result and not a batch, so it has no length and no members. Its "
                "answer is `result.params`."
            )
        return shape

    def __repr__(self) -> str:
        scalars = (self.status, self.num_evals, self.value, self.grad_norm)
        if not all(map(_is_readable, scalars)):
            return f"Result(params={self.params}, value={self.value}, status={self.status}, ...)"
        status, num_evals, value, grad_norm = map(np.asarray, scalars)
        if status.ndim == 0:
            head = (
                f"{_name(status)} after {num_evals} evaluation{'s' if num_evals != 1 else ''}, "
                f"value {float(value):.8g}, gradient norm {float(grad_norm):.3g}"
            )
        else:
            codes, counts = np.unique(status, return_counts=True)
            tally = ", ".join(f"{n} {_name(code)}" for code, n in zip(codes, counts, strict=True))
            head = f"batch of shape {status.shape}: {tally or 'empty'}"
        advice = "" if np.all(status == Status.CONVERGED) else f"\n{self.message}"
        return f"Result: {head}{advice}"


def _is_readable(field: object) -> bool:
    if isinstance(field, jax.core.Tracer):
        return False
    if isinstance(field, jax.Array):
        return field.is_fully_addressable or field.is_fully_replicated
    return isinstance(field, np.ndarray | np.generic)


def _name(code: Any) -> str:
    names = "converged", "out of evaluations", "stalled", "non-finite", "stopped", "infeasible"
    return dict(enumerate(names)).get(code.item(), "unknown")
