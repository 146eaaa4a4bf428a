"""Trees and paths that Orbax alone would spoil or refuse, and checkpoints that are damaged."""

import shutil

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


@pytest.mark.parametrize("name", ["fit[0.1]", "[2026] thesis/solve", "a*b?", "50% #1 é"])
def test_a_path_with_special_characters_loads(name, tmp_path):
    tree = {"w": jnp.arange(3.0)}
    gj.save(tmp_path / name, tree)
    assert_trees_equal(gj.load(tmp_path / name, tree), tree)


@pytest.mark.parametrize(
    ("name", "other_key"), [("back\\slash", "b"), ("x.orbax-checkpoint-tmp", "b"), ("plain", "a/")]
)
def test_a_save_loads_or_raises_and_leaves_nothing(name, other_key, tmp_path):
    tree = {"a": np.ones(2), other_key: np.zeros(2)}
    try:
        gj.save(tmp_path / name, tree)
    except ValueError:
        assert not (tmp_path / name).exists()
    else:
        assert_trees_equal(gj.load(tmp_path / name, tree), tree)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [flipped, lambda content: content[:50]], ids=["flipped", "cut"])
def test_damage_to_any_file_is_named_or_harmless(damage, tmp_path):
    tree = {"w": jnp.arange(3.0), "large": np.random.default_rng(0).normal(size=2000)}
    gj.save(tmp_path / "whole", tree)
    files = [path for path in (tmp_path / "whole").rglob("*") if path.is_file()]
    messages = []
    for number, file in enumerate(files):
        copy = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        (copy / file.relative_to(tmp_path / "whole")).write_bytes(damage(file.read_bytes()))
        try:
            assert_trees_equal(gj.load(copy, tree), tree)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) >= 3
    assert all("is damaged" in message or "does not fit" in message for message in messages)


def test_python_numbers_and_keys_come_back_through_eval_shape(tmp_path):
    keys = {"key": jax.random.key(7), "other_key": jax.random.key(1, impl="rbg")}
    numbers = {"accuracy": 0.73, "epoch": 3, "done": True}
    gj.save(tmp_path / "saved", numbers | keys)
    with jax.enable_x64(False):
        loaded = gj.load(tmp_path / "saved", jax.eval_shape(lambda: numbers | keys))
        with_an_integer = jax.eval_shape(lambda: numbers | keys | {"accuracy": 0})
        assert gj.load(tmp_path / "saved", with_an_integer)["accuracy"] == 0.73
    assert {name: np.asarray(loaded[name]).item() for name in numbers} == numbers
    assert all(loaded[name] == key for name, key in keys.items())


@pytest.mark.parametrize(
    ("number", "dtype"), [(0.73, "int32"), (0.73, "float32"), (3, "bool"), (2**40, "int32")]
)
def test_a_python_number_is_not_cast_to_fit_an_array(number, dtype, tmp_path):
    gj.save(tmp_path / "saved", {"number": number})
    with pytest.raises(ValueError, match=f"`number` is .* in the checkpoint but {dtype}"):
        gj.load(tmp_path / "saved", {"number": jax.ShapeDtypeStruct((), dtype)})


def test_float64_is_not_narrowed_for_a_template_that_jax_cannot_make(tmp_path, float32):
    gj.save(tmp_path / "saved", [np.full(2, 0.1)])
    with pytest.raises(ValueError, match="jax_enable_x64"):
        gj.load(tmp_path / "saved", [jax.ShapeDtypeStruct((2,), np.float64)])


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        ({"y": np.ma.masked_equal([1, 2], 2)}, "`y` is a MaskedArray"),
        ({"name": "fit"}, "`name` is a str"),
        (np.ones(2), "takes a tree"),
    ],
)
def test_what_a_checkpoint_cannot_hold_is_refused(item, cause, tmp_path):
    with pytest.raises(TypeError, match=cause):
        gj.save(tmp_path / "saved", item)
