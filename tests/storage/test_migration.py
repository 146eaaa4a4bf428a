"""What a migration keeps, judged by what the fixtures hold, and that what it claims is true."""

import dataclasses
import pickle

import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from checkpoints import catalogue, further_results
from checkpoints.opening import (
    FORMAT_1,
    FORMAT_2,
    OPTIMISERS,
    PUBLIC_FIELDS,
    as_written,
    assert_holds,
    assert_identical,
    opened,
    template,
)
from support import assert_trees_close

import graal_jax as gj
from graal_jax.base import tree
from graal_jax.methods.shared.states import method_states

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:Sharding info not provided"),
]

ITEMS = sorted(path.name for path in FORMAT_2.iterdir() if path.is_dir())
RESULTS = [item for item in ITEMS if item.startswith("result")]
WITH_A_METRIC = [
    item
    for item in ITEMS
    if not any(word in item for word in ("no-memory", "accelerated", "ac-fgm", "path", "member"))
]
# How release d66f53c began its message, unless the evaluations had run out.
MESSAGES = {
    "result-default-finished": "The tolerance was met.",
    "result-wrong-gradient": "The returned gradient disagrees with the values",
    "result-no-minimiser": "There seems to be no minimiser",
}
LASSO = {"prox": catalogue.LASSO}

train = jax.jit(catalogue.train, static_argnums=0)


def gap_and_radius(value, options):
    solution = jax.tree.map(np.float32, catalogue.solution(options))
    least = catalogue.loss(solution) + (catalogue.LASSO.penalty(solution) if options else 0)
    return value - least, tree.norm(tree.sub(solution, catalogue.START))


def assert_solved(result, options):
    assert result.converged
    assert_trees_close(result.params, catalogue.solution(options), atol=1e-3)


def reopened(written, like, tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "edited", written)
    return gj.load(tmp_path / "edited", template(like))


@pytest.mark.parametrize("item", RESULTS)
def test_a_result_keeps_its_fields_its_message_and_its_bound(item):
    result, written = opened(FORMAT_2, item), as_written(FORMAT_2 / item)
    for field in PUBLIC_FIELDS:
        assert_holds(getattr(result, field), written[field])
    assert result.message.startswith(MESSAGES.get(item, "The evaluations ran out"))
    assert "can fall by another" not in result.message
    old = written["monitor"]
    closing = np.maximum(written["value"] - old["best"]["value"], 0)
    by_convexity = 5 * old["gap"]["slope"] + old["gap"]["offset"] + closing
    if item == "result-accelerated":
        by_convexity = np.minimum(by_convexity, gj.theory.certificate(result.state, 5.0))
    rounding = old["levels"]["noise"] + 4 * np.finfo(np.float32).eps * abs(written["value"])
    expected = np.maximum(by_convexity, rounding)
    np.testing.assert_allclose(gj.theory.gap_bound(result, 5.0), expected, rtol=1e-2)


@pytest.mark.parametrize("item", WITH_A_METRIC)
def test_a_state_keeps_what_is_public_of_it_and_its_metric(item):
    holder, old = opened(FORMAT_2, item), as_written(FORMAT_2 / item)["state"]
    holder = vars(holder) if isinstance(holder, gj.Result) else holder
    (state,) = method_states(holder["state"])
    old = old[1] if "chain" in item else old
    fast, no = old.get("fast", old), np.zeros(state.stepsize.shape, np.int32)
    schedule = old.get("schedule", {"evals": no, "run_end": no, "takeovers": no})
    guarding = schedule["evals"] < schedule["run_end"]
    assert guarding.any() == (item == "result-taken-over")
    assert_identical(
        state.stepsize, (old["stretch"]["run"] if guarding.any() else fast)["stepsize"]
    )
    assert_identical((state.guarding, state.takeovers), (guarding, schedule["takeovers"]))
    assert_identical(gj.eval_params(holder["state"], holder["params"]), fast["base"]["point"])
    assert state.memory == fast["metric"]["coupling"].shape[-1]
    assert (state.guard is None) == (fast is old)
    assert_holds(state.metric._replace(scaling=None), fast["metric"])


@pytest.mark.parametrize("item", ["result-default", "result-sweep", "state-guarded-chain"])
def test_a_migrated_guard_certifies_nothing_before_it_has_seen_an_evaluation(item):
    holder = opened(FORMAT_2, item)
    state = holder.state if isinstance(holder, gj.Result) else holder["state"]
    assert np.all(gj.theory.certificate(state, 5.0) == np.inf)


