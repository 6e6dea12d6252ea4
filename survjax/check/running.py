"""Run the check's jobs, each in processes of its own: they compile side by side, and a crash takes only one down."""

import os
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import nullcontext, suppress
from multiprocessing import get_context
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from survjax.check.jobs import JOBS, Job, table
from survjax.machine import cpu_count
from survjax.runtime import compiler
from survjax.runtime.notice import quietly

Result = TypeVar("Result")
_MOST_WORKERS = 8  # each holds about half a gigabyte of a card


class Trial(NamedTuple):
    """One job on one device, in one process."""

    seconds: tuple[float, ...] = ()  # of each call
    found: np.ndarray | None = None
    compiled: int = 0  # programs that could have come from the cache
    error: str = ""


def _devices() -> list[jax.Device]:
    found = []
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        found += jax.local_devices(backend="cpu")
    return found + [device for device in jax.local_devices() if device.platform != "cpu"]


def _heading() -> str:
    devices = _devices()
    text = f"jax {jax.__version__}; {', '.join(f'{device} ({device.device_kind})' for device in devices)}"
    if all(device.platform == "cpu" for device in devices):
        text += (
            "\nJAX sees no accelerator, so only the CPU is checked. For an NVIDIA card, run "
            'pip install "jax[cuda13]", or with an older driver "jax[cuda12]".'
        )
    return text


def _in_words(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def no_devices(reason: str) -> str:
    """What to say when JAX cannot start."""
    wanted = os.environ.get("JAX_PLATFORMS")
    cure = f"JAX_PLATFORMS={wanted} needs such a device, its driver and JAX's plugin. Unset it, or install those."
    return f"JAX cannot start its devices ({reason.rstrip(': ')}). {cure if wanted else 'Check the driver and JAX.'}"


def _trial(job: Job, device: jax.Device | None, calls: int) -> Trial:
    data, seconds, before = table(), [], compiler.tally.total()
    try:
        with nullcontext() if device is None else jax.default_device(device):
            for _ in range(calls):
                started = time.perf_counter()
                found = np.asarray(job.run(data), float)
                seconds.append(time.perf_counter() - started)
    except Exception as error:  # a fault on one device must not hide how the others do
        return Trial(error=_in_words(error))
    return Trial(tuple(seconds), found, compiler.tally.total() - before)


def _trials(name: str, calls: int) -> dict[str, Trial]:
    os.environ["SURVJAX_COMPILE"] = "always"
    job = JOBS[name]
    places = {str(device): device for device in _devices()} if job.names_device else {"default": None}
    with quietly():
        return {label: _trial(job, device, calls) for label, device in places.items()}


def _first_process(name: str) -> tuple[np.ndarray, dict[str, Trial]]:
    os.environ["SURVJAX_COMPILE"] = "never"
    job = JOBS[name]
    return np.asarray((job.in_numpy or job.run)(table()), float), _trials(name, 2)


def _start_process(cache: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, and the parent says so
    os.environ["SURVJAX_CACHE"] = cache
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first would take most of each card


def _in_new_process(cache: str, function: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn"), _start_process, (cache,)) as process:
        return process.submit(function, *arguments).result()


def _verdict(expected: np.ndarray, first: Trial, later: Trial, tolerance: float) -> tuple[str, bool]:
    if first.error or later.error:
        return f"FAILED: {first.error}" if first.error else f"FAILED when loaded from disk: {later.error}", False
    gap = np.max(np.abs(np.array([first.found, later.found]) - expected) / np.maximum(np.abs(expected), 1))
    word = "DIFFERS" if not gap <= tolerance else "COMPILED AGAIN" if later.compiled else "ok"
    return f"{first.seconds[0]:7.2f} {first.seconds[1]:9.4f} {later.seconds[0]:9.2f} {gap:11.0e}  {word}", word == "ok"


def _examine(name: str) -> dict[str, tuple[str, bool]]:
    """Each device's line, and whether it passed. A second process must find the first one's programs on disk."""
    with tempfile.TemporaryDirectory() as cache:
        try:
            expected, first = _in_new_process(cache, _first_process, name)
        except Exception as error:  # one family's crash must not hide how the others do
            return {"": (f"FAILED: {_in_words(error)}", False)}
        try:
            later = _in_new_process(cache, _trials, name, 1)
        except Exception as error:
            later = dict.fromkeys(first, Trial(error=_in_words(error)))
    return {label: _verdict(expected, first[label], later[label], JOBS[name].tolerance) for label in first}


def check(names: Sequence[str] = (), workers: int | None = None) -> bool:
    """Print a line for each job and device as it ends, and say whether all agree. By default all jobs run."""
    try:
        print(_in_new_process("off", _heading))
    except Exception as error:  # as when JAX_PLATFORMS names a card whose plugin or driver is missing
        print(no_devices(_in_words(error)))
        return False
    print(f"\n{'Job':18}{'Device':9}{'First s':>7} {'Again s':>9} {'Loaded s':>9} {'Difference':>11}", flush=True)
    faults = 0
    pool = ThreadPoolExecutor(workers or min(cpu_count(), _MOST_WORKERS))
    try:
        running = {pool.submit(_examine, name): name for name in names or JOBS}
        for ended in as_completed(running):
            for label, (line, passed) in ended.result().items():
                faults += not passed
                print(f"{running[ended]:18}{label:9}{line}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"\n{faults} of these did not pass." if faults else "\nAll answers agree with NumPy's.")
    return not faults
