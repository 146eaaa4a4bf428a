"""Writes and reads Orbax's folders."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from graal_jax.numerics.tree import Tree
from graal_jax.support.extras import require
from graal_jax.support.formats import FORMAT_VERSION, require_known

_VERSION_KEY = "graal_jax_format"  # an optimiser state has no field for it
_EMPTY_KEY = "graal_jax_empty"  # Orbax refuses an empty array, so its shape is kept here


def write(path: str | os.PathLike[str], item: Tree) -> None:
    folder = _folder(path)
    if folder.exists():
        raise FileExistsError(
            f"{folder} already exists, and `gj.save` overwrites nothing. Choose a new path, or "
            "delete that one first."
        )
    leaves = _by_name(item)
    empty = {name: list(leaf.shape) for name, leaf in leaves.items() if _is_empty(leaf)}
    item = jax.tree.map(lambda leaf: np.zeros(1, leaf.dtype) if _is_empty(leaf) else leaf, item)
    metadata: dict[str, Any] = {_VERSION_KEY: FORMAT_VERSION} | (
        {_EMPTY_KEY: empty} if empty else {}
    )
    with _orbax().StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, item, custom_metadata=metadata)
        checkpointer.wait_until_finished()


def read(path: str | os.PathLike[str]) -> Tree:
    """Nested dicts and lists of NumPy arrays, whichever devices they were saved from."""
    folder = _folder(path)
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist. Pass the path that `gj.save` was given.")
    if not (folder / "_METADATA").is_file():
        raise ValueError(
            f"{folder} is not a checkpoint. Pass the folder that `gj.save` or Orbax wrote, which "
            "holds a file `_METADATA`. A pickle opens with `pickle.loads`."
        )
    orbax = _orbax()
    with orbax.StandardCheckpointer() as checkpointer:
        metadata = checkpointer.metadata(folder)
        notes = metadata.custom_metadata or {}
        require_known(notes.get(_VERSION_KEY, 1))

        def blank(leaf: Any) -> Any:
            array = np.empty(leaf.shape, leaf.dtype)
            is_number = isinstance(leaf, orbax.metadata.ScalarMetadata)
            return np.zeros_like(array).item() if is_number else array

        stored = checkpointer.restore(folder, jax.tree.map(blank, metadata.item_metadata.tree))

    def emptied(path: Any, leaf: Any) -> Any:
        shape = notes.get(_EMPTY_KEY, {}).get(_name(path))
        return leaf if shape is None else np.zeros(shape, leaf.dtype)

    return jax.tree.map_with_path(emptied, stored)


def _by_name(item: Tree) -> dict[str, Any]:
    paths: dict[str, Any] = {}
    leaves = jax.tree.leaves_with_path(item)
    for path, _ in leaves:
        if (other := paths.setdefault(_name(path), path)) != path:
            first, second = map(jax.tree_util.keystr, (other, path))
            raise ValueError(
                f"Orbax joins keys with dots, so the leaves {first} and {second} would both be "
                f"stored as `{_name(path)}`. Rename one of those keys."
            )
    return {_name(path): leaf for path, leaf in leaves}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_empty(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and not leaf.size


def _orbax() -> Any:
    return require("orbax.checkpoint", "checkpoint")


def _folder(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path comes first, but the first argument is a {type(path).__name__}.")
    if "://" in os.fspath(path):
        raise ValueError(f"{path} is a URL. Pass a path on a local or mounted file system.")
    return Path(path).expanduser().resolve()
