"""`pool`: fits to several imputed tables as one, by Rubin's rules."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from survjax.core.inference.rubin import pooled_wald, rubin
from survjax.frames.frame import ModelFrame
from survjax.messages import show, silenced
from survjax.models.cox.special.firth import FirthCox
from survjax.models.inference.comparisons import Wald, wald
from survjax.models.inference.estimates import require_maximum
from survjax.models.inference.nonlinearity import linear_hypotheses
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatio, TimeRatio
from survjax.models.results.regression import Contrast, Regression
from survjax.printing import Printable

_OPTIONS = "ties", "dist", "model", "causes", "weight", "robust"


@overload
def pool(fits: Iterable[Standardized], df: float | None = None) -> Standardized: ...
@overload
def pool(fits: Iterable[Tested], df: float | None = None) -> "Pooled": ...
def pool(fits: Iterable[Any], df: float | None = None) -> "Pooled | Standardized":
    """Pool one model's fits to several imputed tables, or their `standardize` results, as R's mice::pool.

    The fits must have the same columns, so give splines their knots. Impute with the event and the cumulative hazard
    among the predictors (White and Royston 2009).

    Args:
        df: the degrees of freedom of a complete table. By default the events less the coefficients; for `survreg`, the
            rows less the parameters.

    Source: Rubin (1987), with the degrees of freedom of Barnard and Rubin (1999).

    >>> import survjax as sj
    >>> lung = sj.datasets.load("lung")
    >>> fits = [sj.coxph("Surv(time, status == 2) ~ ph.ecog", lung.fillna(value)) for value in (0, 1, 2)]
    >>> sj.pool(fits).coef.round(2).tolist()
    [0.47]
    """
    fits = fits.values() if isinstance(fits, Mapping) else fits
    fits = [fits] if isinstance(fits, Printable) else list(fits)
    if len(fits) < 2:
        raise ValueError("Give a list of two or more fits, one for each imputed table.")
    if df is not None and (np.ndim(df) or isinstance(df, str) or not df > 0):
        raise ValueError(f"df must be one positive number, not {df!r}.")
    if len(kinds := {type(fit) for fit in fits}) > 1 or not isinstance(fits[0], Tested | Standardized):
        raise TypeError(
            "Pooling takes fits of one kind that have standard errors, or their standardised results; not "
            f"{show(sorted(kind.__name__ for kind in kinds))}."
        )
    if isinstance(fits[0], Standardized):
        return _pool_standardized(fits, df)
    for number, fit in enumerate(fits, start=1):
        require_maximum(fit._estimates, getattr(fit, "status", 0), f"pool fit {number}", fit._HAS_RIDGE)
        _require_same_model(fits[0], fit, number)
    if len({fit.n for fit in fits}) > 1:
        raise ValueError(
            f"The fits have {show([fit.n for fit in fits])} rows, but Rubin's rules need the same rows in each. Impute "
            "every missing value, and select rows only by values that were observed."
        )
    coefs, covariances = (np.array([getattr(fit._estimates, name) for fit in fits]) for name in ("coef", "covariance"))
    centred = coefs - coefs.mean(axis=0)
    covariance = covariances.mean(axis=0) + (1 + 1 / len(fits)) * centred.T @ centred / (len(fits) - 1)
    estimates = fits[0]._estimates._replace(coef=coefs.mean(axis=0), covariance=covariance)
    return Pooled(
        estimates, tuple(fits), float(min(estimates.t_df, *(fit._complete_df for fit in fits)) if df is None else df)
    )


def _pool_standardized(results: list[Standardized], df: float | None) -> Standardized:
    first = results[0]
    for other in results:
        if differing := [
            name for name, a, b in zip(first._estimand._fields, first._estimand, other._estimand) if a != b
        ]:
            raise ValueError(f"The results differ in their {show(differing)}. Standardise every fit in the same way.")
        if len(other._estimates) > 1:
            raise ValueError("These results are pooled already. Pool all the tables' results in one call.")
    if len({own.n for own in results}) > 1 and first._estimand.population == "subjects":
        raise ValueError(
            f"The results are of {show([own.n for own in results])} subjects, but Rubin's rules need the same in each. "
            "Impute every missing value."
        )
    return replace(
        first,
        _estimates=np.concatenate([own._estimates for own in results]),
        _covariances=np.concatenate([own._covariances for own in results]),
        _df=min(min(own._df, own._t_df) for own in results) if df is None else df,
        n=round(np.mean([own.n for own in results])),
    )


def _require_same_model(first: Tested, other: Tested, number: int) -> None:
    if isinstance(first, FirthCox):
        raise ValueError(
            "Rubin's rules would give Wald's limits, which fail where Firth's correction is needed. Merge sparse "
            "levels and fit without it; or for Wald's, give the coefficients and their covariances to core.pool."
        )
    if first._smooths:
        raise ValueError(
            "Rubin's tests do not allow for the penalty of a pspline(). Use ns() or rcs() with given knots."
        )

    def described(fit: Tested) -> dict[str, Any]:
        formula = fit._coding.formula
        parts = {"response": formula.response} | {name: formula.special(name) for name in ("strata", "offset")}
        found = {name: list(map(formula.label, codes)) for name, codes in parts.items()}
        found |= {"columns": list(fit._estimates.names), "aliased columns": fit.aliased}
        return found | {name: [getattr(fit, name, None)] for name in _OPTIONS}

    own, theirs = described(first), described(other)
    for name in (name for name in own if own[name] != theirs[name]):
        only = [
            [value for value in a[name] if value not in b[name]] or a[name] for a, b in ((own, theirs), (theirs, own))
        ]
        raise ValueError(
            f"Fits 1 and {number} differ in their {name}: [{show(only[0])}] and [{show(only[1])}]. Fit the same model "
            "to each table, with the same levels of each factor."
        )
    if terms := _recoded_terms(first._fitted, other._fitted):
        raise ValueError(
            f"{show(terms)} has other knots, breaks or scales in fit {number} than in fit 1, so its coefficients mean "
            "something else. Give them, as in rcs(x, c(1, 2, 5)) or ns(x, knots=2, Boundary.knots=c(0, 9))."
        )


def _recoded_terms(first: ModelFrame, other: ModelFrame) -> list[str]:
    """The terms that make other columns of the same values."""
    rows = np.unique(np.concatenate([np.linspace(0, len(first) - 1, 200).astype(int), first.X.argmax(axis=0)]))
    if not first.coding.refusal and not first.jumps:
        with silenced():
            theirs = other.coding.unstratified().new_rows(first.variable_table(rows)).X
    else:  # new rows cannot be coded, so this compares those that were not imputed
        rows = np.arange(min(len(first), len(other)))
        for name, column in first.variables.items():
            rows = rows[np.asarray(column[rows]) == np.asarray(other.variables[name][rows])]
        theirs = other.X[rows]
    differs = ~np.isclose(first.X[rows], theirs, 1e-9, 1e-12).all(axis=0)
    return [term for term, own in first.coding.design.term_columns.items() if differs[list(own)].any()]


@dataclass(frozen=True, repr=False, eq=False)
class Pooled(Regression):
    """Pooled coefficients. Intervals and tests use t and F distributions."""

    fits: tuple
    _complete_df: float

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom."""
        return self._by_name(self._rules(np.eye(len(self.coef))).df, "df")

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of each one's information that the missing values cost. Use about 100 times as many tables."""
        return self._by_name(self._rules(np.eye(len(self.coef))).missing_information, "missing_information")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` bound the ratio, if the model has one."""
        return self._table(np.eye(len(self.coef)), level, self.coef.index)

    def contrast(self, L: Any, level: float = 0.95) -> Contrast:
        """As for any regression. Jointly, `chi2` is the F statistic times `df`, and `p_value` is the F test's."""
        matrix, labels = self._contrast_matrix(L)
        statistic, df, _, p = self._test(matrix)
        return Contrast(self._table(matrix, level, labels, strictly=True), statistic * df, df, p)

    def test_terms(self) -> pd.DataFrame:
        """The Wald test of each term that no interaction holds, as mice's D1: `F` on `df` and `df2`."""
        return self._tests({label: self._unit(own) for label, (_, own) in self.fits[0]._droppable_terms().items()})

    def test_nonlinearity(self) -> pd.DataFrame:
        """The pooled test that each spline is a straight line."""
        lines = linear_hypotheses(self._frames[0], self._estimates, self.fits[0]._columns)
        return self._tests({label: line.contrasts for label, line in lines.items()})

    def hazard_ratio(self, *profiles: Any, level: float = 0.95, **options: Any) -> HazardRatio:
        """The fits' `hazard_ratio`, pooled on the log scale."""
        return HazardRatio(*self._ratio([fit.hazard_ratio(*profiles, **options) for fit in self.fits], level))

    def time_ratio(self, *profiles: Any, level: float = 0.95, **options: Any) -> TimeRatio:
        """The fits' `time_ratio`, pooled on the log scale."""
        return TimeRatio(*self._ratio([fit.time_ratio(*profiles, **options) for fit in self.fits], level))

    def standardize(self, values: Any, times: Any = None, data: Any = None, **options: Any) -> Standardized:
        """The fits' `standardize`, pooled. Risks and differences are pooled as they are, and ratios as logarithms."""
        results = [fit.standardize(values, times, data, **options) for fit in self.fits]
        return _pool_standardized(results, self._complete_df)

    def _moments(self, L: np.ndarray, strictly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Of each fit. Args: strictly: what depends on an aliased column is unknown, and not that of the others."""
        parts = [fit._estimates for fit in self.fits]
        parts = parts if strictly else [own._replace(null_space=own.null_space[:, :0]) for own in parts]
        estimates, covariances = zip(*(own.combine(L) for own in parts))
        return np.array(estimates), np.array(covariances)

    @np.errstate(all="ignore")
    def _rules(self, L: np.ndarray, strictly: bool = False) -> Any:
        estimates, covariances = self._moments(L, strictly)
        estimates[:, ~L[:, ~self._estimates.aliased].any(axis=1)] = np.nan
        return rubin(estimates, np.einsum("mkk->mk", covariances), self._complete_df)

    def _table(self, L: np.ndarray, level: float, index: Any, strictly: bool = False) -> pd.DataFrame:
        found, ratio = self._rules(L, strictly), self._forest[0]
        columns = Wald(found.estimate, found.se, found.df).columns(level)
        table = pd.DataFrame({"coef": found.estimate, "se": found.se}, index)
        for name, source in {ratio: "estimate", "lower": "lower", "upper": "upper"}.items():
            with np.errstate(over="ignore"):
                table[name] = columns[source] if ratio == "coef" else np.exp(columns[source])
        tests = {"t": found.estimate / found.se, "df": found.df, "p_value": columns["p_value"]}
        return table.assign(**tests, missing_information=found.missing_information)

    def _ratio(self, ratios: list[HazardRatio], level: float) -> list[float]:
        logs, variances = np.array([(np.log(own.estimate), own.se**2) for own in ratios]).T
        found = wald(logs, variances, self._complete_df).columns(level)
        return [
            float(found[name] if name in ("p_value", "se") else np.exp(found[name])) for name in HazardRatio._fields
        ]

    def _unit(self, places: np.ndarray) -> np.ndarray:
        return np.eye(len(self.coef))[places[~self._estimates.aliased[places]]]

    def _test(self, L: np.ndarray) -> tuple[float, int, float, float]:
        from scipy.special import chdtrc, fdtrc

        statistic, df, df2 = pooled_wald(*self._moments(L), self._complete_df)
        return statistic, df, df2, float(chdtrc(df, statistic * df) if np.isinf(df2) else fdtrc(df, df2, statistic))

    def _tests(self, contrasts: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(list(map(self._test, contrasts.values())), list(contrasts), ["F", "df", "df2", "p_value"])

    def _joint_p(self, places: np.ndarray) -> float:
        return self._test(self._unit(places))[-1]

    @property
    def _coding(self) -> Any:
        return self.fits[0]._coding

    @property
    def _frames(self) -> list[ModelFrame]:
        return [fit._fitted for fit in self.fits]

    @property
    def _forest(self) -> tuple[str, list]:
        return self.fits[0]._forest

    @property
    def _ratio_in_words(self) -> str:
        return self.fits[0]._ratio_in_words

    def _blocks(self) -> list[str | pd.DataFrame]:
        title = f"Pooled over {len(self.fits)} imputed tables: {self.fits[0].formula}"
        return [title, f"Rubin's rules; n = {self.fits[0].n:,}; 95% intervals", self.summary(), *self._notes()]
