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


SMOOTHNESS = gj.Smoothness(4.0, 0.1)

CASES = {
    "accelerated_graal": Case(gj.accelerated_graal, 1e-10, needs_value=True, steps=1000),
    "accelerated_graal-secant": Case(gj.accelerated_graal, 1e-3, {"curvature": "secant"}),
    "accelerated_graal-restart": Case(
        gj.accelerated_graal, None, {"restart": True}, needs_value=True
    ),
    "proximal_graal": Case(gj.proximal_graal, needs_value=True, takes_prox=True),
    "proximal_graal-secant": Case(
        gj.proximal_graal, 1e-10, {"curvature": "secant"}, takes_prox=True
    ),
    "proximal_graal-restart": Case(
        gj.proximal_graal, 1e-3, {"restart": True}, needs_value=True, takes_prox=True
    ),
    "guarded_lbfgs": Case(gj.guarded_lbfgs, needs_value=True, takes_prox=True),
    "guarded_lbfgs-memory": Case(
        gj.guarded_lbfgs, 1e-3, {"memory": 5}, needs_value=True, takes_prox=True
    ),
    "fast_graal": Case(gj.fast_graal, 1e-3, takes_prox=True),
    "fast_graal-memory": Case(gj.fast_graal, None, {"memory": 5}, takes_prox=True),
    "graal": Case(gj.graal, takes_prox=True),
    "adgd": Case(gj.adgd, takes_prox=True),
    "adgd-2020": Case(gj.adgd, 1e-10, {"rule": "2020"}),
    "adgd_accelerated": Case(gj.adgd_accelerated),
    "ac_fgm": Case(gj.ac_fgm, None, {"line_search": True}, needs_value=True, takes_prox=True),
    "adanag": Case(gj.adanag, needs_value=True),
    "backtracking_agd": Case(
        gj.backtracking_agd, None, {"restart": True}, needs_value=True, takes_prox=True
    ),
    "barzilai_borwein": Case(gj.barzilai_borwein),
    "adagrad_norm": Case(gj.adagrad_norm, 1.0),
    "gd": Case(gj.gd, 0.25),
    "agd": Case(gj.agd, 0.25, takes_prox=True),
    "generalized_gd": Case(gj.generalized_gd, SMOOTHNESS),
    "tyurin_agd": Case(gj.tyurin_agd, SMOOTHNESS, {"radius": 5.0}),
    "tyurin_warm_agd": Case(gj.tyurin_warm_agd, SMOOTHNESS, {"radius": 5.0}),
    "l0l1_stm": Case(gj.l0l1_stm, SMOOTHNESS),
    "agmsdr": Case(gj.agmsdr, SMOOTHNESS, needs_value=True),
    "li_nag": Case(gj.li_nag, 4.0, {"radius": 5.0}, steps=1000),
}
