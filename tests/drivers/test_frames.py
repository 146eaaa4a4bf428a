"""Results as pandas tables."""

import dataclasses
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import graal_jax as gj

STEPSIZES, SHIFTS = [1e-3, 0.1, 1.5], np.array([0.0, 3.0])
TRACE = ["evaluation", "value", "grad_norm", "stepsize"]


def parabola(x, shift):
    """Gradient descent from 1 has the iterates (1 - 2 stepsize)^k."""
    return x**2 + shift


@pytest.fixture
def swept(float32):
    options = {"initial_stepsizes": STEPSIZES, "num_evals": 6, "method": optax.sgd}
    return gj.sweep(parabola, 1.0, args=(SHIFTS,), instance_axes=0, **options)


def test_a_sweep_has_a_row_for_each_member_and_evaluation(swept):
    frame = swept.to_frame()
    assert list(frame) == ["instance", "initial_stepsize", *TRACE]
    expected = pd.MultiIndex.from_product([[0, 1], STEPSIZES, range(1, 7)])
    assert list(frame.set_index(list(frame)[:3]).index) == list(expected)
    x = (1 - 2 * frame.initial_stepsize) ** (frame.evaluation - 1)
    np.testing.assert_allclose(frame.value, x**2 + SHIFTS[frame.instance], rtol=1e-5)
    np.testing.assert_allclose(frame.grad_norm, 2 * abs(x), rtol=1e-5)
    np.testing.assert_allclose(frame.stepsize, frame.initial_stepsize, rtol=1e-4)


def test_a_part_of_a_sweep_keeps_its_stepsizes(swept):
    assert list(swept[1].to_frame()) == ["initial_stepsize", *TRACE]
    for part in swept[:1], swept[:0], swept[:, :1], swept[:, :0]:
        assert list(part.to_frame()) == list(swept.to_frame())
    assert set(swept[1, 1:].to_frame().initial_stepsize) == {0.1, 1.5}
    assert set(swept[0, 2].to_frame().initial_stepsize) == {1.5}
    one_stepsize = swept[:, 1].to_frame()
    assert (set(one_stepsize.instance), set(one_stepsize.initial_stepsize)) == ({0, 1}, {0.1})


def test_a_stored_sweep_gives_the_same_table(swept, tmp_path):
    gj.save(tmp_path / "sweep", swept)
    unaware = dataclasses.replace(swept, monitor=swept.monitor._replace(initial_stepsize=None))
    loaded = [gj.load(tmp_path / "sweep", like=like) for like in (swept, unaware)]
    for stored in (*loaded, pickle.loads(pickle.dumps(swept))):
        pd.testing.assert_frame_equal(stored.to_frame(), swept.to_frame())
    assert list(unaware.to_frame()) == ["instance_0", "instance_1", *TRACE]


@pytest.mark.long
def test_a_resumed_member_counts_on_and_its_records_are_columns(swept):
    def record(params, _):
        return {"x": params, "pair": jnp.ones(2)}

    options = {"args": 0.0, "method": optax.sgd(0.1), "num_evals": 3, "record": record}
    frame = gj.run(parabola, swept[0, 1], **options).to_frame()
    assert list(frame) == [*TRACE, "record_x"]
    assert list(frame.evaluation) == [7, 8, 9]
    np.testing.assert_allclose(frame.record_x, 0.8 ** (frame.evaluation - 1), rtol=1e-5)


@pytest.mark.long
def test_a_run_that_meets_its_tol_early_still_counts_every_evaluation():
    frame = gj.run(parabola, 1.0, args=0.0, method=gj.gd(0.4), num_evals=9, tol=0.1).to_frame()
    assert list(frame.evaluation) == list(range(1, 10))


@pytest.mark.long
def test_paths_have_a_row_for_each_instance_and_strength(float32):
    def path(centre):
        return gj.path(lambda x: (x - centre) ** 2 / 2, 0.0, [0.1, 2.0, 0.7], prox=gj.prox.l1)

    frame = jax.vmap(path)(np.array([3.0, np.nan])).to_frame()
    assert list(frame)[:3] == ["instance", "strength", "value"]
    assert list(frame.converged) == [True] * 3 + [False] * 3
    assert list(frame.strength) == [0.1, 2.0, 0.7] * 2
    assert list(frame.status) == [gj.Status.CONVERGED] * 3 + [gj.Status.NON_FINITE] * 3
    first = frame[frame.instance == 0]
    np.testing.assert_allclose(first.value, 3 * first.strength - first.strength**2 / 2, rtol=1e-5)


def test_a_comparison_has_a_row_for_each_method_and_evaluation():
    methods = {"slow": gj.gd(0.25), "exact": gj.gd(0.5)}
    compared = gj.compare(parabola, 1.0, args=3.0, methods=methods, num_evals=2, optimal_value=3)
    frame = compared.to_frame()
    assert list(frame) == ["method", "evaluation", "value", "gap"]
    gaps = frame.pivot(index="evaluation", columns="method", values="gap")
    assert gaps.to_dict("list") == {"exact": [1, 0, 0], "slow": [1, 0.25, 0.0625]}
    np.testing.assert_array_equal(frame.value, frame.gap + 3)


def test_without_pandas_or_under_jit_the_error_says_what_to_do(swept, monkeypatch):
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(lambda result: result.to_frame(), swept)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        swept.to_frame()
