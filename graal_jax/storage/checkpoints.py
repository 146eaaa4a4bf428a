"""The two public functions."""

import os

from graal_jax.base.tree import Tree
from graal_jax.storage import folders, migration, templates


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
    folders.write(path, result)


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
    return templates.filled(like, migration.migrated(folders.read(path)))
