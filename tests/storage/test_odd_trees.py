"""Trees that Orbax alone would spoil or refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_trees_equal

import graal_jax as gj


@pytest.mark.parametrize(
    "tree",
    [{"a.b": np.ones(2), "a": {"b": np.zeros(2)}}, {"a.0": 1.0, "a": [2.0]}],
    ids=["dict", "list"],
)
def test_keys_that_join_to_one_name_are_refused_before_anything_is_written(tree, tmp_path):
    with pytest.raises(ValueError, match=r"joins keys with dots.*\['a\.[b0]'\].*Rename"):
        gj.save(tmp_path / "tree", tree)
    assert not list(tmp_path.iterdir())


def test_other_keys_with_dots_or_slashes_are_kept(tmp_path):
    tree = {"a.b": np.ones(2), "a": {"c": np.zeros(2)}, "d": np.full(2, 2), "d/0": np.full(2, 3)}
    gj.save(tmp_path / "tree", tree)
    assert_trees_equal(gj.load(tmp_path / "tree", tree), tree)


def test_a_result_with_an_empty_leaf_opens_and_resumes(tmp_path):
    def stage(start):
        def fun(params):
            return jnp.sum(params["w"] ** 2) + params["none"].sum()

        return gj.run(fun, start, num_evals=2, method=optax.sgd(0.1, momentum=0.5), tol=1e-4)

    result = stage({"w": np.ones(2), "none": np.ones((3, 0), np.float32)})
    gj.save(tmp_path / "result", result)
    restored = gj.load(tmp_path / "result", jax.eval_shape(lambda: result))
    assert jax.typeof(restored.params["none"]) == jax.typeof(result.params["none"])
    assert_trees_equal(stage(restored), stage(result))


def test_an_empty_leaf_must_fit_the_template_too(tmp_path):
    gj.save(tmp_path / "tree", [np.ones((0, 2))])
    with pytest.raises(ValueError, match=r"float64\[0, 2\] in the checkpoint"):
        gj.load(tmp_path / "tree", [np.ones(1)])
