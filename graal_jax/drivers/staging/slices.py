"""Runs a driver in slices, so that the host can stop it between any two.

XLA cannot interrupt a program. So a plain call has one program that begins, one that takes a given
number of evaluations, and one that ends. Where the slices fall changes nothing.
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

from graal_jax.base import checks, jaxprs
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.staging.programs import Session

_SLICE_SECONDS, _MOST_GROWTH = 0.2, 16
_MOST_EVALS = 2**30
COMPILES_RESUMING = True  # the test suite has no time for this after every solve
_INTERRUPTED = (
    "The solve was interrupted. The best so far is the `result` of this exception, which in a "
    "notebook is `sys.last_value.result`."
)


class News(NamedTuple):
    """What a slice tells the host."""

    counts: Array  # the evaluations that it took, and 1 if more are wanted
    shown: tuple[Array, ...]  # for a progress bar: a count, its total, a value and a gradient norm

    @staticmethod
    def of(taken: Array, goes_on: Array, shown: tuple[Any, ...]) -> "News":
        """Both counts are in one array, since each transfer to the host takes time."""
        return News(jnp.where(jnp.array([True, False]), taken, goes_on.astype(jnp.int32)), shown)


class Stages(NamedTuple):
    """Each takes the driver's arguments first. `example` has the types of the parameters."""

    begin: Callable[..., tuple[Any, Any]]  # (start) -> example, state
    advance: Callable[..., tuple[Any, News]]  # (example, most evaluations, state) -> state, news
    end: Callable[..., Any]  # (example, state) -> result
    is_one_solve: bool = False
    resumes: bool = False
    ends_early: bool = False  # an unfinished state has a result


class Control(NamedTuple):
    bar: ProgressBar | None = None
    callback: Callable[[Result], Any] | None = None
    callback_every: int = 1
    max_seconds: float = math.inf


def checked_control(callback: Any, callback_every: Any, max_seconds: Any) -> Control:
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
        return Control(None, callback, every)
    checks.require_positive("max_seconds", max_seconds, or_zero=True)
    if jax.process_count() > 1:
        raise ValueError("The clocks of several processes disagree. Use `max_evals`.")
    return Control(None, callback, every, float(max_seconds))


@contextlib.contextmanager
def interrupts_with_result() -> Iterator[None]:
    """So that a handler can always read `result`, which is None if there is nothing to give."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


@interrupts_with_result()
def in_slices(stages: Stages, arguments: tuple[Any, ...], start: Any, control: Control) -> Any:
    session = Session(*arguments, is_one_solve=stages.is_one_solve)
    example, state = session.call(stages.begin, start)
    loop = session.program(stages.advance, example, np.int32(1), state, donates_last=True)
    ending = session.program(stages.end, example, state)  # now, so that no interrupt waits for it

    def result() -> Any:
        return session.again(ending, example, state)

    spent, due, began = 0, control.callback_every, session.clock()
    goes_on, left, most = True, control.max_seconds, _MOST_GROWTH**2
    try:
        while goes_on:
            if control.callback is not None:
                most = min(most, due - spent)
            quota, before = _quota(loop.rate, left, most), session.clock()
            with _interrupts_deferred():
                more = example, np.int32(quota), state
                state, news = session.again(loop, *more, donates_last=True)
                taken, goes_on = np.asarray(news.counts).tolist()
            loop.rate = taken / max(session.clock() - before, 1e-9)
            spent, most = spent + taken, min(_MOST_GROWTH * quota, _MOST_EVALS)
            if control.bar:
                control.bar.draw(*news.shown, last=False)
            if control.callback is not None and spent >= due:
                due = spent + control.callback_every
                goes_on &= not _says_stop(control.callback, result())
            left = control.max_seconds - (session.clock() - began)
            goes_on &= left > 0
        final = result()
        if stages.resumes and session.has_compiled and COMPILES_RESUMING:
            session.program(stages.begin, final)  # so that resuming compiles nothing
        return final
    except KeyboardInterrupt:
        if not stages.ends_early or any(leaf.is_deleted() for leaf in jax.tree.leaves(state)):
            raise
        interrupt: Any = KeyboardInterrupt(_INTERRUPTED)
        interrupt.result = result()
        raise interrupt from None
    finally:
        if control.bar:
            control.bar.finish()


def _quota(rate: float, seconds_left: float, most: int) -> int:
    """`rate` is the evaluations a second in the program's last slice, or 0."""
    if jax.process_count() > 1:  # All must take the same slices, so no clock may decide them.
        return most
    return int(max(1, min(rate * min(_SLICE_SECONDS, seconds_left), most)))


def _says_stop(callback: Callable[[Result], Any], result: Result) -> bool:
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
