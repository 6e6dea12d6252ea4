"""The order of the measurements. Workers compile side by side, but a warm call always has the machine to itself."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress

import numpy as np

from experiments.gpu.jobs import JOBS
from experiments.gpu.table import Table, largest_difference
from experiments.gpu.worker import Failure, OutOfTime, Run, Worker, measure
from survjax.machine import cpu_count

_STEP_SHARE = 0.35  # of all the time, so that a step that hangs leaves some to the others


class Schedule:
    """Runs the measurements into a table, until the time is up."""

    def __init__(self, table: Table, started: float, seconds: float):
        self._table, self._end, self._step = table, started + seconds, seconds * _STEP_SHARE
        self._references: dict[tuple[str, int, bool], tuple[float, list[np.ndarray]]] = {}

    def _deadline(self) -> float:
        return min(time.monotonic() + self._step, self._end)

    def check(self, workers: int) -> str:
        """`survjax check`, which prints its own lines. Returns its verdict."""
        command = [sys.executable, "-m", "survjax", "check", "--workers", str(workers)]
        with (
            tempfile.TemporaryDirectory() as scratch,  # a check that is killed cannot remove its own
            subprocess.Popen(command, start_new_session=True, env=os.environ | {"TMPDIR": scratch}) as process,
        ):
            try:
                return "FAILED" if process.wait(self._deadline() - time.monotonic()) else "ok"
            except subprocess.TimeoutExpired:
                return f"FAILED: {OutOfTime()}"
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def wave(self, alone: list[Run], together: list[Run]) -> None:
        """Measure runs that each need all the cores for their first call, and then those that can share them."""
        again = []
        with ExitStack() as stack:
            workers = {run: Worker(measure, run) for run in alone + together if time.monotonic() < self._end}
            for worker in workers.values():
                stack.callback(worker.stop)
            self._wait(list(workers.values()))
            for group in [*([run] for run in alone), together]:
                for run in filter(workers.get, group):
                    workers[run].advance()
                self._wait([workers[run] for run in group if run in workers])
                for run in group:
                    try:
                        self._finish(run, workers.get(run))
                    except Failure as failure:
                        # The card may have been full, or may take one process at a time.
                        if run.card and len(together) > 1 and not isinstance(failure, OutOfTime):
                            again.append(run)
                        else:
                            self._table.add(**_labels(run), verdict=f"FAILED: {failure}")
        for run in again:
            self.wave([], [run])

    def _wait(self, workers: list[Worker]) -> None:
        deadline = self._deadline()
        for worker in workers:
            worker.wait(deadline)

    def _finish(self, run: Run, worker: Worker | None) -> None:
        if worker is None:
            raise OutOfTime()
        # Runs on some of the cores made their first calls side by side on those cores, which says nothing.
        row = {} if (first := worker.result()) and run.cores else {"first_seconds": first}
        worker.advance()
        self._wait([worker])
        warm, peak, answers = worker.result()
        worker.stop()
        row |= {"warm_seconds": warm, "peak_mb": peak / 2**20}
        self._table.add(**_labels(run), **row, **self._compared(run, warm, answers))

    def _compared(self, run: Run, warm: float, answers: list[np.ndarray]) -> dict[str, str | float]:
        """With all the cores in float64; or for a run on some of them, with one."""
        key, job = (run.job, run.size, bool(run.cores)), JOBS[run.job]
        if not all(np.isfinite(part).all() for part in answers):
            return {"verdict": "FAILED: some answers are not finite"}
        if not run.card and run.precision == "float64" and len(run.cores) <= 1:
            self._references[key] = warm, answers
            return {"verdict": "ok"}
        if key not in self._references:
            return {"verdict": "FAILED: the run to compare it with failed"}
        seconds, expected = self._references[key]
        gap = largest_difference(answers, expected)
        is_equal = gap <= (job.tolerance if run.precision == "float64" else job.float32)
        return {"speed_up": seconds / warm, "difference": gap, "verdict": "ok" if is_equal else "DIFFERS"}


def _labels(run: Run) -> dict[str, str | float]:
    cores = len(run.cores) or cpu_count()
    device = "card" if run.card else f"CPU, {cores} core{'s' * (cores > 1)}"
    work = JOBS[run.job].title.format(run.size)
    return {"job": run.job, "size": run.size, "work": work, "device": device, "precision": run.precision}
