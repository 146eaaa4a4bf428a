"""A tqdm progress bar that is fed by the host, or from inside a compiled loop."""

import functools
from typing import Any

import jax
from jax import Array

from graal_jax.base.extras import require
from graal_jax.drivers.solving.step import Carry

_EVALS_PER_REPORT = 10


class ProgressBar:
    """One that is made while tracing is reused by every execution of that program."""

    def __init__(self, unit: str = "eval") -> None:
        self._unit = unit
        self._tqdm = require("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def report(self, carry: Carry, total: Any) -> None:
        due = carry.watch.evals % _EVALS_PER_REPORT == 1
        jax.lax.cond(due, lambda: self._send(carry, total, last=False), lambda: None)

    def close(self, carry: Carry, total: Any) -> None:
        self._send(carry, total, last=True)

    def _send(self, carry: Carry, total: Any, last: bool) -> None:
        best = carry.best_point
        self.show(carry.watch.evals, total, best.value, best.grad_norm, last)

    def show(self, count: Any, total: Any, value: Array, grad_norm: Array, last: bool) -> None:
        draw = functools.partial(self.draw, last=last)
        jax.debug.callback(draw, count, total, *jax.lax.stop_gradient((value, grad_norm)))

    def draw(self, count: Any, total: Any, value: Any, grad_norm: Any, *, last: bool) -> None:
        """On the host."""
        if self._bar is None and not last:
            self._bar = self._tqdm(total=int(total), unit=self._unit)
        if self._bar is not None:
            figures = f"value={float(value):.6g}, gradient={float(grad_norm):.2g}"
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(max(int(count) - self._bar.n, 0))
        if last:
            self.finish()

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def checked_progress(progress: Any) -> bool:
    if callable(progress):
        raise TypeError(
            "`progress` is True or False, and only shows a bar. To have a function called during "
            "a solve, pass it to `gj.minimize` as `callback`."
        )
    return bool(progress)
