"""A while loop for solves."""

from collections.abc import Callable
from typing import Any

import jax

from graal_jax.drivers._closures import hoist


def while_loop(cond: Callable[[Any], Any], body: Callable[[Any], Any], init: Any) -> Any:
    pure_cond, cond_closed = hoist(cond, init)
    pure_body, body_closed = hoist(body, init)
    cond_closed, body_closed, init = jax.lax.stop_gradient((cond_closed, body_closed, init))
    return jax.lax.while_loop(
        lambda c: pure_cond(cond_closed, c), lambda c: pure_body(body_closed, c), init
    )
