"""The two ways to run a user's function: traced and compiled, or as plain Python on workers."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax

from survjax.runtime.platforms import traced_afresh
from survjax.runtime.settings import own_settings
from survjax.studies.config import StudyError, whole_number
from survjax.studies.designs import Design
from survjax.studies.running.loops import Loops, workers_for
from survjax.studies.running.replicates import Batches
from survjax.studies.running.source import Source

SourceOf = Callable[[list[Design], Mapping[str, int]], Source]  # from designs, and the largest traced integers


class Way(NamedTuple):
    """The user's choices, as `run` describes them."""

    jit: bool
    traced: str | Iterable[str]
    executor: Executor | None
    workers: int | None

    def check(self, function: object) -> None:
        """Refuse an option that this way would ignore."""
        if not callable(function):
            raise StudyError(
                f"The first argument must be the function simulate(key, design), not {type(function).__name__}."
            )
        if self.jit not in (True, False):
            raise StudyError(f"jit must be True or False (in a config, true or false), not {self.jit!r}.")
        if self.jit and (self.executor is not None or self.workers is not None):
            raise StudyError("executor= and workers= go with jit=False. A compiled study uses every core and device.")
        if not self.jit and self.traced:
            raise StudyError("traced= is for a compiled study. With jit=False, leave it out.")
        if self.executor is not None and (self.workers is not None or isinstance(self.executor, type)):
            raise StudyError("Give either workers=4, or an executor with its own, as in ThreadPoolExecutor(4).")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise StudyError(f"executor must be one of concurrent.futures' kind, not {self.executor!r}.")
        if not self.jit and jax.process_count() > 1:
            raise StudyError("With jit=False, start one process, and reach other machines through executor=.")

    @contextmanager
    def opened(self, function: Callable, seed: int) -> Iterator[SourceOf]:
        """The scope in which its replicates can be run."""
        if self.jit:
            with own_settings(only_draws=True), traced_afresh():
                yield partial(Batches, function, seed, known={})
            return
        workers = None if self.workers is None else whole_number(self.workers, "workers", 1, 4096)
        with workers_for(self.executor, workers) as found:
            yield lambda designs, _: Loops(function, seed, designs, found)
