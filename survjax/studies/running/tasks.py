"""What a worker does for a study in plain Python: some replicates of one design."""

import copy
import traceback
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survjax.messages import show, silenced
from survjax.runtime.blas import one_blas_thread
from survjax.runtime.notice import quietly
from survjax.runtime.route import steady_route
from survjax.runtime.settings import own_settings
from survjax.studies.config import StudyError
from survjax.studies.designs import Design
from survjax.studies.results import Note, Values, is_timing, joined
from survjax.studies.running.source import Block, Span
from survjax.studies.running.statistics import flattened
from survjax.trees import PyTree

Replicate = Callable[[np.random.Generator, Design], PyTree]
_REPEATED = 16  # first replicates, whose statistics may be whole numbers that agree by chance
_LONGEST_MESSAGE = 2000


class Task(NamedTuple):
    """A span of a study."""

    replicate: Replicate
    design: Design
    seed: int
    span: Span


def perform(task: Task) -> Block:
    """Its numbers depend on nothing else that the worker has run, and on none of its settings."""
    number, start, stop = task.span
    rows, notes = [], list[Note]()
    with own_settings(only_draws=True), steady_route(), one_blas_thread(has_numpy=True), quietly():
        for place in range(start, stop):
            values, own = _one(task, place)
            if not place or (place < _REPEATED and not any(value[0] % 1 > 0 for value in _finite(values))):
                _require_same(values, _one(task, place)[0])
            rows.append(values)
            notes += [Note(number, place, kind, message[:_LONGEST_MESSAGE]) for kind, message in dict.fromkeys(own)]
    return Block(task.span, joined(rows), tuple(notes))


def _finite(values: Values) -> list[np.ndarray]:
    return [value for name, value in values.items() if np.isfinite(value[0]) and not is_timing(name)]


def _one(task: Task, place: int) -> tuple[Values, list[tuple[str, str]]]:
    """A replicate's statistics, and the kind and text of its messages."""
    rng = np.random.default_rng(np.random.SeedSequence(task.seed, spawn_key=(task.span[0], place)))
    with silenced() as warnings:
        try:
            found, errors = task.replicate(rng, copy.deepcopy(task.design)), []
        except (MemoryError, ImportError):  # these tell of the worker, and not of the data
            raise
        except (Exception, SystemExit) as error:
            found, errors = {"status": 1}, [("error", _described(error))]
    names, values = flattened(found, np)
    by_name = {"status": np.zeros(1)} | dict(zip(names, np.asarray(values)[:, None]))
    return by_name, [*(("warning", text) for text in warnings), *errors]


def _described(error: BaseException) -> str:
    """With the line of the study's own function, which comes second in the traceback."""
    lines = [line for _, line in traceback.walk_tb(error.__traceback__)]
    return f"{type(error).__name__}: {error}" + "".join(f" (line {line})" for line in lines[1:2])


def _require_same(first: Values, second: Values) -> None:
    both = joined([first, second])
    differ = [name for name, pair in both.items() if not np.isclose(pair[0], pair[1], 1e-6, 1e-12, equal_nan=True)]
    if differ := [name for name in differ if not is_timing(name)]:
        raise StudyError(
            f"Called twice with the same generator, the study's function gave other values of {show(differ)}. Take "
            "every draw from its first argument, as in rng.normal() or data.sample(random_state=rng), and change no "
            "table from outside it. If the statistic is a running time, end its name with 'seconds'."
        )
