"""What differs between a CPU and an accelerator."""

import contextlib
from typing import Any

import jax

from graal_jax.base import meshes

_config: Any = jax.config  # its options are not declared


def platform() -> str:
    """Where a program runs: "cpu", "gpu" or "tpu"."""
    device = _config.jax_default_device
    return str(getattr(device, "platform", device or jax.default_backend()))


def on_one_cpu() -> bool:
    """Elsewhere, to ask about a whole batch is to wait for an accelerator or for other devices."""
    return platform() == "cpu" and jax.device_count() == 1 and not meshes.manual_axes()


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Products that are traced in here do not round their inputs, unless the user has said so.

    A CPU never rounds them, and asking it not to can make them slower.
    """
    is_left_alone = platform() == "cpu" or _config.jax_default_matmul_precision is not None
    return contextlib.nullcontext() if is_left_alone else jax.default_matmul_precision("highest")


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """Programs that are called in here run on the CPU, unless `JAX_PLATFORMS` leaves it out."""
    has_cpu = "cpu" in (_config.jax_platforms or "cpu")
    return jax.default_device(jax.local_devices(backend="cpu" if has_cpu else None)[0])
