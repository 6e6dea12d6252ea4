"""`Standardized`: curves averaged over a population, if everyone had each value of a variable."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.bands import Bands, log_bands, probability_bands, wald_bands
from survjax.frames.inputs import Label
from survjax.models.inference.comparisons import differences_and_ratios, place_of_base, wald
from survjax.models.prediction.curves import Curves, Layout
from survjax.models.reporting.report import Report, interval_heading, read_labels
from survjax.printing import Printable, interval_text, rounded_p


class Estimand(NamedTuple):
    """What was standardised. Results can be pooled if they share it."""

    quantity: str
    title: str  # that in words, with any cause or state
    variables: tuple[str, ...]
    values: tuple
    times: tuple[float, ...]
    level: float
    interval: str
    population: str
    is_doubly_robust: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Standardized(Printable):
    """The result of `standardize`, for each value and time."""

    _estimand: Estimand
    _estimates: np.ndarray  # (tables, values, times)
    _covariances: np.ndarray  # (tables, values, values, times)
    _df: float  # of a complete table
    n: int  #: the subjects that were averaged over
    _t_df: float = np.inf  # of one table's errors, if its clusters are few

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value and time: `value`, `time`, `estimate`, `se`, `lower` and `upper`."""
        values, times = self._values, self._times
        keys = {"value": values.repeat(len(times)), "time": np.tile(times, len(values))}
        return pd.DataFrame(keys | {name: part.ravel() for name, part in self._bands._asdict().items()})

    @property
    def curves(self) -> Curves:
        """The estimates, as a curve for each value."""
        return Layout(self._times, self._names).curves(f"Standardised {self._estimand.title}", *self._bands)

    def compare(self, versus: Label | None = None) -> pd.DataFrame:
        """Each value's difference from the first, or from `versus`, and its ratio, whose `se` is on the log scale."""
        base = place_of_base(self._values, versus)
        moments = self._estimates, np.einsum("mvvt->mvt", self._covariances), self._covariances[:, base]
        return differences_and_ratios(
            moments, self._values, base, self._times, self._estimand.level, self._reference_df
        )

    def plot(self, ax: plots.Axes | None = None, bands: bool | str = True, **style: object) -> plots.Axes:
        """A curve for each value, with the options of `Curves.plot`. Returns the axes."""
        return self.curves.plot(ax, bands, **style)

    def report(self, versus: Label | None = None, *, labels: dict | None = None, digits: int | None = None) -> Report:
        """The estimates, differences and ratios as a table for a paper. `labels` renames values such as "trt=1"."""
        names, rename = self._names, read_labels(labels, self._names)
        headings = [
            interval_heading(name, self._estimand.level) for name in (self._estimand.title, "difference", "ratio")
        ]
        rows = [
            {"Time": f"{row.time:.6g}", "Group": rename(name), headings[0]: self._text(row, digits)}
            for name, row in zip(names.repeat(len(self._times)), self.table.itertuples())
        ]
        if len(names) > 1:
            compared, base = self.compare(versus), place_of_base(self._values, versus)
            others = [row for k, row in enumerate(rows) if k // len(self._times) != base]
            for row in rows:
                row |= {headings[1]: "reference", headings[2]: "reference", "p (difference)": ""}
            for row, gap, ratio in zip(others, *(compared.loc[name].itertuples() for name in ("difference", "ratio"))):
                row |= {headings[1]: self._text(gap, digits), headings[2]: self._text(ratio, digits)}
                row["p (difference)"] = rounded_p(gap.p_value)
        order = np.arange(len(rows)).reshape(len(names), -1).T.ravel()
        return Report(pd.DataFrame(rows).iloc[order].reset_index(drop=True))

    @property
    def _reference_df(self) -> float:
        return self._df if len(self._estimates) > 1 else self._t_df

    @staticmethod
    def _text(row: pd.Series, digits: int | None) -> str:
        return interval_text(row.estimate, row.lower, row.upper, digits)

    @property
    def _values(self) -> pd.Index:
        return pd.Index(self._estimand.values, name="value")

    @property
    def _times(self) -> np.ndarray:
        return np.array(self._estimand.times)

    @property
    def _names(self) -> pd.Index:
        variables, values = self._estimand.variables, self._estimand.values
        return pd.Index(values if len(variables) > 1 else [f"{variables[0]}={value}" for value in values])

    @property
    def _bands(self) -> Bands:
        found = wald(self._estimates, np.einsum("mvvt->mvt", self._covariances), self._reference_df)
        estimand = self._estimand
        z = found.critical(estimand.level)
        if estimand.quantity != "restricted_mean":
            bands = probability_bands(found.estimate, found.se, z, estimand.interval)
            # Ahead of the first event there is no standard error, which does not make the risk certain.
            side, start = ("lower", 1) if estimand.quantity == "survival" else ("upper", 0)
            is_waiting = (found.estimate == start) & (self._times > 0) & (estimand.interval != "plain")
            return bands._replace(**{side: np.where(is_waiting, np.nan, getattr(bands, side))})
        return (log_bands if estimand.interval == "log" else wald_bands)(found.estimate, found.se, z)

    def _blocks(self) -> list[str | pd.DataFrame]:
        estimand, count = self._estimand, len(self._estimates)
        shown = self._times if len(self._times) <= 10 else self._times[len(self._times) // 4 :: len(self._times) // 4]
        table = self.table.set_axis(self._names.repeat(len(self._times))).drop(columns="value")
        head = (
            f"Standardised {estimand.title} over {self.n:,} {estimand.population}; {100 * estimand.level:g}% intervals"
        )
        head += "; doubly robust" * estimand.is_doubly_robust
        if count > 1:
            head += f"; pooled over {count} imputed tables"
        blocks: list[str | pd.DataFrame] = [head, table[table["time"].isin(shown)]]
        if len(estimand.values) > 1:
            gaps = self.compare().loc["difference"].set_axis(self._names[1:].repeat(len(self._times)))
            blocks += [f"Difference from {self._names[0]}", gaps[gaps["time"].isin(shown)]]
        return [*blocks, "More times are in .table"] if len(shown) < len(self._times) else blocks
