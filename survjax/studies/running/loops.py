"""Replicates of a plain Python function, shared out among the workers of an executor."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager
from functools import cached_property
from typing import NamedTuple

from survjax.machine import cpu_count
from survjax.runtime.padding import ceil_div
from survjax.studies.config import StudyError
from survjax.studies.designs import Design
from survjax.studies.results import joined
from survjax.studies.running.identity import source_fingerprint
from survjax.studies.running.reach import reach_digest
from survjax.studies.running.source import CHECKPOINT_SECONDS, Advance, Block, Options, Span
from survjax.studies.running.tasks import Replicate, Task, perform
from survjax.trees import Json

_TASKS, _LONGEST_TASK = 1024, 1000  # so that a cluster's workers all have work, and none holds much that is unsaved
_SENT_BYTES = 2**30  # of a function and the tables that it reads, over all tasks
# Each worker has a core to itself, and they could not share a card.
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Workers(NamedTuple):
    """Where replicates run."""

    executor: Executor | None  # None for this process alone
    is_own: bool = False  # it ends with the study, and its tasks with it


@contextmanager
def workers_for(given: Executor | None, count: int | None) -> Iterator[Workers]:
    """The user's executor; or else new processes, which hold no old copy of a module."""
    if given is not None or count == 1:
        yield Workers(given)
        return
    import loky

    pool = loky.ProcessPoolExecutor(count or cpu_count(), initializer=_serve, initargs=(os.getpid(),), env=_ENVIRONMENT)
    try:
        yield Workers(pool, is_own=True)
    finally:
        pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # on Windows a launcher may stand between them
        threading.Thread(target=watch, daemon=True).start()


def _perform_packed(function: bytes, design: bytes, seed: int, span: Span) -> Block:
    return perform(Task(pickle.loads(function), pickle.loads(design), seed, span))


def _packed(value: object) -> bytes:
    """With the code of a lambda or a notebook's function, which the standard executors could not send."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, ValueError, NotImplementedError) as error:
        raise StudyError(
            f"The study's function or a design holds something that cannot be sent to a worker ({error}). Create that "
            "inside the function, or run in this process with workers=1."
        ) from error


class Loops:
    """The `Source` of a study with jit=False."""

    def __init__(self, replicate: Replicate, seed: int, designs: list[Design], workers: Workers):
        self._replicate, self._seed, self._designs = replicate, seed, designs
        self._executor, self._is_own = workers

    def identity(self) -> Json:
        """The digests of its source, and of all the user's code and data that it reaches."""
        return {
            "function": source_fingerprint(self._replicate, with_values=False),
            "jit": False,
            "reach": reach_digest(self._replicate),
        }

    def blocks(self, spans: list[Span], options: Options, advance: Advance) -> Iterator[Block]:
        """The designs advance together. What is finished is handed over before any error is raised."""
        waiting: dict[int, list[Block]] = {}
        last, count = time.monotonic(), 0
        with closing(self._performed(self._tasks(spans, options))) as results:
            while True:
                try:
                    block = next(results, None)
                except (Exception, KeyboardInterrupt):
                    yield from map(_merged, waiting.values())
                    raise
                if block is None:
                    break
                number, start, stop = block.span
                waiting.setdefault(number, []).append(block)
                advance(stop - start)
                count += stop - start
                every = options.checkpoint_every
                if count >= every if every else time.monotonic() - last >= CHECKPOINT_SECONDS:
                    yield from map(_merged, waiting.values())
                    waiting, last, count = {}, time.monotonic(), 0
        yield from map(_merged, waiting.values())

    @cached_property
    def _function(self) -> bytes:
        return _packed(self._replicate)

    def _tasks(self, spans: list[Span], options: Options) -> list[Span]:
        total, size = sum(stop - start for _, start, stop in spans), options.chunk_size
        if size is None:
            sent = 1 if self._executor is None else len(self._function) + len(_packed(self._designs[0]))
            count = min(_TASKS, max(_SENT_BYTES // sent, 4 * cpu_count()))
            size = max(min(ceil_div(total, count), options.checkpoint_every or _LONGEST_TASK), 1)
        tasks = [(own, low, min(low + size, stop)) for own, start, stop in spans for low in range(start, stop, size)]
        return sorted(tasks, key=lambda task: task[1])

    def _performed(self, tasks: list[Span]) -> Generator[Block, None, None]:
        if self._executor is None:
            yield from (perform(Task(self._replicate, self._designs[span[0]], self._seed, span)) for span in tasks)
            return
        designs = {number: _packed(self._designs[number]) for number in {span[0] for span in tasks}}
        futures: deque[Future] = deque()
        try:
            for span in tasks:
                futures.append(
                    self._executor.submit(_perform_packed, self._function, designs[span[0]], self._seed, span)
                )
            while futures:
                yield futures.popleft().result()
        except BrokenExecutor as error:
            raise StudyError(
                "A worker died, as one does when memory runs out or compiled code crashes. With out=, finished "
                "replicates are saved. Run again with fewer workers=, or with workers=1 to see the cause."
            ) from error
        finally:
            for future in () if self._is_own else futures:
                future.cancel()


def _merged(blocks: list[Block]) -> Block:
    span = *blocks[0].span[:2], blocks[-1].span[2]
    return Block(span, joined([own.values for own in blocks]), tuple(note for own in blocks for note in own.notes))
