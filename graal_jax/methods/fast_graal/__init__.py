"""`fast_graal`: momentum steps or quasi-Newton steps, under one safeguard."""

from graal_jax.methods.fast_graal.method import fast_graal

__all__ = ["fast_graal"]
