"""A process for one measurement, so that it starts with nothing compiled, has its own peak memory, and can be killed.

JAX reads its settings and counts its cores once, so this module imports it only after they are set.
"""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import NamedTuple

_WARM_CALLS, _WARM_SECONDS = 5, 2.0


class Run(NamedTuple):
    """One job, on one kind of device."""

    job: str
    size: int
    card: str | None = None  # its platform; None for the CPU
    precision: str = "float64"
    cores: tuple[int, ...] = ()  # by default all


class Failure(Exception):
    """A worker raised or died."""


class OutOfTime(Failure):
    """A worker was stopped at its deadline."""

    def __str__(self) -> str:
        return "out of time; raise --minutes"


def describe() -> Iterator[dict[str, str | int]]:
    """The platform, name and bytes of JAX's default device, and how many such there are."""
    import jax

    device = jax.local_devices()[0]
    memory = (device.memory_stats() or {}).get("bytes_limit", 0)
    yield {"platform": device.platform, "name": device.device_kind, "bytes": memory, "count": jax.local_device_count()}


def measure(run: Run) -> Iterator[object]:
    """Three steps: make the data; the first call's seconds; and the warm seconds, the peak bytes and the answers."""
    if run.cores:
        os.sched_setaffinity(0, run.cores)
    os.environ |= {"SURVJAX_COMPILE": "always", "JAX_ENABLE_X64": str(run.precision == "float64")}
    os.environ |= {} if run.card else {"JAX_PLATFORMS": "cpu"}
    import jax
    import numpy as np

    from survjax.runtime.notice import quietly

    def timed() -> tuple[float, list[np.ndarray]]:
        # Named, since survjax would keep a job with small arguments on the CPU.
        with jax.default_device(device):
            started = time.perf_counter()
            answers = [np.asarray(part, float) for part in call()]
            return time.perf_counter() - started, answers

    device = jax.local_devices()[0]
    with quietly():
        call = import_module("experiments.gpu.jobs").JOBS[run.job].prepare(run.size)
        yield None
        yield timed()[0]
        warm: list[float] = []
        while len(warm) < _WARM_CALLS and sum(warm) < _WARM_SECONDS:
            seconds, answers = timed()
            warm.append(seconds)
    yield float(np.median(warm)), (device.memory_stats() or {}).get("peak_bytes_in_use") or _resident_bytes(), answers


def _resident_bytes() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _serve(pipe: Connection, steps: Callable[..., Iterator[object]], arguments: tuple) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops it
    os.environ |= {"SURVJAX_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several workers share the card
    try:
        for result in steps(*arguments):
            pipe.send(result)
            pipe.recv()
    except Exception as error:
        pipe.send(Failure(f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"))


class Worker:
    """Takes the first of a generator's steps at once, and each later one when it is told to."""

    def __init__(self, steps: Callable[..., Iterator[object]], *arguments: object):
        self._pipe, theirs = get_context("spawn").Pipe()
        self._process = get_context("spawn").Process(target=_serve, args=(theirs, steps, arguments), daemon=True)
        self._process.start()
        theirs.close()
        self._failure: Failure | None = None

    def advance(self) -> None:
        """Start the next step."""
        if self._failure is None:
            try:
                self._pipe.send(None)
            except OSError:
                self._died()

    def wait(self, deadline: float) -> None:
        """Until the step ends, or else the clock reaches the deadline. `result` then has what came of it."""
        if self._failure is not None:
            return
        try:
            is_done = self._pipe.poll(max(deadline - time.monotonic(), 0))
            self._result = self._pipe.recv() if is_done else OutOfTime()
        except (EOFError, OSError):
            self._died()
        else:
            if isinstance(self._result, Failure):
                self._failure = self._result
                self.stop()

    def result(self) -> object:
        """Of the last step that was waited for. Raises `Failure` if that or an earlier one failed."""
        if self._failure is not None:
            raise self._failure
        return self._result

    def stop(self) -> None:
        """End the process, which frees its share of the card."""
        self._process.kill()
        self._process.join()

    def _died(self) -> None:
        self._process.join()
        self._failure = Failure(f"its process ended with status {self._process.exitcode}")
