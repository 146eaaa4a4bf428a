"""`save` and `load`, which write and read Orbax's folders."""

import os
import shutil
import tempfile
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from graal_jax.base.extras import require
from graal_jax.base.formats import FORMAT_VERSION, require_known
from graal_jax.base.tree import Tree
from graal_jax.storage import migration, templates

_VERSION_KEY = "graal_jax_format"  # an optimiser state has no field for it
_EMPTY_KEY = "graal_jax_empty"  # Orbax refuses an empty array, so its shape is kept here
_CHECKSUMS_KEY = "graal_jax_checksums"  # Orbax does not notice a change in a large array


def save(path: str | os.PathLike[str], result: Tree) -> None:
    """Write a checkpoint with Orbax (the `checkpoint` extra), and check that it reads back.

    Args:
      path: a folder that does not exist yet, on a local or mounted file system.
      result: a `Result`, an optimiser state, or any tree that holds them among other arrays.

    Raises:
      FileExistsError: if `path` exists. Nothing is overwritten.
      ValueError: if the keys of two leaves are the same once they are joined with dots, or what
        was written cannot be read back.
    """
    _write_and_check(path, result)


def load(path: str | os.PathLike[str], like: Tree) -> Tree:
    """Open a checkpoint of this release or an earlier one, migrating it if its format is older.

    Each process reads the whole checkpoint into host memory before placing it on devices.

    The structure, shapes and dtypes of `like` must match. Nothing is cast, so keep `jax_enable_x64`
    as it was. These may differ, and the checkpoint's are kept: a result's `tol`, whether it has a
    trace, and whether its method is `guarded_lbfgs` or `fast_graal`, with what memory. A trace with
    a `record` needs a template with that `record`.

    The shardings are those of `like`, whichever devices saved it. `jax.eval_shape` keeps only
    explicit axes, and `load` must then be called under `jax.set_mesh`.

    Args:
      path: a folder written by `save` or by Orbax's `StandardCheckpointer`.
      like: what the call that made the checkpoint returns today, or `jax.eval_shape` of that,
        without `callback` and `max_seconds`. Only its structure, shapes, dtypes and shardings are
        used.

    Returns:
      What was saved, in today's format.

    Raises:
      FileNotFoundError: if `path` does not exist.
      ValueError: if `like` does not fit, or the checkpoint is damaged or from a newer release.
    """
    return templates.filled(like, migration.migrated(_read(path)))


def _write_and_check(path: str | os.PathLike[str], item: Tree) -> None:
    folder = _folder(path)
    if folder.exists():
        raise FileExistsError(
            f"{folder} already exists, and `gj.save` overwrites nothing. Choose a new path, or "
            "delete that one first."
        )
    if "[" in str(folder) and jax.process_count() == 1:
        # Orbax finds the files that it has written by a pattern, in which brackets are special.
        with tempfile.TemporaryDirectory() as scratch:
            _write(Path(scratch, "checkpoint"), item)
            folder.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(Path(scratch, "checkpoint"), folder)
    else:
        _write(folder, item)
    try:
        _checked(folder, *_restored(folder))
    except ValueError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise ValueError(
            f"Orbax could not read back what it wrote to {folder}, so nothing is saved. Use a path "
            "and keys without special characters, and check that the disk has room."
        ) from error


def _write(folder: Path, item: Tree) -> None:
    leaves = _by_name(item)
    _require_storable(item, leaves)
    notes = {
        _VERSION_KEY: FORMAT_VERSION,
        _EMPTY_KEY: {name: list(leaf.shape) for name, leaf in leaves.items() if _is_empty(leaf)},
        _CHECKSUMS_KEY: {name: _checksum(leaf) for name, leaf in leaves.items() if _is_whole(leaf)},
    }
    item = jax.tree.map(lambda leaf: np.zeros(1, leaf.dtype) if _is_empty(leaf) else leaf, item)
    with _orbax().StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, item, custom_metadata=notes)
        checkpointer.wait_until_finished()


