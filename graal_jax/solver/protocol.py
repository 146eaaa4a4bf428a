"""What every solver offers, and all that `runtime.execute` asks of one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from graal_jax.solver.result import Result

State = TypeVar("State")


class Progress(NamedTuple):
    """How a solve stands."""

    taken: Array  # evaluations, in this call of `advance`
    unfinished: Array
    done: Array  # these four are for a progress bar
    total: Array
    value: Array
    grad_norm: Array


Report = Callable[[Progress], None]


class Solver(Protocol[State]):
    """A solve in three phases. How `advance` is cut into calls changes nothing."""

    def init(self, earlier: Result | None) -> State:
        """The state at the start, or where the `earlier` result left off."""

    def advance(
        self, state: State, evals: Array | None, report: Report | None = None, /
    ) -> tuple[State, Progress]:
        """Spend about `evals` evaluations or, if that is None, all that the solve needs."""

    def finish(self, state: State, /) -> Result:
        """The result, with its derivatives."""
