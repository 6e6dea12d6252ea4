"""The value of one key of a design, such as the sample size, at which a statistic has a given mean, such as a power."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.messages import show, warn
from survjax.printing import Printable
from survjax.studies.config import StudyError, real_number, whole_number
from survjax.studies.designs import Design, as_python, largest_values, read_designs
from survjax.studies.performance import critical_value
from survjax.studies.results import StudyResult, summaries
from survjax.studies.running.execution import check_memory, execute
from survjax.studies.running.replicates import Simulate
from survjax.studies.running.source import Options
from survjax.studies.running.tasks import Replicate
from survjax.studies.running.ways import Way

_CLOSE = 0.25  # Monte Carlo errors between two means, within which a straight line joins them
_FEW_WHOLE = 20  # a shorter range of integers is more likely an effect's, written without its decimal points
_NARROW = 1e-6  # of the range; a mean that jumps is located so closely


@dataclass(frozen=True, repr=False, eq=False)
class Solved(Printable):
    """What `solve` returns."""

    value: float  #: at which the mean reaches the target
    lower: float  #: the limits of its Monte Carlo interval; infinite where that reaches beyond `between`
    upper: float
    table: pd.DataFrame  #: each value that was tried, with its `mean`, `mcse`, and counts of replicates
    _words: tuple[str, str, str]  # the key, the target and the level

    def _blocks(self) -> list[str | pd.DataFrame]:
        key, target, level = self._words
        value, lower, upper = (
            f"{own:,}" if isinstance(own, int) else f"{own:.4g}" for own in (self.value, self.lower, self.upper)
        )
        return [f"{key} = {value} {target}; {level} Monte Carlo interval {lower} to {upper}."]


class _Trial(NamedTuple):
    mean: float
    mcse: float
    replicates: int
    failed: int


class _Search:
    """Crossings of a noisy rising or falling curve. Each value is run once, and serves every later search."""

    def __init__(self, evaluate: Callable[[float], _Trial], between: tuple[float, float], target: float):
        self._evaluate, self._target, self._between = evaluate, target, between
        self._is_whole = isinstance(between[0], int)
        self.trials = {end: evaluate(end) for end in between}
        self._sign = 1 if self.trials[between[1]].mean >= self.trials[between[0]].mean else -1

    def crossing(self, errors: float) -> float:
        """Where the mean is so many of its Monte Carlo errors beyond the target, going up the range."""

        def excess(value: float) -> float:
            return self._sign * (self.trials[value].mean - self._target) - errors * self.trials[value].mcse

        # A limit is the outermost crossing among the values that have been tried.
        tried = sorted(self.trials)
        if excess(tried[0]) >= 0 or excess(tried[-1]) < 0:
            return -math.inf if excess(tried[0]) >= 0 else math.inf
        pairs = [(low, high) for low, high in pairwise(tried) if excess(low) < 0 <= excess(high)]
        low, high = pairs[-1 if errors > 0 else 0]
        least = 1 if self._is_whole else _NARROW * (self._between[1] - self._between[0])
        while True:
            share = excess(low) / (excess(low) - excess(high))
            is_close = excess(high) - excess(low) <= _CLOSE * min(self.trials[low].mcse, self.trials[high].mcse)
            if is_close or high - low <= least:
                found = low + share * (high - low)
                # A whole number is rounded to the side on which the mean is at least the target.
                return (math.ceil if self._sign > 0 else math.floor)(found) if self._is_whole else float(found)
            # False position, kept off the ends, where a flat curve would hold it.
            middle = low + min(max(share, 0.2), 0.8) * (high - low)
            middle = min(max(round(middle), low + 1), high - 1) if self._is_whole else middle
            self.trials[middle] = self._evaluate(middle)
            low, high = (middle, high) if excess(middle) < 0 else (low, middle)


def solve(
    simulate: Simulate | Replicate,
    design: Mapping[str, object],
    vary: str,
    target: Mapping[str, float],
    between: tuple[float, float],
    replicates: int = 2000,
    seed: int = 0,
    *,
    level: float = 0.95,
    traced: str | Iterable[str] = (),
    progress: bool = True,
    jit: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Solved:
    """Find the sample size, number of events or effect that gives a power, or any other mean of a statistic.

    Every value that is tried gets the same random numbers, which are those of a study of that one design. The interval
    holds the values whose simulated means do not differ from the target at this `level`; more replicates narrow it.

    Args:
        simulate: the function of one replicate, as in `run`.
        design: the other keys, which stay fixed.
        vary: the key to solve for.
        target: one statistic with the mean that it is to have, such as {"rejects": 0.9}.
        between: two values whose means lie on either side of the target. If both are integers, so is the answer,
            unless `design` gives this key a float. So write an effect's range as (0.0, 1.0).
        traced: as in `run`. With traced="n", all sizes share one program, and `design["n_max"]` is the upper end.

    Other arguments are as in `run`.

    >>> import jax, survjax as sj
    >>> def simulate(key, design):
    ...     return {"rejects": design["effect"] + jax.random.normal(key) > 1.96}
    >>> found = sj.studies.solve(simulate, {}, "effect", {"rejects": 0.8}, (0.0, 5.0), progress=False)
    >>> round(found.value, 1)
    2.8
    """
    (way := Way(jit, traced, executor, workers)).check(simulate)
    if not isinstance(design, Mapping | pd.Series) or not isinstance(vary, str):
        raise StudyError("Give one design as a dict, and then the name of the key to solve for, as in vary='n'.")
    if not isinstance(target, Mapping) or len(target) != 1:
        raise StudyError(f"target must name one statistic with its mean, as in {{'rejects': 0.9}}, not {target!r}.")
    [(statistic, wanted)], [fixed] = target.items(), read_designs(design, is_saved=False, is_traced=jit)
    wanted, z, ends = real_number(wanted, "target"), critical_value(level), _read_range(between, fixed.get(vary))
    replicates, seed = whole_number(replicates, "replicates", 2, 2**31 - 1), whole_number(seed, "seed", 0, 2**63 - 1)
    largest = largest_values([fixed | {vary: end} for end in ends], traced)
    notes: list = []
    with way.opened(simulate, seed) as source_of:

        def evaluate(value: float) -> _Trial:
            designs: list[Design] = [fixed | {vary: value}]
            source, manifest = source_of(designs, largest), {"designs": designs, "replicates": replicates, "seed": seed}
            check_memory(manifest, statistics=1)
            result = execute(source, manifest | source.identity(), Options(progress=progress))
            notes.extend(note._replace(design=value) for note in result._notes)  # type: ignore[arg-type]
            return _trial(result, statistic, f"{vary} = {value:g}")

        search = _Search(evaluate, ends, wanted)
        if math.isinf(value := search.crossing(0)):
            means = " and ".join(f"{search.trials[end].mean:.4g} at {vary} = {end:g}" for end in ends)
            raise StudyError(
                f"The mean of {statistic!r} is {means}, so {wanted:g} does not lie between them. Widen between=, and "
                f"check that the function reads design[{vary!r}]."
            )
        lower, upper = min(search.crossing(-z), value), max(search.crossing(z), value)
    table = pd.DataFrame(list(search.trials.values()), pd.Index(list(search.trials), name=vary)).sort_index()
    said = [text.replace("; see .messages", "") for text in summaries(tuple(notes))]
    if table["failed"].any():
        said.insert(
            0, "Some replicates failed, and are left out of the means; the table's column 'failed' counts them."
        )
    if said:
        warn("\n".join(said))
    words = f"gives {statistic!r} a mean of {'at least ' * isinstance(value, int)}{wanted:g}"
    return Solved(value, lower, upper, table, (vary, words, f"{100 * level:g}%"))


def _read_range(between: tuple[float, float], given: object) -> tuple[float, float]:
    if np.shape(between) != (2,) or len({real_number(end, "between") for end in between}) < 2:
        raise StudyError(f"between must be two different numbers, such as (100, 2000), not {between!r}.")
    is_whole = all(isinstance(as_python(end), int) for end in between) and not isinstance(given, float)
    if is_whole and given is None and abs(between[1] - between[0]) < _FEW_WHOLE:
        raise StudyError(
            f"between={tuple(between)} would try only whole numbers. For any number write "
            f"{tuple(map(float, between))}; or if whole ones are meant, give the design one for that key."
        )
    low, high = sorted(map(int if is_whole else float, between))
    return low, high


def _trial(result: StudyResult, statistic: str, where: str) -> _Trial:
    table = result.table.set_index("statistic")
    if len(table) and statistic not in table.index:
        raise StudyError(f"There is no statistic {statistic!r}. The statistics are {show(table.index, 20)}.")
    if not len(table) or table.loc[statistic, "replicates"] < 2:
        errors = "".join(f" {message}" for message in result.messages.query("kind == 'error'")["message"][:1])
        raise StudyError(f"At {where}, nearly every replicate fails. Narrow between=, or mend the function.{errors}")
    return _Trial(*(table.loc[statistic, name] for name in _Trial._fields))
