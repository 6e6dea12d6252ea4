"""What every regression result offers: coefficients, their covariance, a summary table and linear contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.tails import critical_value, two_sided_p
from survjax.frames.frame import ModelFrame
from survjax.messages import show
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import Estimates
from survjax.models.reporting.coefficients import coefficient_report
from survjax.models.reporting.report import Report, interval_heading
from survjax.plots.forest_rows import forest_rows
from survjax.printing import Printable


@lru_cache(maxsize=64)
def _shared_index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of text would be a tenth of a small fit."""
    return pd.Index(names)


def wald_table(
    estimate: np.ndarray, se: np.ndarray, level: float, ratio: str, index: Any, t_df: float = np.inf
) -> pd.DataFrame:
    """Estimates with their tests, and with intervals for exp(estimate) in the column named `ratio`."""
    with np.errstate(all="ignore"):
        z, margin = estimate / se, critical_value(level, t_df) * se
        columns = {"coef": estimate, "se": se, ratio: np.exp(estimate)}
        columns |= {"lower": np.exp(estimate - margin), "upper": np.exp(estimate + margin)}
    return pd.DataFrame(columns | {"z": z, "p_value": two_sided_p(z, t_df)}, index=index)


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

    _estimates: Estimates
    _RATIO: ClassVar[str] = "hazard_ratio"

    @property
    def coef(self) -> pd.Series:
        """The coefficients; NaN for aliased columns."""
        return self._by_name(np.where(self._estimates.aliased, np.nan, self._estimates.coef), "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return self._by_name(np.sqrt(np.diag(self._masked_covariance())), "se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        names = list(self._estimates.names)
        return pd.DataFrame(self._masked_covariance(), names, names)

    @property
    def aliased(self) -> list[str]:
        """The columns that could not be estimated."""
        return [name for name, flag in zip(self._estimates.names, self._estimates.aliased) if flag]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` bound the ratio, exp(coef)."""
        coef = self.coef
        return wald_table(coef.to_numpy(), self.se.to_numpy(), level, self._RATIO, coef.index, self._estimates.t_df)

    def contrast(self, L: Any, level: float = 0.95) -> Contrast:
        """Wald tests of L coef = 0, row by row and jointly.

        Args:
            L: a vector or matrix in the order of `coef`; or a name, dict, Series, list of dicts or DataFrame.
        """
        matrix, labels = self._contrast_matrix(L)
        estimate, covariance = self._estimates.combine(matrix)
        table = wald_table(estimate, np.sqrt(np.diag(covariance)), level, self._RATIO, labels, self._estimates.t_df)
        return Contrast(table, *self._estimates.test(matrix))

    def plot(self, ax: Any = None, level: float = 0.95, **style: Any) -> plots.Axes:
        """A forest plot of the ratios and their intervals. `labels` can rename rows, as a dict. Returns the axes."""
        quantity, groups = self._forest
        summary = self.summary(level)
        values = summary[[quantity, "lower", "upper"]].to_numpy()
        rows = forest_rows(values, groups, getattr(self, "_coding", None), self._curved)
        return plots.forest(rows, quantity, level, ax, style, words=self._ratio_in_words)

    def report(self, level: float = 0.95, *, labels: dict | None = None, digits: int | None = None) -> Report:
        """A table for a paper, with reference rows, counts, "0.69 (0.51 to 0.93)" and Wald p-values.

        A term of several columns has their joint test. It has `to_markdown`, `to_latex`, `to_html`, `to_csv` and
        `to_excel`.

        Args:
            labels: new names of rows, such as {"age": "Age, years", ("sex", "f"): "Women"}.
            digits: decimals.
        """
        quantity, groups = self._forest
        values = self.summary(level)[[quantity, "lower", "upper", "p_value"]].to_numpy()
        heading = interval_heading("coefficient" if quantity == "coef" else self._ratio_in_words, level)
        coding = getattr(self, "_coding", None)
        return coefficient_report(
            values, groups, heading, coding, self._frames, self._joint_p, labels, digits, self._timed_parts
        )

    @property
    def _curved(self) -> list[int]:
        """The places of coefficients that are parts of an effect that changes with time, and have no ratio."""
        return []

    @property
    def _timed_parts(self) -> dict[int, np.ndarray]:
        """For each column whose effect changes with time, the places of the coefficients of that change."""
        return {}

    @property
    def _ratio_in_words(self) -> str:
        return self._RATIO.replace("_", " ")

    @property
    def _frames(self) -> list[ModelFrame]:
        """The fitted rows, if they are known."""
        return [] if (frame := getattr(self, "_fitted", None)) is None else [frame]

    def _joint_p(self, places: np.ndarray) -> float:
        return self._estimates.wald_test(places).p_value

    @property
    def _forest(self) -> tuple[str, list]:
        """The column to draw; and groups of coefficients, each as a title, their places and their names."""
        return self._RATIO, [(None, np.arange(len(self._estimates.names)), self._estimates.names)]

    def _by_name(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, _shared_index(self._estimates.names).view(), name=name, copy=False)

    def _masked_covariance(self) -> np.ndarray:
        aliased, infinite = self._estimates.aliased, self._estimates.infinite
        covariance = self._estimates.covariance.copy()
        covariance[infinite, infinite] = np.inf
        covariance[aliased] = covariance[:, aliased] = np.nan
        if (lone := self._estimates.lone) is not None:
            covariance[lone] = covariance[:, lone] = np.nan
        return covariance

    def _contrast_matrix(self, L: Any) -> tuple[np.ndarray, Any]:
        names, labels = list(self._estimates.names), None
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

    def _notes(self) -> list[str]:
        names, estimates = np.array(self._estimates.names, object), self._estimates
        flags = {"Aliased": estimates.aliased, "Infinite coefficient": estimates.infinite}
        flags |= {} if estimates.lone is None else {"Rests on one cluster": estimates.lone}
        return [f"{label}: {', '.join(names[marked])}" for label, marked in flags.items() if marked.any()]
