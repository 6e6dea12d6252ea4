"""The results of a study: every replicate's statistics, and their means with Monte Carlo errors."""

import html
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.messages import counted
from survjax.printing import Printable
from survjax.studies import comparison, figures, performance
from survjax.studies.performance import own_status
from survjax.trees import Json

Values = dict[str, np.ndarray]  # each statistic's replicates


class Note(NamedTuple):
    """What a replicate in plain Python raised, or was warned of."""

    design: int
    replicate: int
    kind: str  # "error" or "warning"
    message: str


def count(values: Values) -> int:
    """The number of replicates."""
    return len(next(iter(values.values()), ()))


def joined(parts: list[Values]) -> Values:
    """The replicates of several blocks, in turn. A statistic that a block lacks is NaN there."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate([part[name] if name in part else np.full(count(part), np.nan) for part in parts])
        for name in names
    }


def aligned(designs: list[Values]) -> tuple[Values, ...]:
    """The same, in which a design that has no statistics, as it raised or has yet to run, has the others' as NaN."""
    names = dict.fromkeys(name for values in designs for name in values)
    return tuple(
        values if set(values) - {"status"} else {name: np.full(count(values), np.nan) for name in names} | values
        for values in designs
    )


def is_timing(name: str) -> bool:
    """Whether a statistic is a running time, which no two runs share."""
    return name.partition("[")[0].endswith("seconds")


def is_status(name: str) -> bool:
    """Whether a statistic is the status of the replicate, of one method, or of one of its causes."""
    return name.partition("[")[0].rpartition(".")[2] == "status"


def _part(name: str) -> tuple[str | None, str | None]:
    """The method that a statistic belongs to, and its place along an array's first axis; None for all."""
    stem, _, index = name.partition("[")
    return stem.partition(".")[0] if "." in stem else None, re.match(r"\d*", index)[0] or None  # type: ignore[index]


def succeeded(values: Values, statistic: str | None = None) -> np.ndarray:
    """Marks the replicates with every status zero and every statistic finite.

    For one `statistic`, only its own method counts, and in an array only its own row, such as a cause's.
    """
    names = list(values)
    if statistic is not None:
        method, row = _part(statistic)
        names = [name for name in names if _part(name)[0] in (None, method) and _part(name)[1] in (None, row)]
        names = [
            name
            for name in names
            if not is_status(name) or own_status(values, name.partition("[")[0], statistic) == name
        ]
    return np.all([values[name] == 0 if is_status(name) else np.isfinite(values[name]) for name in names], axis=0)


