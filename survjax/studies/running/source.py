"""What the runner asks of either way to make replicates: as compiled batches, or in plain Python."""

import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from survjax.studies.config import Config
from survjax.studies.results import Note, Values
from survjax.trees import Json

Out = str | os.PathLike | None
Span = tuple[int, int, int]  # a design's number, and the start and stop of some of its replicates
Advance = Callable[[int], object]  # counts finished replicates
CHECKPOINT_SECONDS = 10.0


class Options(NamedTuple):
    """How a study is run. None of it changes the numbers."""

    out: Out = None
    overwrite: bool = False
    progress: bool = False
    chunk_size: int | None = None
    checkpoint_every: int | None = None
    config: Config = None  # as the user gave it


class Block(NamedTuple):
    """Some replicates of one design, which make one checkpoint."""

    span: Span
    values: Values
    notes: tuple[Note, ...] = ()


class Source(Protocol):
    """A study's function with its designs and its seed."""

    def identity(self) -> Json:
        """What a folder records of the function. A function that cannot make a study is refused here."""

    def blocks(self, spans: list[Span], options: Options, advance: Advance) -> Iterator[Block]:
        """Run these replicates. Each design's blocks come in order."""
