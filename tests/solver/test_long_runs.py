"""Resuming a solve, in this process and from disk, and the progress bar."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from checkpoints import stored
from support import assert_trees_equal

import graal_jax as gj
from benchmarks import data, losses

CANCER = *data.cancer(), 1e-4


def fit(driver, start=None, **options):
    return driver(losses.logistic, np.zeros(31) if start is None else start, args=CANCER, **options)


def without_trace(result):
    return dataclasses.replace(result, trace=None)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{}, {"method": gj.accelerated_graal()}, {"method": gj.fast_graal(), "prox": gj.prox.l1(1e-3)}],
    ids=["default", "accelerated", "prox"],
)
def test_ten_runs_of_100_equal_one_of_1000(options, optimised):
    whole, part, values = fit(gj.run, num_evals=1000, **options), None, []
    for _ in range(10):
        part = fit(gj.run, part, num_evals=100, **options)
        values.append(part.trace.value)
    np.testing.assert_array_equal(np.concatenate(values), whole.trace.value)
    assert_trees_equal(without_trace(part), without_trace(whole))


@pytest.mark.long
@pytest.mark.parametrize("prox", [None, gj.prox.l1(1e-3)], ids=["smooth", "prox"])
def test_minimize_in_instalments_equals_one_call(prox, optimised):
    part = fit(gj.minimize, max_evals=7, prox=prox)
    while part.status == gj.Status.OUT_OF_EVALS:
        part = fit(gj.minimize, part, max_evals=7, prox=prox)
    assert part.converged
    assert_trees_equal(part, fit(gj.minimize, prox=prox))


@pytest.mark.long
def test_a_resumed_solve_is_held_to_its_new_tolerance():
    options = {"method": gj.fast_graal()}
    loose = fit(gj.minimize, tol=1e-2, **options)
    assert loose.converged
    assert not fit(gj.run, loose, num_evals=2, tol=1e-9, **options).converged
    for tol in (1e-9, None):
        tight = fit(gj.minimize, loose, tol=tol, **options)
        assert tight.converged
        assert tight.grad_norm <= 1e-8


@pytest.mark.long
def test_resuming_with_another_method_or_a_whole_batch_is_refused():
    result = fit(gj.minimize, method=optax.sgd(0.1), max_evals=2)
    with pytest.raises(ValueError, match=r"same `method`.*result\.params"):
        fit(gj.minimize, result)
    with pytest.raises(ValueError, match="batch of results"):
        fit(gj.minimize, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result))


@pytest.mark.long
def test_a_result_saved_by_another_process_resumes_bit_for_bit(tmp_path, float32):
    subprocess.run([sys.executable, stored.__file__, tmp_path / "saved"], check=True, timeout=300)
    resumed = gj.run(stored.loss, stored.restore(tmp_path / "saved"), num_evals=6, **stored.OPTIONS)
    whole = gj.run(stored.loss, stored.START, num_evals=12, **stored.OPTIONS)
    assert_trees_equal(without_trace(resumed), without_trace(whole))


@pytest.mark.long
def test_the_progress_bar_shows_under_jit_every_time_and_changes_nothing(capsys):
    def solve(driver, **options):
        return jax.jit(lambda x0: fit(driver, x0, method=optax.sgd(0.1), **options))

    shown = solve(gj.run, num_evals=45, progress=True)
    for _ in range(2):
        result = shown(np.zeros(31))
        jax.effects_barrier()
        assert "45/45" in capsys.readouterr().err
    np.testing.assert_allclose(result.params, solve(gj.run, num_evals=45)(np.zeros(31)).params)
    jax.vmap(solve(gj.minimize, max_evals=25, progress=True))(np.zeros((2, 31)))
    jax.effects_barrier()
    assert "25/25" in capsys.readouterr().err


def test_without_the_bar_the_program_never_calls_the_host():
    def calls_host(**options):
        return "callback" in str(jax.make_jaxpr(lambda: fit(gj.minimize, **options))())

    assert calls_host(progress=True)
    assert not calls_host()


def test_a_missing_tqdm_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[progress\]"'):
        gj.minimize(lambda x: x**2, 1.0, progress=True)
