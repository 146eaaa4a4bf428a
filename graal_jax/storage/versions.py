"""Refuses formats from the future."""

from typing import Any

import numpy as np

from graal_jax.drivers.judging.monitor import FORMAT_VERSION


def require_known(version: Any) -> int:
    """`version` as an integer. A batch has one for each member. Pickles call this by name."""
    newest = int(np.max(np.asarray(version), initial=1))
    if newest > FORMAT_VERSION:
        raise ValueError(
            f"This was stored in format {newest}, by a newer graal_jax; this release reads formats "
            f"up to {FORMAT_VERSION}. To open it, upgrade graal_jax."
        )
    if np.min(np.asarray(version), initial=1) < 1:
        raise ValueError(
            "This was stored in a format that no release of graal_jax has written, so it is "
            "damaged or comes from a newer one. Upgrade graal_jax, or start from its `params`."
        )
    return newest
