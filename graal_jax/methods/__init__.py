"""The methods, one file each. Import them from `graal_jax`: these module paths are not public."""
