"""`fast_graal`: momentum steps, or with a memory quasi-Newton steps."""

from graal_jax.methods.fast_graal.factory import fast_graal

__all__ = ["fast_graal"]
