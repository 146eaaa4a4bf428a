"""What release f2e86b7 stored opens whole and resumes, also once its modules have moved."""

import functools
import io
import pickle

import jax
import numpy as np
import pytest
from checkpoints import catalogue, every_method, in_one_tree
from checkpoints.opening import FORMAT_3, assert_identical, trained
from support import assert_trees_close, long

import graal_jax as gj
from graal_jax.base.formats import FORMAT_VERSION
from graal_jax.storage import old_paths

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:Sharding info not provided"),
]

STABLE_PATHS = {"storage.stamps.rebuilt", "storage.versions.require_known"}


@functools.cache
def unpickled(name):
    return pickle.loads((FORMAT_3 / f"{name}.pickle").read_bytes())


FACTS = unpickled("facts")


class AfterAMove(pickle.Unpickler):
    """Finds nothing of ours but the stable paths and `known`."""

    def __init__(self, content, known):
        super().__init__(io.BytesIO(content))
        self.known = known

    def find_class(self, module, name):
        path = f"{module}.{name}".removeprefix("graal_jax.")
        if module.startswith("graal_jax") and path not in STABLE_PATHS:
            return self.known[path]
        return super().find_class(module, name)


@pytest.mark.parametrize("name", FACTS["results"])
def test_a_result_says_what_it_said_then(name):
    result = unpickled("results")[name]
    assert_identical(in_one_tree.facts_of_result(result), FACTS["results"][name])
    bound = jax.jit(gj.theory.gap_bound)(result, in_one_tree.RADIUS)
    np.testing.assert_allclose(bound, FACTS["gap_bounds"][name], rtol=1e-3)
    assert np.all(result.monitor.version == FORMAT_VERSION)
    assert result.message


@pytest.mark.long
def test_orbax_gives_the_results_that_pickle_gives():
    like = {name: jax.eval_shape(in_one_tree.RESULTS[name]) for name in FACTS["results"]}
    assert_identical(gj.load(FORMAT_3 / "results", like), unpickled("results"))


def test_orbax_gives_the_states_that_pickle_gives():
    start = every_method.START
    like = {
        name: (start, jax.eval_shape(every_method.case_named(name).build().init, start))
        for name in FACTS["states"]
    }
    loaded = gj.load(FORMAT_3 / "states", like)
    assert_identical(loaded, unpickled("states"))
    facts = {name: in_one_tree.facts_of_state(*pair) for name, pair in loaded.items()}
    assert_identical(facts, FACTS["states"])


@pytest.mark.long
@pytest.mark.parametrize("name", FACTS["states"])
def test_a_state_takes_the_steps_that_it_took_then_and_reaches_the_solution(name):
    checkpoint = unpickled("states")[name]
    params, _ = trained(name, checkpoint, in_one_tree.MORE_STEPS)
    np.testing.assert_allclose(params, FACTS["later_params"][name], rtol=1e-4)
    params, state = trained(name, checkpoint)
    np.testing.assert_allclose(gj.eval_params(state, params), every_method.SOLUTION, atol=0.02)


PLAIN, LASSO = catalogue.solution({}), catalogue.solution({"prox"})
WITHIN_BUDGET = PLAIN | {"w": 1 - (1 / catalogue.SCALES) / np.sum(1 / catalogue.SCALES)}


@pytest.mark.parametrize(
    ("name", "options", "solution"),
    [
        ("finished", {}, PLAIN),
        ("unfinished", {}, PLAIN),
        ("mid_test", {}, PLAIN),
        long("prox", {"prox": catalogue.LASSO}, LASSO),
        long("path", {"prox": catalogue.LASSO}, LASSO),
        long("constrained", {"prox": in_one_tree.BUDGET}, WITHIN_BUDGET),
        long("constrained_finished", {"prox": in_one_tree.BUDGET}, WITHIN_BUDGET),
        long("tol_and_aux", {"tol": 1e-4, "has_aux": True}, PLAIN),
        long("sweep", {"method": gj.accelerated_graal()}, PLAIN),
        long("chain", {"method": in_one_tree.CHAIN}, PLAIN),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_result_resumes_to_the_solution(name, options, solution):
    result = unpickled("results")[name]
    result = result[0] if result.status.ndim else result
    fun = catalogue.loss_and_aux if options.get("has_aux") else catalogue.loss
    finished = gj.minimize(fun, result, **options)
    assert finished.converged
    assert finished.num_evals >= result.num_evals
    assert_trees_close(finished.params, solution, atol=1e-3)


def test_what_users_keep_beside_their_results_opens():
    kept = unpickled("other-objects")
    *proxes, mapped = kept["proxes"]
    x = np.array([3.0, -4.0], np.float32)
    np.testing.assert_allclose([prox(x) for prox in proxes], [[1, 0], [1, 0], [4.2, -1.6]], 1e-5)
    assert mapped.value(x) == 5
    assert repr(kept["smoothness"]) == repr(gj.Smoothness(4.0, 0.1))
    assert kept["status"] is gj.Status.STALLED
    assert kept["comparison"].values["gd"][0] == 8.5
    assert kept["comparison"].results["gd"].num_evals == 3


@pytest.mark.parametrize("name", ["results", "states"])
def test_the_table_of_old_paths_alone_opens_the_pickles(name):
    content = (FORMAT_3 / f"{name}.pickle").read_bytes()
    assert_identical(AfterAMove(content, old_paths.stand_ins()).load(), unpickled(name))


def test_a_new_pickle_names_only_tags():
    states = [case.build().init(every_method.START) for case in every_method.CASES.values()]
    kept = unpickled("results"), states
    assert_identical(AfterAMove(pickle.dumps(kept), {}).load(), kept)