def _read(path: str | os.PathLike[str]) -> Tree:
    """Nested dicts and lists of NumPy arrays, whichever devices they were saved from."""
    folder = _folder(path)
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist. Pass the path that `gj.save` was given.")
    if not (folder / "_METADATA").is_file():
        raise ValueError(
            f"{folder} is not a checkpoint, or is a damaged one. Pass the folder that `gj.save` or "
            "Orbax wrote, which holds a file `_METADATA`. A pickle opens with `pickle.loads`."
        )
    stored, notes = _restored(folder)
    require_known(notes.get(_VERSION_KEY, 1))
    return _checked(folder, stored, notes)


def _restored(folder: Path) -> tuple[Tree, dict[str, Any]]:
    """The tree, and the notes that `_write` has put beside it."""
    orbax = _orbax()

    def blank(leaf: Any) -> Any:
        array = np.empty(leaf.shape, leaf.dtype)
        is_number = isinstance(leaf, orbax.metadata.ScalarMetadata)
        return np.zeros_like(array).item() if is_number else array

    try:
        with orbax.StandardCheckpointer() as checkpointer:
            metadata = checkpointer.metadata(folder)
            stored = checkpointer.restore(folder, jax.tree.map(blank, metadata.item_metadata.tree))
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # Orbax has no error of its own for this.
        raise _damaged(folder, "Orbax cannot read it") from error
    return stored, metadata.custom_metadata or {}


def _checked(folder: Path, stored: Tree, notes: dict[str, Any]) -> Tree:
    """`stored` with its empty arrays put back, if the checksums agree."""

    def checked(path: KeyPath, leaf: Any) -> Any:
        shape, checksum = (notes.get(k, {}).get(_name(path)) for k in (_EMPTY_KEY, _CHECKSUMS_KEY))
        leaf = leaf if shape is None else np.zeros(shape, leaf.dtype)
        if checksum is not None and checksum != _checksum(leaf):
            raise _damaged(folder, f"`{_name(path)}` is not what was saved")
        return leaf

    return jax.tree.map_with_path(checked, stored)


def _damaged(folder: Path, sign: str) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} is damaged: {sign}. If it is a copy, copy the whole folder again."
    )


def _is_whole(leaf: object) -> bool:
    """Whether it is an array of which this process holds all."""
    return isinstance(leaf, np.ndarray) or getattr(leaf, "is_fully_addressable", False)


def _checksum(leaf: Any) -> int:
    return zlib.crc32(
        np.asarray(jax.random.key_data(leaf) if templates.is_key(leaf) else leaf).tobytes()
    )


def _require_storable(item: Tree, leaves: dict[str, Any]) -> None:
    if jax.tree_util.all_leaves([item]):
        raise TypeError('`gj.save` takes a tree. Put a single array in a dict, as in `{"w": w}`.')
    for name, leaf in leaves.items():
        if isinstance(leaf, str | np.ma.MaskedArray):
            raise TypeError(
                f"`{name}` is a {type(leaf).__name__}, but a checkpoint holds only plain arrays "
                "and numbers. Store it apart, or use `pickle`."
            )


def _by_name(item: Tree) -> dict[str, Any]:
    paths: dict[str, KeyPath] = {}
    leaves = jax.tree.leaves_with_path(item)
    for path, _ in leaves:
        if (other := paths.setdefault(_name(path), path)) != path:
            first, second = map(jax.tree_util.keystr, (other, path))
            raise ValueError(
                f"Orbax joins keys with dots, so the leaves {first} and {second} would both be "
                f"stored as `{_name(path)}`. Rename one of those keys."
            )
    return {_name(path): leaf for path, leaf in leaves}


def _name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_empty(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and not leaf.size


def _orbax() -> ModuleType:
    return require("orbax.checkpoint", "checkpoint")


def _folder(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path comes first, but the first argument is a {type(path).__name__}.")
    if "://" in os.fspath(path):
        raise ValueError(f"{path} is a URL. Pass a path on a local or mounted file system.")
    return Path(path).expanduser().resolve()
