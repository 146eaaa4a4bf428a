"""What any release stored opens and goes on to the answer, and what cannot open says why."""

import copy
import dataclasses
import io
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from checkpoints import catalogue, every_method, stored
from checkpoints.opening import (
    FIXTURES,
    FORMAT_1,
    FORMAT_2,
    PUBLIC_FIELDS,
    as_written,
    assert_holds,
    assert_identical,
    opened,
    template,
    trained,
)
from support import assert_trees_close, assert_trees_equal

import graal_jax as gj
from graal_jax.base.formats import FORMAT_VERSION

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:Sharding info not provided"),
]

RELEASES = [FORMAT_1, FIXTURES / "format-2", FORMAT_2]

train = jax.jit(catalogue.train, static_argnums=0)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def small_state():
    return gj.fast_graal(memory=2).init(jnp.arange(3.0))


@pytest.mark.long
@pytest.mark.parametrize("name", [*catalogue.RESULTS, "batch"])
def test_a_stored_result_keeps_its_public_fields(release, name):
    result, written = opened(release, f"result-{name}"), as_written(release / f"result-{name}")
    for field in PUBLIC_FIELDS:
        assert_holds(getattr(result, field), written[field])
    assert np.all(result.monitor.version == FORMAT_VERSION)
    assert_identical(result.monitor.termination.evals, written["monitor"]["watch"]["evals"])


@pytest.mark.long
@pytest.mark.parametrize("name", catalogue.RESULTS)
def test_a_stored_result_resumes_to_the_solution(release, name):
    result = opened(release, f"result-{name}")
    finished = catalogue.solve(name, result, finish=True)
    assert finished.converged
    assert finished.num_evals > result.num_evals
    assert_trees_close(finished.params, catalogue.solution(catalogue.RESULTS[name][1]), atol=1e-3)


def test_each_member_of_a_stored_batch_resumes_to_the_solution(release):
    batch = opened(release, "result-batch")
    for index in range(2):
        member = dataclasses.replace(jax.tree.map(lambda x, i=index: x[i], batch), trace=None)
        finished = catalogue.solve("default", member, finish=True)
        assert finished.converged
        assert_trees_close(finished.params, catalogue.solution({}), atol=1e-3)


@pytest.mark.long
def test_the_pickled_state_of_every_method_goes_on_to_the_solution(release):
    kept = pickle.loads((release / "every-method.pickle").read_bytes())
    for name, checkpoint in kept["states"].items():
        params, state = trained(name, checkpoint)
        assert_trees_close(gj.eval_params(state, params), every_method.SOLUTION, atol=0.02)


def test_pickled_proxes_and_smoothness_open(release):
    kept = pickle.loads((release / "every-method.pickle").read_bytes())
    images = [prox(np.array([3.0, -4.0])) for prox in kept["proxes"]]
    np.testing.assert_allclose(images, [[2.5, -3.5], [1, 0], [0.6, -0.8]], rtol=1e-6)
    assert repr(kept["smoothness"]) == repr(gj.Smoothness(4.0, 0.1))


@pytest.mark.long
@pytest.mark.parametrize("name", catalogue.OPTIMISERS)
def test_training_goes_on_from_a_stored_state_to_the_solution(release, name):
    checkpoint = opened(release, f"state-{name}")
    assert_holds(checkpoint["params"], as_written(release / f"state-{name}")["params"])
    end = train(name, 1500, checkpoint)
    answer = gj.eval_params(end["state"], end["params"])
    assert_trees_close(answer, catalogue.solution({}), atol=1e-3)


@pytest.mark.parametrize("item", ["state-accelerated", "state-ac-fgm", "result-accelerated"])
def test_the_states_of_unchanged_methods_are_kept_bit_for_bit(release, item):
    holder = opened(release, item)
    state = holder.state if isinstance(holder, gj.Result) else holder["state"]
    state = state._asdict() | {"fallback": None}  # which those formats lack
    assert_holds(state, as_written(release / item)["state"])


@pytest.mark.long
@pytest.mark.parametrize("name", ["accelerated", "ac-fgm", "no-memory"])
def test_unchanged_steps_go_on_with_the_same_iterates(release, name):
    resumed = train(name, 7, opened(release, f"state-{name}"))
    assert_trees_close(resumed["params"], train(name, 14)["params"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("no-memory", lambda state: state["momentum"]["average"]),
        ("memory", lambda state: state["quasi_newton"]["base"]),
        ("chain", lambda state: state[1]["quasi_newton"]["base"]),
    ],
)
def test_a_migrated_state_keeps_its_answer(name, answer):
    checkpoint, written = opened(FORMAT_1, f"state-{name}"), as_written(FORMAT_1 / f"state-{name}")
    kept = gj.eval_params(checkpoint["state"], checkpoint["params"])
    assert_identical(kept, answer(written["state"]))