@pytest.mark.parametrize("guarding", [False, True])
@pytest.mark.parametrize("options", [{}, LASSO], ids=["smooth", "lasso"])
def test_the_cut_and_the_bound_stay_true_as_a_result_goes_on(options, guarding, tmp_path):
    item = "result-default-prox" if options else "result-default"
    written = as_written(FORMAT_2 / item)
    written["state"]["schedule"]["run_end"] += 100 * guarding
    result = reopened(written, item, tmp_path)
    assert result.state.guarding == guarding
    solution = jax.tree.map(np.float32, catalogue.solution(options))
    for step in range(12):
        result = gj.minimize(catalogue.loss, result, max_evals=1, **options)
        gap, radius = gap_and_radius(result.value, options)
        assert gap <= gj.theory.gap_bound(result, radius) < np.inf
        guard, (gap, _) = result.state.guard, gap_and_radius(result.state.best.loss, options)
        cut = guard.cut.height + tree.dot(guard.cut.slope, tree.sub(solution, guard.origin))
        assert cut <= -gap + 1e-5
        assert cut > -10 or (guarding and step == 0)  # a safe step takes two evaluations
    assert_identical(result.monitor.origin, catalogue.START)
    assert_solved(gj.minimize(catalogue.loss, result, **options), options)


@pytest.mark.parametrize("release", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)
def test_a_bad_trial_point_does_not_cost_a_result_its_answer(release):
    result = opened(release, "result-default")
    far = dataclasses.replace(result, next_params=jax.tree.map(lambda x: x + 20, result.params))
    after = gj.minimize(catalogue.loss, far, max_evals=1)
    assert_identical((after.params, after.value), (result.params, result.value))


@pytest.mark.parametrize(
    ("release", "factory"),
    [(FORMAT_2, gj.guarded_lbfgs), (FORMAT_1, gj.fast_graal)],
    ids=["2", "1"],
)
def test_a_result_of_the_default_resumes_with_its_method_named(release, factory):
    result = opened(release, "result-default")
    assert_solved(gj.minimize(catalogue.loss, result, method=factory(memory=20)), {})


@pytest.mark.parametrize("method", [gj.fast_graal(memory=20), gj.guarded_lbfgs(memory=4)])
def test_another_method_or_memory_is_refused_and_not_overridden(method):
    result = opened(FORMAT_2, "result-default")
    with pytest.raises(ValueError, match=r"same `method` \(or none"):
        jax.eval_shape(lambda: gj.minimize(catalogue.loss, result, method=method))


@pytest.mark.parametrize(
    ("name", "resume", "options"),
    [
        ("returned", further_results.returned, {}),
        ("guarded-chain", further_results.guarded_chain, {}),
        ("run-prox", further_results.run_with_prox, LASSO),
    ],
)
def test_a_further_result_resumes_with_the_call_that_made_it(name, resume, options):
    assert_solved(resume(opened(FORMAT_2, f"result-{name}"), 100), options)


@pytest.mark.parametrize("item", ["result-member", "result-path", "result-sweep"])
def test_a_member_of_a_path_or_a_sweep_resumes(item):
    member, options = opened(FORMAT_2, item), {} if "sweep" in item else LASSO
    member = jax.tree.map(lambda leaf: leaf[0], member) if member.status.ndim else member
    finished = gj.minimize(catalogue.loss, member, **options)
    assert_solved(finished, options)
    gap, radius = gap_and_radius(finished.value, options)
    assert finished.num_evals > member.num_evals
    assert gap <= gj.theory.gap_bound(finished, radius)


def test_a_result_in_the_middle_of_a_takeover_resumes():
    result = opened(FORMAT_2, "result-taken-over")
    finished = further_results.taken_over(result, 20_000)
    line = np.linspace(30, 0, further_results.LINKS + 2, dtype=np.float32)[1:-1]
    np.testing.assert_allclose(finished.value, further_results.hinged(line), rtol=1e-3)
    assert finished.state.takeovers >= result.state.takeovers == 1


def test_a_result_with_no_minimiser_still_says_so_when_it_is_resumed():
    result = opened(FORMAT_2, "result-no-minimiser")
    assert "no minimiser" in gj.minimize(lambda x: jax.numpy.exp(-x).sum(), result).message


