"""A group of designs as one batch of replicates."""

from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.runtime.batch import Job, Prepared, Progress
from survjax.runtime.draws import key_from
from survjax.studies.config import StudyError
from survjax.studies.designs import FLOAT, WHOLE, Design, Group, filled
from survjax.studies.results import Values, is_status
from survjax.trees import PyTree

Simulate = Callable[[Array, Design], PyTree]
Span = tuple[int, int, int]  # a design's number, and the start and stop of some of its replicates


def replicate(member: tuple[Array, Array, Array], simulate: Simulate, seed: Array, template: Design) -> dict:
    """One replicate's statistics, as one vector under their names."""
    design_number, number, floats = member
    key = jax.random.fold_in(jax.random.fold_in(key_from(seed), design_number), number)
    statistics = simulate(key, filled(template, floats))
    statistics = statistics._asdict() if hasattr(statistics, "_asdict") else statistics
    if not isinstance(statistics, Mapping) or not statistics:
        raise StudyError(f"The study's function must return a dict of statistics, not {type(statistics).__name__}.")
    parts = {str(name): _as_numbers(str(name), value) for name, value in statistics.items()}
    # The worst of an array of statuses stands for the whole, and those of its rows follow all else.
    statuses = {name: jnp.abs(part) for name, part in parts.items() if is_status(name)}
    rows = {
        f"{name}[{row}]": jnp.max(part[row]) for name, part in statuses.items() if part.ndim for row in range(len(part))
    }
    parts |= {name: jnp.max(part) for name, part in statuses.items()} | rows
    names = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, part in parts.items()
        for index in np.ndindex(part.shape)
    ]
    return {tuple(names): jnp.concatenate([part.ravel() for part in parts.values()])}


def _as_numbers(name: str, value: object) -> Array:
    if isinstance(value, Mapping | str | None) or hasattr(value, "_fields"):
        raise StudyError(
            f"The statistic {name!r} is a {type(value).__name__}, but each must be a number or an array. Return one "
            f"flat dict, with a method's name ahead of its statistics: {{'{name}.b': ..., '{name}.status': ...}}."
        )
    return jnp.asarray(value, float)


class Replicates:
    """Runs any of the replicates of a group's designs."""

    def __init__(self, simulate: Simulate, seed: int, group: Group):
        self.group, self._floats = group, dict(zip(group.numbers, group.floats))
        members = self._members([(group.numbers[0], 0, 1)])
        self.job = Job(replicate, members, (simulate, np.int64(seed), group.template), keep=True)

    def digest(self) -> str:
        """Stands for what the function computes for these designs."""
        try:
            return self.job.digest
        except (TypeError, ValueError) as error:
            if isinstance(error, StudyError) or not (hint := self._hint(error)):
                raise
            raise StudyError(f"The study's function failed: {str(error).splitlines()[0]} {hint}") from error

    def _hint(self, error: Exception) -> str:
        template = self.group.template
        if isinstance(error, jax.errors.JAXTypeError) or "Tracer" in str(error):
            floats = [name for name, value in template.items() if isinstance(value, str) and value == FLOAT]
            traced = f"The floats of a design ({', '.join(floats)}) are traced: make a size an int. " if floats else ""
            for name in (name for name, value in template.items() if isinstance(value, str) and value == WHOLE):
                traced += f"{name!r} is traced: for a shape, use design['{name}_max'] and weights of zero. "
            return (
                f"{traced}Write jnp.where for if, and fit with survjax.core, since the formula layer cannot be traced."
            )
        for name, value in template.items():
            if isinstance(value, list | tuple):
                return f"The design's {name!r} is a list. For one design a value, use studies.grid({name}=[...])."
        return ""

    def _members(self, spans: list[Span]) -> tuple[np.ndarray, ...]:
        counts = [stop - start for _, start, stop in spans]
        return (
            np.repeat(np.array([design for design, _, _ in spans], np.uint32), counts),
            np.concatenate([np.arange(start, stop, dtype=np.uint32) for _, start, stop in spans]),
            np.repeat([self._floats[design] for design, _, _ in spans], counts, axis=0),
        )

    def run(self, spans: list[Span], prepared: Prepared, progress: Progress = None) -> Iterator[tuple[Span, Values]]:
        """Each span's statistics."""
        [(names, table)] = self.job.run(self._members(spans), progress, prepared).items()
        parts = np.split(table, np.cumsum([stop - start for _, start, stop in spans])[:-1])
        return ((span, dict(zip(names, part.T))) for span, part in zip(spans, parts))
