"""What every regression result offers: coefficients, their covariance, a summary table and linear contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from survjax import plots
from survjax.messages import show
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.reporting.coefficients import coefficient_report
from survjax.models.reporting.report import Report, interval_heading
from survjax.models.results.model import Model
from survjax.plots.forest_rows import forest_rows
from survjax.printing import Printable

Combinations: TypeAlias = npt.ArrayLike | Mapping[str, float] | Sequence[Mapping[str, float]] | pd.DataFrame


@lru_cache(maxsize=64)
def _shared_index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of text would be a tenth of a small fit."""
    return pd.Index(names)


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Printable):
    """Linear combinations of coefficients: each in `table`, and all together in `chi2`, `df` and `p_value`."""

    table: pd.DataFrame
    chi2: float
    df: float
    p_value: float

    @property
    def estimate(self) -> pd.Series:
        """The combinations' values, on the scale of the coefficients."""
        return self.table["coef"]

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return self.table["se"]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.table, f"Jointly: {ChiSquareTest(self.chi2, self.df, self.p_value)}"]


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Printable):
    """Coefficients with a normal approximation, or with few clusters a t approximation."""

    _model: Model

    @property
    def coef(self) -> pd.Series:
        """The coefficients; NaN for aliased columns."""
        return self._by_name(np.where(self._model.estimates.aliased, np.nan, self._model.estimates.coef), "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return self._by_name(np.sqrt(np.diag(self._covariance("se"))), "se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = list(self._model.estimates.names)
        return pd.DataFrame(self._covariance("vcov"), names, names)

    @property
    def aliased(self) -> list[str]:
        """The columns that could not be estimated."""
        return [name for name, flag in zip(self._model.estimates.names, self._model.estimates.aliased) if flag]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` bound the ratio, exp(coef), or `coef` if there is none.

        A coefficient that is one part of an effect that changes with time has no ratio. A Firth fit's limits and
        p-values are those of `profile_intervals`, and its `z` is the signed root of the likelihood ratio.
        """
        model, labels = self._model, self._model.labels
        table = model.inference.table(model.estimates, None, level, labels.ratio, self.coef.index)
        if labels.varying:
            table.loc[table.index[labels.curved], [labels.ratio, "lower", "upper"]] = np.nan
        return table

    def contrast(self, L: Combinations, level: float = 0.95) -> Contrast:
        """Tests of L coef = 0, row by row and jointly.

        They are Wald's; but a Firth fit has profile limits and likelihood-ratio tests, and a pool has Rubin's, whose
        joint `chi2` is the F statistic times `df`.

        Args:
            L: a vector or matrix in the order of `coef`; or a name, dict, Series, list of dicts or DataFrame.
        """
        model = self._model
        model.require_errors("contrast")
        matrix, index = _read_combinations(L, list(model.estimates.names))
        table = model.inference.table(model.estimates, matrix, level, model.labels.ratio, index)
        return Contrast(table, *model.inference.test(model.estimates, matrix))

    def plot(self, ax: plots.Axes | None = None, level: float = 0.95, **style: object) -> plots.Axes:
        """A forest plot of the ratios and their intervals. `labels` can rename rows, as a dict. Returns the axes."""
        labels = self._model.labels
        values = self.summary(level)[[labels.ratio, "lower", "upper"]].to_numpy()
        rows = forest_rows(values, labels.shown(self._model.estimates.names), labels.coding, labels.curved)
        return plots.forest(rows, labels.ratio, level, ax, style, words=labels.ratio_in_words)

    def report(self, level: float = 0.95, *, labels: dict | None = None, digits: int | None = None) -> Report:
        """A table for a paper, with reference rows, counts, "0.69 (0.51 to 0.93)" and Wald p-values.

        A term of several columns has their joint test. It has `to_markdown`, `to_latex`, `to_html`, `to_csv` and
        `to_excel`.

        Args:
            labels: new names of rows, such as {"age": "Age, years", ("sex", "f"): "Women"}.
            digits: decimals.
        """
        model, own = self._model, self._model.labels
        values = self.summary(level)[[own.ratio, "lower", "upper", "p_value"]].to_numpy()
        heading, joint_p = interval_heading(own.ratio_in_words, level), partial(model.inference.p_value, model)
        panels = own.shown(model.estimates.names)
        return coefficient_report(
            values, panels, heading, own.coding, model.frames, joint_p, labels, digits, own.varying
        )

    def _covariance(self, name: str) -> np.ndarray:
        self._model.require_errors(name)
        return self._model.estimates.masked()[1]

    def _by_name(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, _shared_index(self._model.estimates.names).view(), name=name, copy=False)

    def _notes(self) -> list[str]:
        names, estimates = np.array(self._model.estimates.names, object), self._model.estimates
        flags = {"Aliased": estimates.aliased, "Infinite coefficient": estimates.infinite}
        flags |= {} if estimates.lone is None else {"Rests on one cluster": estimates.lone}
        return [f"{label}: {', '.join(names[marked])}" for label, marked in flags.items() if marked.any()]


def _read_combinations(L: Combinations, names: list[str]) -> tuple[np.ndarray, pd.Index | None]:
    labels = None
    L = {L: 1} if isinstance(L, str) else L
    rows = [L] if isinstance(L, Mapping | pd.Series) else L
    if isinstance(rows, list) and rows and isinstance(rows[0], Mapping | pd.Series):
        L = pd.DataFrame([dict.fromkeys(names, 0.0) | dict(row) for row in rows])
    if isinstance(L, pd.DataFrame):
        if unknown := [name for name in L.columns if name not in names]:
            raise ValueError(f"There is no coefficient {show(unknown)}. The names are {show(names, 20)}.")
        L, labels = L.reindex(columns=names, fill_value=0), L.index
    matrix = np.atleast_2d(np.asarray(L, float))
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        raise ValueError(f"L needs a finite number for each of {show(names, 20)}; its shape is {matrix.shape}.")
    return matrix, labels
