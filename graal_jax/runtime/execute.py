"""Runs a solver: as one program under a transformation, and else in slices.

XLA cannot interrupt a program. So a plain call has one program for each phase of the solver, and
the host can stop it between any two calls of `advance`.
"""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import checks, jaxprs, meshes, tree
from graal_jax.runtime.programs import Programs
from graal_jax.runtime.progress_bar import ProgressBar
from graal_jax.solver.protocol import Progress, Solver
from graal_jax.solver.result import Result

_SLICE_SECONDS, _MOST_GROWTH = 0.2, 16
_MOST_EVALS = 2**30
_INTERRUPTED = (
    "The solve was interrupted. The best so far is the `result` of this exception, which in a "
    "notebook is `sys.last_value.result`."
)


class Driver(NamedTuple):
    name: str
    solver: Callable[..., Solver[Any]]  # of the arguments; it is called inside each program
    unit: str = "eval"  # what a progress bar counts
    is_one_solve: bool = False
    ends_early: bool = False  # an unfinished state has a result


class Control(NamedTuple):
    progress: bool = False
    callback: Callable[[Result], object] | None = None
    callback_every: int = 1
    max_seconds: float = math.inf


def checked_control(
    progress: Any, callback: Any = None, callback_every: Any = 1, max_seconds: Any = None
) -> Control:
    if callable(progress):
        raise TypeError(
            "`progress` is True or False, and only shows a bar. To have a function called during "
            "a solve, pass it to `gj.minimize` as `callback`."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of a `Result`, but it is {callback!r}.")
    if (callback is not None or max_seconds is not None) and not jaxprs.is_top_level():
        raise TypeError(
            "`callback` and `max_seconds` need a plain call: under `jit`, `vmap` or `grad` a solve "
            "is one program, which Python cannot stop. Leave them out, or loop in Python over "
            "calls with a small `max_evals`, each resuming the last."
        )
    every = checks.require_count("callback_every", callback_every)
    if max_seconds is None or max_seconds == math.inf:
        return Control(bool(progress), callback, every)
    checks.require_positive("max_seconds", max_seconds, or_zero=True)
    if jax.process_count() > 1:
        raise ValueError("The clocks of several processes disagree. Use `max_evals`.")
    return Control(bool(progress), callback, every, float(max_seconds))


@contextlib.contextmanager
def interrupts_with_result() -> Iterator[None]:
    """So that a handler can always read `result`, which is None if there is nothing to give."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def execute(
    driver: Driver, arguments: tuple[Any, ...], earlier: Result | None, control: Control
) -> Result:
    """The result of `driver.solver(*arguments)`. The user's functions in those have been traced."""
    programs = Programs((driver, arguments), is_one_solve=driver.is_one_solve)
    if not jaxprs.is_top_level():
        whole = _whole_with_a_bar if control.progress else _whole
        return programs.call(f"{driver.name}_whole", whole, earlier)
    bar = ProgressBar(driver.unit) if control.progress else None
    try:
        return _in_slices(driver, programs, earlier, control, bar)
    finally:
        if bar:
            bar.close()


_Call = tuple[Driver, tuple[Any, ...]]


def _whole(call: _Call, earlier: Result | None, bar: ProgressBar | None = None) -> Result:
    solver = call[0].solver(*call[1])
    state, progress = solver.advance(solver.init(earlier), None, bar.report if bar else None)
    if bar:
        bar.report_last(progress)
    return solver.finish(state)


def _whole_with_a_bar(call: _Call, earlier: Result | None) -> Result:
    return _whole(call, earlier, ProgressBar(call[0].unit))


def _init(call: _Call, earlier: Result | None) -> Any:
    state = tree.strongly_typed(call[0].solver(*call[1]).init(earlier))
    return meshes.on_mesh(state)


def _advance(call: _Call, evals: Array, state: Any) -> tuple[Any, Array, Progress]:
    """With the two counts that the host needs in one array, since each transfer takes time."""
    state, progress = call[0].solver(*call[1]).advance(state, evals)
    counts = jnp.where(
        jnp.array([True, False]), progress.taken, progress.unfinished.astype(jnp.int32)
    )
    return state, counts, progress


def _finish(call: _Call, state: Any) -> Result:
    return call[0].solver(*call[1]).finish(state)


def _in_slices(
    driver: Driver,
    programs: Programs,
    earlier: Result | None,
    control: Control,
    bar: ProgressBar | None,
) -> Result:
    state = programs.call(f"{driver.name}_init", _init, earlier)
    programs.get(f"{driver.name}_finish", _finish, state)  # now, so that no interrupt waits for it

    def result() -> Result:
        return programs.call(f"{driver.name}_finish", _finish, state)

    started = False
    spent, due, began = 0, control.callback_every, programs.clock()
    goes_on, left, most = True, control.max_seconds, _MOST_GROWTH**2
    try:
        while goes_on:
            # On several devices a program may return its state in a sharding that it does not take.
            advance = programs.get(driver.name, _advance, np.int32(1), donated=state)
            if control.callback is not None:
                most = min(most, due - spent)
            quota, before = _quota(advance.rate, left, most), programs.clock()
            with _interrupts_deferred():
                state, counts, progress = programs.run(advance, np.int32(quota), donated=state)
                started = True
                taken, goes_on = np.asarray(counts).tolist()
            advance.rate = taken / max(programs.clock() - before, 1e-9)
            spent, most = spent + taken, min(_MOST_GROWTH * quota, _MOST_EVALS)
            if bar:
                bar.draw(progress)
            if control.callback is not None and spent >= due:
                due = spent + control.callback_every
                goes_on &= not _says_stop(control.callback, result())
            left = control.max_seconds - (programs.clock() - began)
            goes_on &= left > 0
        return result()
    except KeyboardInterrupt:
        is_lost = any(leaf.is_deleted() for leaf in jax.tree.leaves(state))
        if not driver.ends_early or is_lost or not started:
            raise
        interrupt: Any = KeyboardInterrupt(_INTERRUPTED)
        interrupt.result = result()
        raise interrupt from None


def _quota(rate: float, seconds_left: float, most: int) -> int:
    """`rate` is the evaluations a second in the program's last slice, or 0."""
    if jax.process_count() > 1:  # All must take the same slices, so no clock may decide them.
        return most
    return int(max(1, min(rate * min(_SLICE_SECONDS, seconds_left), most)))


def _says_stop(callback: Callable[[Result], object], result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C takes effect when the block has ended. A second one does at once."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []

    def note(*arguments: Any) -> None:
        signal.signal(signal.SIGINT, handler)
        caught.append(arguments)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    for arguments in caught:
        handler(*arguments)
