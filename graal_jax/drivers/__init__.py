"""The drivers. Import them from `graal_jax`: these module paths are not public."""
