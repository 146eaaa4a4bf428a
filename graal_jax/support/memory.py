"""Refuses what cannot fit. After a failed allocation, JAX can leave its arrays waiting for ever."""

import contextlib
import math
import os

import jax


def require_room(size: int, what: str, mend: str) -> None:
    """Raise if `size` bytes are more than there are."""
    if not jax.export.is_symbolic_dim(size) and size > (limit := _limit()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but the limit here is "
            f"{limit / 1e9:,.1f} GB. {mend}"
        )


def _limit() -> float:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()
    with contextlib.suppress(ImportError, ValueError):  # Windows has neither figure
        import resource

        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        return min(installed, allowed if allowed > 0 else math.inf) * jax.process_count()
    return math.inf