@pytest.mark.parametrize("name", ["guarded", "guarded-chain"])
def test_training_goes_on_from_a_guarded_state_to_the_solution(name):
    end = train(OPTIMISERS[name], 100, opened(FORMAT_2, f"state-{name}"))
    answer = gj.eval_params(end["state"], end["params"])
    assert_trees_close(answer, catalogue.solution({}), atol=1e-3)


def test_the_first_value_that_a_state_of_format_1_sees_is_not_taken_for_noise():
    checkpoint = opened(FORMAT_1, "state-memory")
    near = jax.tree.map(lambda leaf: leaf * 1.0001, checkpoint["state"].output())
    assert train("memory", 1, checkpoint | {"params": near})["state"].best.noise == 0


def test_a_penalty_that_a_state_did_not_keep_is_not_taken_for_noise(tmp_path):
    old = as_written(FORMAT_2 / "result-default-prox")
    written = {"params": old["next_params"], "state": old["state"]}
    state = reopened(written, "state-guarded", tmp_path)["state"]
    near = jax.tree.map(lambda leaf: leaf * 1.0001, state.output())
    value, gradient = jax.value_and_grad(catalogue.loss)(near)
    update = jax.jit(gj.guarded_lbfgs().update)
    assert update(gradient, state, near, value=value, **LASSO)[1].best.noise == 0


@pytest.mark.parametrize("name", ["no-memory", "chain"])
def test_a_gradient_that_format_1_did_not_store_is_measured_on_resuming(name):
    result, options = opened(FORMAT_1, f"result-{name}"), catalogue.RESULTS[name][1]
    far = dataclasses.replace(result, next_params=jax.tree.map(lambda x: x + 20, result.params))
    after = gj.minimize(catalogue.loss, far, max_evals=1, **options)
    assert_identical(after.params, result.params)
    assert_trees_close(
        after.monitor.best.gradient, jax.grad(catalogue.loss)(result.params), rtol=1e-5
    )


@pytest.mark.parametrize("release", [FORMAT_1, FORMAT_2], ids=lambda folder: folder.name)
def test_a_result_whose_driver_had_another_best_point_reports_the_methods(release, tmp_path):
    written = as_written(release / "result-default")
    written["monitor"]["best"]["params"]["b"] += 1e-3
    written["monitor"]["best"]["value"] -= 1e-2
    result = reopened(written, "result-default", tmp_path)
    far = dataclasses.replace(result, next_params=jax.tree.map(lambda x: x + 20, result.params))
    after = gj.minimize(catalogue.loss, far, max_evals=1)
    assert_identical(after.params, result.state.output())
    np.testing.assert_allclose(after.value, catalogue.loss(after.params), rtol=1e-6)
    assert_solved(gj.minimize(catalogue.loss, after), {})


@pytest.mark.parametrize("level", [0, 1], ids=["leading", "fallen-back"])
def test_format_1_kept_no_start_so_it_never_has_a_bound(level, tmp_path):
    written = as_written(FORMAT_1 / "result-default")
    written["state"]["safeguard"]["level"] += level
    result = reopened(written, "result-default", tmp_path)
    finished = gj.minimize(catalogue.loss, result)
    assert_solved(finished, {})
    assert gj.theory.gap_bound(result, 5.0) == gj.theory.gap_bound(finished, 5.0) == np.inf


@pytest.mark.parametrize("item", ["result-default", "result-no-memory", "result-path"])
def test_flax_migrates_a_result(item):
    encoded = flax.serialization.to_bytes(as_written(FORMAT_2 / item))
    assert_identical(flax.serialization.from_bytes(template(item), encoded), opened(FORMAT_2, item))


def test_flax_refuses_a_result_of_a_newer_format():
    result = opened(FORMAT_2, "result-default")
    newer = result.monitor._replace(version=result.monitor.version + 1)
    encoded = flax.serialization.to_bytes(dataclasses.replace(result, monitor=newer))
    with pytest.raises(ValueError, match="upgrade"):
        flax.serialization.from_bytes(result, encoded)


@pytest.mark.parametrize("item", ["result-path", "result-sweep", "state-guarded-chain"])
def test_what_was_migrated_is_stored_again_unchanged(item, tmp_path):
    holder = opened(FORMAT_2, item)
    gj.save(tmp_path / "again", holder)
    assert_identical(gj.load(tmp_path / "again", template(item)), holder)
    assert_identical(pickle.loads(pickle.dumps(holder)), holder)