def test_a_bad_trial_point_does_not_cost_a_migrated_state_its_answer():
    checkpoint = opened(FORMAT_1, "state-memory")
    far = jax.tree.map(lambda leaf: leaf + 20, checkpoint["params"])
    after = train("memory", 1, checkpoint | {"params": far})
    assert_identical(gj.eval_params(after["state"], far), gj.eval_params(checkpoint["state"], far))


def test_a_state_that_had_fallen_back_to_momentum_starts_afresh_from_its_answer(tmp_path):
    written = as_written(FORMAT_1 / "state-memory")
    written["state"]["safeguard"]["level"] += 1
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "fallen", written)
    checkpoint = gj.load(tmp_path / "fallen", template("state-memory"))
    fresh = catalogue.OPTIMISERS["memory"].init(written["state"]["momentum"]["average"])
    assert_identical(checkpoint["state"], fresh)


@pytest.mark.parametrize("name", ["no-memory", "chain"])
def test_a_slope_that_format_1_did_not_store_is_unknown_rather_than_zero(name):
    slope = opened(FORMAT_1, f"result-{name}").monitor.best.gradient
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(slope))


def test_a_result_with_no_memory_opens_with_the_default_template_and_needs_no_method(tmp_path):
    result = gj.load(FORMAT_1 / "result-no-memory", template("result-default"))
    assert_identical(result, opened(FORMAT_1, "result-no-memory"))
    finished = catalogue.solve("default", result, finish=True)
    assert finished.converged
    assert finished.state.memory == 0
    gj.save(tmp_path / "again", finished)
    assert_identical(gj.load(tmp_path / "again", template("result-default")), finished)


@pytest.mark.long
def test_a_result_of_format_1_opens_and_resumes():
    shapes = jax.eval_shape(stored.first_part)
    like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    result = gj.load(FIXTURES / "format-1", like)
    assert (result.num_evals, result.trace.value.shape) == (6, (6,))
    finished = gj.minimize(stored.loss, result, **stored.OPTIONS)
    assert finished.converged
    assert_trees_close(finished.params, stored.SOLUTION, atol=1e-4)


@pytest.mark.long
def test_an_old_pickle_opens_in_a_process_that_has_imported_nothing(release):
    program = """
import pickle, sys
result = pickle.loads(open(sys.argv[1], "rb").read())
assert result.num_evals == 6 and result.state.memory == 20
assert "orbax.checkpoint" not in sys.modules
"""
    command = [sys.executable, "-c", program, release / "result-default.pickle"]
    subprocess.run(command, check=True, timeout=300)