def describe(sample: np.ndarray) -> dict[str, float]:
    """Mean and standard deviation, each with its Monte Carlo standard error."""
    n = len(sample)
    if n < 2:
        return {"mean": sample[0] if n else np.nan, "sd": np.nan, "mcse": np.nan, "sd_mcse": np.nan}
    sd, squares = sample.std(ddof=1), (sample - sample.mean()) ** 2
    sd_mcse = squares.std(ddof=1) / (2 * sd * n**0.5) if sd else 0.0
    return {"mean": sample.mean(), "sd": sd, "mcse": sd / n**0.5, "sd_mcse": sd_mcse}


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Printable):
    """What `run` returns. Failed replicates are counted, and left out of the means."""

    designs: tuple[Json, ...]
    seed: int
    _values: tuple[Values, ...] = field(repr=False)
    _notes: tuple[Note, ...] = field(default=(), repr=False)
    n_pending: int = 0  #: replicates, in all designs, that a loaded study has yet to run

    @property
    def table(self) -> pd.DataFrame:
        """A row for each design and statistic: mean, sd, their Monte Carlo errors, and the counts of replicates."""
        rows = []
        for number, (design, values) in enumerate(zip(self.designs, self._values)):
            design = {
                f"design_{key}" if key in performance.SUMMARY_COLUMNS else key: value for key, value in design.items()
            }
            for name in (name for name in values if not is_status(name)):
                good = succeeded(values, name)
                counts = {"replicates": int(good.sum()), "failed": int((~good).sum())}
                rows.append({"design": number, **design, "statistic": name, **describe(values[name][good]), **counts})
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(performance.SUMMARY_COLUMNS))

    @property
    def messages(self) -> pd.DataFrame:
        """With jit=False, what replicates raised, and survjax's warnings in them.

        The columns are `design`, `replicate`, `kind` ("error" or "warning") and `message`.
        """
        return pd.DataFrame(sorted(self._notes, key=lambda note: note[:2]), columns=list(Note._fields))

    @property
    def n_failed(self) -> int:
        """The number of replicates, in all designs, in which anything failed."""
        return sum(int((~succeeded(values)).sum()) for values in self._values if values)

    def values(self, design: int = 0) -> pd.DataFrame:
        """Every replicate of one design, given by its number, with a column `failed`."""
        values = self._of_design(design)
        return pd.DataFrame(values | {"failed": ~succeeded(values)}).rename_axis("replicate")

    def performance(
        self,
        estimate: list | str,
        se: list | str | None = None,
        truth: dict | int | str | None = None,
        *,
        status: str | None = None,
        level: float = 0.95,
        null: float = 0.0,
    ) -> pd.DataFrame:
        """An estimator's bias, standard errors, MSE, coverage and power, each with its Monte Carlo error (`_mcse`).

        There is a row for each design and method. Only a replicate's own estimate, standard error and status decide
        whether it counts. The formulas are those of Morris, White and Crowther (2019), Table 6.

        Args:
            estimate, se, status: names of statistics, or lists with one for each method. "b" stands for "cox.b",
                "aft.b" and so on, each with its own ".status".
            truth: a number, a key of the design, a statistic, a function of the design, or a dict of those by method.
                Without it, the table has no bias, MSE or coverage.
            level, null: of the Wald interval, and the value that the test of power is against.
        """
        found = performance.samples(self.designs, self._values, estimate, se, 0.0 if truth is None else truth, status)
        table = performance.table(found, level, null)
        lacking = [name for name in table if truth is None and name.removesuffix("_mcse") in performance.NEED_TRUTH]
        return table.drop(columns=lacking)

    def compare(
        self,
        first: str,
        second: str,
        measure: str = "mean",
        *,
        se: Any = None,
        truth: str | None = None,
        level: float = 0.95,
        null: float = 0.0,
    ) -> pd.DataFrame:
        """One statistic less another, by design: the `difference`, its Monte Carlo error `mcse`, and a 95% interval.

        Both come from the same data sets, so the error is that of paired differences. A replicate counts if neither
        statistic failed in it.

        Args:
            first, second: whole names, such as "cox.b" and "aft.b".
            measure: their "mean", or one of the measures of `performance`, such as "mse" or "coverage".
            se: the names of their two standard errors; "se" stands for each method's own.
            truth, level, null: as in `performance`. Bias, MSE and coverage need `truth`.
        """
        comparison.check_measure(measure, se, truth, null)
        if isinstance(se, str) and se not in self._values[0]:
            se = [f"{name.partition('.')[0]}.{se}" for name in (first, second)]
        found = performance.samples(
            self.designs, self._values, [first, second], se, 0.0 if truth is None else truth, None
        )
        return comparison.paired_table(list(zip(found[::2], found[1::2])), measure, level, null)

    def plot(
        self,
        statistic: str,
        by: str,
        *,
        panels: str | Iterable[str] | None = None,
        ax: plots.Axes | None = None,
        **style: object,
    ) -> plots.Axes | np.ndarray:
        """The means in `table` against one key of the designs, with 95% Monte Carlo intervals. Returns the axes.

        Args:
            statistic: a name or a list of them. "b" stands for "cox.b", "aft.b" and so on.
            panels: a key with a panel for each value, or two for rows and columns; "statistic" will do as one. `ax` and
                the result are then arrays. Any other key that varies gets lines of its own.
        """
        return figures.plot_means(self.table, statistic, figures.Layout(by, panels, ax, style))

    def plot_performance(
        self,
        measure: str,
        by: str,
        *arguments: Any,
        panels: str | Iterable[str] | None = None,
        ax: plots.Axes | None = None,
        **options: Any,
    ) -> plots.Axes | np.ndarray:
        """One column of `performance` against one key of the designs, with 95% Monte Carlo intervals.

        Other arguments are those of `performance`, `panels` as in `plot`, and any plot's options. Returns the axes.
        """
        own = {
            name: options.pop(name)
            for name in ("estimate", "se", "truth", "status", "level", "null")
            if name in options
        }
        layout = figures.Layout(by, panels, ax, options)
        return figures.plot_measure(self.performance(*arguments, **own), measure, own.get("level", 0.95), layout)

    def plot_zip(
        self,
        design: int,
        estimate: str,
        se: str,
        truth: int | str | None = None,
        *,
        status: str | None = None,
        level: float = 0.95,
        ax: plots.Axes | None = None,
        **style: object,
    ) -> plots.Axes:
        """One design's intervals from one method, ranked by how far they miss the truth. Returns the axes."""
        values = self._of_design(design)
        performance.require_truth("coverage", truth)
        found = performance.samples([self.designs[design]], [values], estimate, se, truth, status)
        return figures.plot_zip(found, level, ax, style)

    def _of_design(self, number: int) -> Values:
        if not isinstance(number, int | np.integer):
            raise TypeError(f"Give a design's number, as in the column 'design' of the table, not {number!r}.")
        if not -len(self.designs) <= number < len(self.designs):
            raise IndexError(f"There is no design {number}. They are numbered from 0 to {len(self.designs) - 1}.")
        return self._values[number]

    def _blocks(self) -> list[str | pd.DataFrame]:
        blocks: list[str | pd.DataFrame] = [self.table.set_index("design")]
        blocks += [f"Not finished: {counted(self.n_pending, 'replicate')} to go."] * bool(self.n_pending)
        return [*blocks, *summaries(self._notes)]


def summaries(notes: tuple[Note, ...]) -> list[str]:
    """A sentence on the errors and one on the warnings, if there are any, with the most common of each."""
    found = []
    for kind, verb in (("error", "raised an error"), ("warning", "gave a warning")):
        if own := [note for note in notes if note.kind == kind]:
            [(message, _)] = Counter(note.message for note in own).most_common(1)
            number = counted(len({note[:2] for note in own}), "replicate")
            found.append(f"{number} {verb}; see .messages. The most common is: {message}")
    return found


@dataclass(frozen=True, repr=False, eq=False)
class StudyReport:
    """What a built-in study returns: its table, the checked config, and the runner's result. Print it."""

    table: pd.DataFrame
    config: Json
    result: StudyResult
    _text: str

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self._text)}</pre>'
