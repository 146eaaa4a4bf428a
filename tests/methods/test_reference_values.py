"""The gap at iterate 10 on one function, from an independent implementation of each recurrence."""

import numpy as np
import pytest
from method_support import (
    REFERENCE_OPTIMUM,
    REFERENCE_SMOOTHNESS,
    assert_reference_gap,
    reference_path,
)

import graal_jax as gj

ELL = REFERENCE_SMOOTHNESS

# Evaluation 10 is at iterate 10.
EVALUATED = {
    "tyurin_gd": (gj.generalized_gd(ELL), 3.159726751e-01),
    "vankov_optimal": (gj.generalized_gd(ELL, rule="vankov_optimal"), 3.159726751e-01),
    "quadrature": (
        gj.generalized_gd(gj.Smoothness.from_function(lambda s: 3.4 + s)),
        3.159726751e-01,
    ),
    "vankov_simplified": (gj.generalized_gd(ELL, rule="vankov_simplified"), 3.176538085e-01),
    "vankov_clipped": (gj.generalized_gd(ELL, rule="vankov_clipped"), 3.783594927e-01),
    "gorbunov": (gj.generalized_gd(ELL, rule="gorbunov"), 1.085883620e00),
    "tyurin_agd": (gj.tyurin_agd(ELL, radius=4.0, initial_gap=24.0), 8.494763004e00),
    "tyurin_agd-bisection": (
        gj.tyurin_agd(gj.Smoothness.from_function(lambda s: 3.4 + s), radius=4.0, initial_gap=24.0),
        8.494763004e00,
    ),
    "ac_fgm-corollary-1": (gj.ac_fgm(0.01, acceleration=1.0), 1.012031255e01),
    "ac_fgm-corollary-2": (gj.ac_fgm(0.01), 8.284278266e00),
    "adanag": (gj.adanag(0.4254988386 / 20), 2.194927573e00),
    "adanag-g12": (gj.adanag(21 / 802 / 20, variant="g12"), 1.186181893e01),
    "adanag-g_half": (gj.adanag(2 * 3**0.5 / 5 / 20, variant="g_half"), 8.043141274e-01),
    "graal": (gj.graal(0.01), 6.046474143e00),
    "adgd-2020": (gj.adgd(0.01, rule="2020"), 3.757280398e-01),
    "adgd-2024": (gj.adgd(0.01), 4.500704556e-01),
}


@pytest.mark.parametrize(("method", "gap"), EVALUATED.values(), ids=EVALUATED.keys())
def test_methods_that_evaluate_their_iterates(method, gap):
    points, outputs, _ = reference_path(method, 11)
    assert_reference_gap(points[10], gap)
    np.testing.assert_array_equal(outputs, points)


@pytest.mark.parametrize(
    ("method", "updates", "gap"),
    [
        (gj.agd(1 / 25), 10, 3.899603681e-01),
        (gj.l0l1_stm(ELL), 10, 1.248940867e00),
        (gj.backtracking_agd(1 / 25, growth=2.0), 60, 9.930356117e-02),
        (gj.agmsdr(ELL, search_steps=50), 520, 9.336658323e-02),
    ],
    ids=["agd", "l0l1_stm", "backtracking_agd", "agmsdr"],
)
def test_methods_that_count_their_iterations(method, updates, gap):
    _, outputs, states = reference_path(method, updates)
    assert_reference_gap(outputs[list(states.count).index(10)], gap)


def test_tyurins_first_algorithm_after_its_warm_start():
    method = gj.tyurin_warm_agd(ELL, radius=4.0, warm_gap=0.05, lower_bound=REFERENCE_OPTIMUM)
    points, _, states = reference_path(method, 67)
    assert np.sum(states.count == 0) == 56
    assert_reference_gap(points[66], 3.613992616e-03)
