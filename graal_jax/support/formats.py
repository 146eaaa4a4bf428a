"""The version of what is stored, and the refusal of formats from the future."""

from typing import Any

import numpy as np

# Raise it, and migrate, whenever a field of a Result or of a method's state changes.
FORMAT_VERSION = 3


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
