"""Every method, as the contract suite runs it. A new method joins by one line in `CASES`.

The suite's objectives are quadratics with curvatures between 1 and 4, whose minimisers lie within
a distance of 5 from the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import graal_jax as gj


class Case(NamedTuple):
    factory: Callable
    first: object = None  # the factory's first argument, if it is given one
    options: dict = {}  # noqa: RUF012
    needs_value: bool = False
    takes_prox: bool = False
    steps: int = 600  # enough to come within 0.02 of the minimiser

    def build(self):
        return self.factory(*(() if self.first is None else (self.first,)), **self.options)


CASES = {
    "accelerated_graal": Case(gj.accelerated_graal, 1e-10, needs_value=True, steps=1000),
    "accelerated_graal-secant": Case(gj.accelerated_graal, 1e-3, {"curvature": "secant"}),
}
