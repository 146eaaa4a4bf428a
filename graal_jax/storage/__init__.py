"""Stores results and optimiser states, and opens those of earlier releases."""

from graal_jax.base import formats
from graal_jax.storage import migration, old_paths, old_proxes, stamps
from graal_jax.storage.checkpoints import load, save

__all__ = ["load", "save"]

# Plain `pickle` calls nothing of ours first, so importing the package has to prepare it.
stamps.register()
old_paths.register()
old_proxes.register()
formats.FLAX_MIGRATIONS["Result"] = migration.from_flax
