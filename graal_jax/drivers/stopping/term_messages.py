"""What a result's message says of the terms of a prox with no closed form."""

from typing import Any

import jax
import numpy as np

_INFEASIBLE = (
    "No point satisfies the constraints: there is a contradiction in {}. `params` is a compromise "
    "between them, and `result.violations` shows by how much it breaks them. If a map "
    "is not affine, this holds only near `params`, and another start may succeed."
)
_BROKEN = (
    "`params` is not feasible: it breaks {}, as `result.violations` shows. If more evaluations do "
    "not mend that, check that the constraints leave some point."
)


def of(report: Any, infeasible: Any, failed: Any) -> list[str]:
    """For a batch, the terms that are at fault in any member."""
    conflicts, broken, labels = jax.device_get((report.conflicts, report.broken, report.labels))
    count = conflicts.shape[-1]

    def named(flags: np.ndarray, members: Any) -> str:
        places = np.flatnonzero((flags & np.asarray(members)[..., None]).reshape(-1, count).any(0))
        rows = labels.reshape(-1, *labels.shape[-2:])
        names = (bytes(rows[0, place]).decode(errors="ignore").strip() for place in places)
        return " and ".join(f"term {p} (`{name}`)" for p, name in zip(places, names, strict=True))

    found = (
        (_INFEASIBLE, named(conflicts, infeasible)),
        (_BROKEN, named(broken, failed & ~infeasible)),
    )
    return [message.format(terms) for message, terms in found if terms]
