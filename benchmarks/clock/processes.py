"""Runs each contender in a process of its own.

So its first call finds nothing traced or compiled, a hopeless call can be stopped, and no thread
that it leaves spinning slows the next contender.
"""

import gc
import multiprocessing
import re
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend
from threadpoolctl import ThreadpoolController

TIME_LIMIT = 60.0  # seconds for one call, compiling included
_TURN = 0.1  # seconds for which a quick call is repeated in one turn
_LONGEST_SPIN = 0.5

_context = multiprocessing.get_context("forkserver")
# Imports are paid for once. The server that holds them never calls JAX.
_context.set_forkserver_preload([__name__, "benchmarks.clock.contenders"])


class Setting(NamedTuple):
    knob: Any = None  # the argument of the call: a tolerance, or a number of steps
    threads: int | None = None  # for BLAS and OpenMP; None leaves them one for each core


class Run(NamedTuple):
    seconds: float
    compiling: float  # the part of `seconds` that XLA spent compiling
    params: Any
    evaluations: float | None  # the mean over the members, if the call tells it


class Programs(NamedTuple):
    kernels: int  # fused kernels, in all that the calls have compiled
    memory: int  # inputs, outputs and temporaries of the largest program, in bytes


class CrashError(Exception):
    """A contender's process has ended, and has printed why."""


class Contender:
    """`build()` runs untimed in a new process, and returns the function of a knob that is timed."""

    def __init__(self, build, x64=True):
        self._pipe, far_end = _context.Pipe()
        self._process = _context.Process(target=_serve, args=(far_end, build, x64), daemon=True)
        self._process.start()
        far_end.close()
        self._reply(None)

    def run(self, setting) -> Run:
        return self._ask("run", setting)

    def turn(self, setting) -> float:
        """The median time of as many calls as fit in a turn, which is at least one."""
        return self._ask("turn", setting)

    def programs(self) -> Programs:
        return self._ask("programs")

    def close(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _ask(self, *request):
        self._pipe.send(request)
        return self._reply(TIME_LIMIT)

    def _reply(self, limit):
        if not self._pipe.poll(limit):
            self.close()
            raise TimeoutError(f"A call took over {limit:.0f} seconds.")
        try:
            return self._pipe.recv()
        except EOFError:
            raise CrashError from None


def take_turns(pairs, budget=2.5):
    """The median time of each (contender, setting), over 3 to 15 rounds in which they alternate."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < 3 or (len(rounds) < 15 and time.perf_counter() - start < budget):
        rounds.append([contender.turn(setting) for contender, setting in pairs])
    return np.median(rounds, axis=0)


class _Stopwatch:
    """The contender's side of the pipe."""

    def __init__(self, call):
        self._call = call
        self._pools = ThreadpoolController()
        self._earlier = get_backend().live_executables()
        self._compiling = 0.0
        jax.monitoring.register_event_duration_secs_listener(self._note)

    def _note(self, event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            self._compiling += seconds

    def _timed(self, knob):
        start = time.perf_counter()
        output = jax.block_until_ready(self._call(knob))
        return time.perf_counter() - start, output

    def run(self, setting):
        self._compiling = 0.0
        with self._pools.limit(limits=setting.threads):
            seconds, output = self._timed(setting.knob)
        params = jax.device_get(getattr(output, "params", output))
        counts = getattr(output, "num_evals", None)
        evaluations = None if counts is None else float(np.mean(np.asarray(counts)))
        return Run(seconds, self._compiling, params, evaluations)

    def turn(self, setting):
        times = []
        with self._pools.limit(limits=setting.threads):
            while sum(times) < _TURN:
                times.append(self._timed(setting.knob)[0])
        return float(np.median(times))

    def programs(self):
        new = [p for p in get_backend().live_executables() if p not in self._earlier]
        texts = [module.to_string() for program in new for module in program.hlo_modules()]
        sizes = [
            s.argument_size_in_bytes + s.temp_size_in_bytes + s.output_size_in_bytes
            for s in (program.get_compiled_memory_stats() for program in new)
        ]
        kernels = sum(len(re.findall(r" fusion\(", text)) for text in texts)
        return Programs(kernels, max(sizes, default=0))


def _let_threads_rest():
    """BLAS and OpenMP threads spin for a while after a call, on the next contender's cores."""
    deadline = time.perf_counter() + _LONGEST_SPIN
    while time.perf_counter() < deadline:
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.001:
            return


def _serve(pipe, build, x64):
    gc.freeze()  # or the first collection would copy every page of the imported modules
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(jnp.sin)(1.0)  # starts the compiler, which is no contender's cost
    stopwatch, reply = _Stopwatch(build()), None
    while True:
        _let_threads_rest()
        pipe.send(reply)
        name, *arguments = pipe.recv()
        reply = getattr(stopwatch, name)(*arguments)
