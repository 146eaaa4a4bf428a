"""A tqdm progress bar that is fed by the host, or from inside a compiled loop."""

from typing import Any

import jax

from graal_jax.base.extras import require
from graal_jax.solver.protocol import Progress

_EVALS_PER_REPORT = 10


class ProgressBar:
    """One that is made while tracing is reused by every execution of that program."""

    def __init__(self, unit: str) -> None:
        self._unit, self._every = unit, _EVALS_PER_REPORT if unit == "eval" else 1
        self._tqdm = require("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def draw(self, progress: Progress) -> None:
        """On the host."""
        if self._bar is None:
            self._bar = self._tqdm(total=int(progress.total), unit=self._unit)
        figures = f"value={float(progress.value):.6g}, gradient={float(progress.grad_norm):.2g}"
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(max(int(progress.done) - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def report(self, progress: Progress) -> None:
        """Inside a program."""
        progress, due = jax.lax.stop_gradient(progress), (progress.done - 1) % self._every == 0
        jax.lax.cond(due, lambda: jax.debug.callback(self.draw, progress), lambda: None)

    def report_last(self, progress: Progress) -> None:
        jax.debug.callback(self._draw_last, jax.lax.stop_gradient(progress))

    def _draw_last(self, progress: Progress) -> None:
        if self._bar is not None:  # In a batch, another member may have closed it.
            self.draw(progress)
        self.close()