def test_a_saved_result_comes_back_whole_whatever_kind_of_template(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = catalogue.solve("default")
    gj.save("saved", result)
    by_run = jax.eval_shape(lambda: gj.run(catalogue.loss, catalogue.START, num_evals=2))
    for like in (result, template("result-default"), jax.device_get(result), by_run):
        assert_identical(gj.load("saved", like), result)


@pytest.mark.long
def test_a_stored_trace_is_kept_though_the_template_has_none():
    solve_all = jax.vmap(lambda start: catalogue.solve("default", start))
    like = jax.eval_shape(solve_all, catalogue.batch_of_starts())
    assert_identical(gj.load(FORMAT_1 / "result-batch", like), opened(FORMAT_1, "result-batch"))


def test_a_tree_with_states_numbers_and_keys_comes_back_whole(tmp_path):
    params = {"w": jnp.ones(2, jnp.bfloat16), "z": (jnp.ones(2, jnp.complex64),)}
    opt = optax.masked(gj.fast_graal(memory=2), {"w": True, "z": False})
    item = {"params": params, "state": opt.init(params), "epoch": 3, "losses": np.ones(2)}
    gj.save(tmp_path / "saved", item | {"key": jax.random.key(5)})
    loaded = gj.load(tmp_path / "saved", item | {"key": jax.random.key(0), "epoch": 0})
    assert loaded.pop("key") == jax.random.key(5)
    assert type(loaded["epoch"]) is int
    assert_identical(loaded, item)


@pytest.mark.long
def test_loading_follows_the_shardings_of_the_template(tmp_path):
    program = """
import sys, jax, numpy as np, graal_jax as gj
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))
split = jax.NamedSharding(mesh, jax.P("x"))
init, x = gj.fast_graal().init, jax.device_put(np.arange(4, dtype=np.float32), split)
state = init(x)
gj.save(sys.argv[1], state)
assert gj.load(sys.argv[1], state).output().sharding == split
with jax.set_mesh(mesh):
    assert gj.load(sys.argv[1], jax.eval_shape(init, x)).output().sharding == split
free = gj.load(sys.argv[1], init(np.zeros(4, np.float32))).output()
assert not free.committed and free.tolist() == [0, 1, 2, 3]
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "saved"], check=True, timeout=300)


def test_results_states_and_templates_can_be_pickled_and_copied():
    for item in (catalogue.solve("default"), small_state(), template("result-default")):
        for twin in (pickle.loads(pickle.dumps(item)), copy.copy(item), copy.deepcopy(item)):
            assert_trees_equal(twin, item)


def test_a_result_of_a_newer_format_says_to_upgrade(tmp_path):
    result = catalogue.solve("default")
    monitor = result.monitor._replace(version=result.monitor.version + 1)
    newer = dataclasses.replace(result, monitor=monitor)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "newer", newer)
    with pytest.raises(ValueError, match=rf"format {FORMAT_VERSION + 1}.*upgrade"):
        gj.load(tmp_path / "newer", result)
    # The version must be met before a tag that this release lacks.
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickle.dumps(newer).replace(b"lbfgs", b"later"))


def test_a_pickle_first_names_what_release_d66f53c_needs_to_refuse_it():
    names = []

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.append(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(small_state()))).load()
    assert names[:2] == [
        "graal_jax.storage.stamps.rebuilt",
        "graal_jax.storage.versions.require_known",
    ]


@pytest.mark.parametrize("name", catalogue.OPTIMISERS)
def test_a_state_of_a_newer_format_says_to_upgrade(name, tmp_path, monkeypatch):
    state = catalogue.OPTIMISERS[name].init(catalogue.START)
    for module in ("checkpoints", "stamps"):
        monkeypatch.setattr(f"graal_jax.storage.{module}.FORMAT_VERSION", FORMAT_VERSION + 1)
    gj.save(tmp_path / "newer", state)
    with pytest.raises(ValueError, match="upgrade"):
        gj.load(tmp_path / "newer", state)
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickle.dumps(state))


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        ("result-default-prox", r"`monitor\.reading\.stepsize` is absent in the checkpoint"),
        ("result-batch", r"`params\.b` is float32\[\] in the checkpoint but float32\[2\] in"),
        ("result-accelerated", r"`state\."),
        ("state-memory", "in the checkpoint but"),
    ],
)
def test_a_template_that_does_not_fit_is_refused(like, cause):
    with pytest.raises(ValueError, match=rf"does not fit.*{cause}.*jax\.eval_shape"):
        gj.load(FORMAT_1 / "result-default", template(like))


def test_loading_never_drops_a_leaf_or_changes_a_dtype(tmp_path):
    gj.save(tmp_path / "saved", {"a": np.ones(2), "b": np.ones(2)})
    with pytest.raises(ValueError, match=r"`b` is float64\[2\] in the checkpoint but absent"):
        gj.load(tmp_path / "saved", {"a": np.ones(2)})
    with pytest.raises(ValueError, match=r"float64\[2\].*float32\[2\].*jax_enable_x64"):
        gj.load(tmp_path / "saved", {"a": jnp.ones(2), "b": jnp.ones(2)})


def test_a_wrong_path_names_the_cause(tmp_path):
    state = small_state()
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        gj.load(tmp_path / "missing", state)
    for path in (tmp_path, FORMAT_1 / "state-memory.pickle"):
        with pytest.raises(ValueError, match=r"not a checkpoint.*pickle\.loads"):
            gj.load(path, state)
    with pytest.raises(TypeError, match="path comes first"):
        gj.save(state, tmp_path / "saved")
    with pytest.raises(ValueError, match="is a URL"):
        gj.save(tmp_path.as_uri(), state)


def test_saving_overwrites_nothing(tmp_path):
    state = small_state()
    gj.save(tmp_path / "new" / "saved", state)
    with pytest.raises(FileExistsError, match=r"already exists.*new path"):
        gj.save(tmp_path / "new" / "saved", {"other": np.ones(1)})
    assert_identical(gj.load(tmp_path / "new" / "saved", state), state)


def test_a_missing_orbax_names_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    command = r'pip install "\.\[checkpoint\]".*pip install orbax-checkpoint'
    with pytest.raises(ImportError, match=command):
        gj.save(tmp_path / "saved", small_state())
    with pytest.raises(ImportError, match=command):
        gj.load(FORMAT_1 / "state-memory", small_state())
