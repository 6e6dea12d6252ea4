"""Replicates of a pure JAX function: a compiled batch for each group of designs."""

import hashlib
import time
from collections.abc import Callable, Hashable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.messages import show
from survjax.runtime.batch import Job, Prepared, Progress
from survjax.runtime.processes import from_all_processes
from survjax.runtime.settings import key_from
from survjax.studies.config import StudyError
from survjax.studies.designs import FLOAT, WHOLE, Design, Group, filled, grouped
from survjax.studies.running.identity import source_fingerprint
from survjax.studies.running.source import CHECKPOINT_SECONDS, Advance, Block, Options, Span
from survjax.studies.running.statistics import flattened
from survjax.trees import Json, PyTree

Simulate = Callable[[Array, Design], PyTree]
_LONGEST_ROUND = 2**22  # replicates


def replicate(member: tuple[Array, Array, Array], simulate: Simulate, seed: Array, template: Design) -> dict:
    """One replicate's statistics, as one vector under their names."""
    design_number, number, floats = member
    key = jax.random.fold_in(jax.random.fold_in(key_from(seed), design_number), number)
    names, values = flattened(simulate(key, filled(template, floats)), jnp)
    return {names: values}


class Replicates:
    """Runs any of the replicates of a group's designs."""

    def __init__(self, simulate: Simulate, seed: int, group: Group):
        self.group, self._floats = group, dict(zip(group.numbers, group.floats))
        self._first = self._members([(group.numbers[0], 0, 1)])
        self.job = Job(replicate, self._first, (simulate, np.int64(seed), group.template), keep=True)

    def digest(self) -> str:
        """Trace the function, and give what stands for all that it computes for these designs."""
        try:
            self.job, digest = self.job.outlined(self._first)
            return digest
        except AttributeError as error:
            if not hasattr(np.random.Generator, str(error.name)):
                raise
            raise StudyError(
                f"The study's function calls rng.{error.name}(), but it is given a JAX key. For a NumPy generator and "
                "plain Python, add jit=False (in a config, jit = false)."
            ) from error
        except KeyError as error:
            if error.args[:1] != (name := str(error.args and error.args[0]),) or name in self.group.template:
                raise
            raise StudyError(
                f"The study's function looks up {name!r}, but the design has only {show(self.group.template, 20)}. If "
                "that is a key of the design, add it."
            ) from error
        except (TypeError, ValueError) as error:
            if isinstance(error, StudyError) or not (hint := self._hint(error)):
                raise
            raise StudyError(f"The study's function failed: {str(error).splitlines()[0]} {hint}") from error

    def _hint(self, error: Exception) -> str:
        template = self.group.template
        if "to have the same dtypes" in str(error):
            return "If a jitted function has read the same NumPy array in float32, call jax.clear_caches() first."
        of_lists = [
            f"The design's {name!r} is a list. For one design a value, use studies.grid({name}=[...]), or a "
            "config's [grid]."
            for name, value in template.items()
            if isinstance(value, list | tuple)
        ]
        if of_lists and "'list'" in str(error):
            return of_lists[0]
        if isinstance(error, jax.errors.JAXTypeError) or "Tracer" in str(error):
            floats = [name for name, value in template.items() if isinstance(value, str) and value == FLOAT]
            traced = f"The floats of a design ({', '.join(floats)}) are traced: make a size an int. " if floats else ""
            for name in (name for name, value in template.items() if isinstance(value, str) and value == WHOLE):
                traced += f"{name!r} is traced: for a shape, use design['{name}_max'] and weights of zero. "
            return (
                f"{traced}Write jnp.where for if, and fit with survjax.core, since the formula layer cannot be traced. "
                "Or run it as plain Python, with jit=False (in a config, jit = false)."
            )
        return of_lists[0] if of_lists else ""

    def _members(self, spans: list[Span]) -> tuple[np.ndarray, ...]:
        counts = [stop - start for _, start, stop in spans]
        return (
            np.repeat(np.array([design for design, _, _ in spans], np.uint32), counts),
            np.concatenate([np.arange(start, stop, dtype=np.uint32) for _, start, stop in spans]),
            np.repeat([self._floats[design] for design, _, _ in spans], counts, axis=0),
        )

    def run(self, spans: list[Span], prepared: Prepared, progress: Progress = None) -> Iterator[Block]:
        """Each span's statistics."""
        [(names, table)] = self.job.run(self._members(spans), progress, prepared).items()
        parts = np.split(table, np.cumsum([stop - start for _, start, stop in spans])[:-1])
        return (Block(span, dict(zip(names, part.T))) for span, part in zip(spans, parts))


class Batches:
    """The `Source` of a traced study.

    Args: largest: as in `grouped`. known: the jobs of earlier sources of this function and seed, which this adds to.
    """

    def __init__(
        self,
        simulate: Simulate,
        seed: int,
        designs: list[Design],
        largest: Mapping[str, int],
        known: dict[Hashable, tuple[Job, str]],
    ):
        self._simulate, self._seed, self._known = simulate, seed, known
        self._batches = [Replicates(simulate, seed, group) for group in grouped(designs, largest)]

    def identity(self) -> Json:
        """The digests of its source and of its programs."""
        fingerprint, digests = source_fingerprint(self._simulate), []
        for batch in self._batches:
            if batch.group.key not in self._known:
                digest = batch.digest()
                if not self._known and digest != Replicates(self._simulate, self._seed, batch.group).digest():
                    raise StudyError(
                        "The study's function gives another program each time it is called, as when it draws from "
                        "np.random or random. It is called only once, so replicates would share those draws. Use "
                        "jax.random with the key."
                    )
                self._known[batch.group.key] = batch.job, digest
            batch.job, digest = self._known[batch.group.key]
            digests.append(digest)
        return {"function": fingerprint, "program": hashlib.sha256(" ".join(digests).encode()).hexdigest()}

    def blocks(self, spans: list[Span], options: Options, advance: Advance) -> Iterator[Block]:
        """One group of designs after another."""
        for batch in self._batches:
            numbers = set(batch.group.numbers)
            yield from _rounds(batch, [span for span in spans if span[0] in numbers], options, advance)


def _rounds(batch: Replicates, spans: list[Span], options: Options, advance: Advance) -> Iterator[Block]:
    """Run the spans in rounds of about CHECKPOINT_SECONDS, each of which keeps every device full."""
    if not (left := sum(stop - start for _, start, stop in spans)):
        return
    every = options.checkpoint_every if options.out is not None else None
    prepared = batch.job.prepare(min(left, every or left), True, options.chunk_size)
    size = every or (prepared.round_size if options.out is not None else _LONGEST_ROUND)
    while spans := [span for span in spans if span[1] < span[2]]:
        taken, room = [], size
        for place, (number, start, stop) in enumerate(spans[:1] if every else spans):
            if room:
                end = min(stop, start + room)
                taken.append((number, start, end))
                spans[place], room = (number, end, stop), room - (end - start)
        started = time.monotonic()
        found = batch.run(taken, prepared, advance)
        seconds = float(from_all_processes(np.float32(time.monotonic() - started)).max())
        yield from found
        if not every:
            wanted = min(size * min(CHECKPOINT_SECONDS / max(seconds, 1e-6), 16), _LONGEST_ROUND)
            size = prepared.round_size * max(int(wanted / prepared.round_size), 1)
