"""`pool`: fits to several imputed tables as one, by Rubin's rules."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from survjax.core.inference.rubin import pooled_wald, rubin
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers, Table
from survjax.messages import show, silenced
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.comparisons import Wald, wald
from survjax.models.inference.estimates import Estimates
from survjax.models.inference.nonlinearity import linear_hypotheses
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.fit import Fit
from survjax.models.results.model import Axis, Inference, Model
from survjax.models.results.ratios import HazardRatio, TimeRatio
from survjax.models.results.regression import Regression
from survjax.models.results.tests import droppable_terms, smooths_in
from survjax.printing import Printable


@overload
def pool(fits: Iterable[Standardized], df: float | None = None) -> Standardized: ...
@overload
def pool(fits: Iterable[Fit], df: float | None = None) -> "Pooled": ...
def pool(fits: Iterable[Fit] | Iterable[Standardized], df: float | None = None) -> "Pooled | Standardized":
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
    given = fits.values() if isinstance(fits, Mapping) else fits
    results = [given] if isinstance(given, Printable) else list(given)
    if len(results) < 2:
        raise ValueError("Give a list of two or more fits, one for each imputed table.")
    if df is not None and (np.ndim(df) or isinstance(df, str) or not df > 0):
        raise ValueError(f"df must be one positive number, not {df!r}.")
    if len(averages := [own for own in results if isinstance(own, Standardized)]) == len(results):
        return _pool_standardized(averages, df)
    chosen = [
        own for own in results if isinstance(own, Fit) and own._model.frames and own._model.estimates.has_covariance
    ]
    if len(kinds := set(map(type, results))) > 1 or len(chosen) < len(results):
        raise TypeError(
            "Pooling takes fits of one kind that have their rows and standard errors, or their standardised results; "
            f"not {show(sorted(kind.__name__ for kind in kinds))}."
        )
    models = [fit._model for fit in chosen]
    for number, model in enumerate(models, start=1):
        model.require_maximum(f"pool fit {number}")
        _require_same_model(models[0], model, number)
    if len({fit.n for fit in chosen}) > 1:
        raise ValueError(
            f"The fits have {show([fit.n for fit in chosen])} rows, but Rubin's rules need the same rows in each. "
            "Impute every missing value, and select rows only by values that were observed."
        )
    coefs, covariances = (np.array([getattr(own.estimates, name) for own in models]) for name in ("coef", "covariance"))
    centred = coefs - coefs.mean(axis=0)
    covariance = covariances.mean(axis=0) + (1 + 1 / len(models)) * centred.T @ centred / (len(models) - 1)
    estimates = models[0].estimates._replace(coef=coefs.mean(axis=0), covariance=covariance)
    return pooled_result(
        estimates, tuple(chosen), float(df or min(estimates.t_df, *(own.complete_df for own in models)))
    )


def pooled_result(estimates: Estimates, fits: tuple[Fit, ...], complete_df: float) -> "Pooled":
    """The result, from the pooled coefficients and their total covariance."""
    models = [fit._model for fit in fits]
    rules = RubinsRules(tuple(own.estimates for own in models), complete_df)
    return Pooled(Model(estimates, models[0].labels, tuple(own.rows for own in models), inference=rules), fits, rules)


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


def _require_same_model(first: Model, other: Model, number: int) -> None:
    if other.inference.why_not_wald:
        raise ValueError(
            "Rubin's rules would give Wald's limits, which fail where Firth's correction is needed. Merge sparse "
            "levels and fit without it; or for Wald's, give the coefficients and their covariances to core.pool."
        )
    if smooths_in(first):
        raise ValueError(
            "Rubin's tests do not allow for the penalty of a pspline(). Use ns() or rcs() with given knots."
        )

    def described(model: Model) -> Mapping[str, Sequence[object]]:
        formula, names = model.coding.formula, np.array(model.estimates.names, object)
        parts = {"response": formula.response} | {name: formula.special(name) for name in ("strata", "offset")}
        found = {name: list(map(formula.label, codes)) for name, codes in parts.items()}
        found |= {"columns": list(names), "aliased columns": list(names[model.estimates.aliased])}
        choices = (model.estimator.choices if model.estimator else {}) | {
            "causes": model.labels.causes,
            "robust": model.robust,
        }
        return {**found, **{name: [choice] for name, choice in choices.items()}}

    own, theirs = described(first), described(other)
    for name in (name for name in own if own[name] != theirs.get(name)):
        only = [
            [value for value in a[name] if value not in b[name]] or a[name] for a, b in ((own, theirs), (theirs, own))
        ]
        raise ValueError(
            f"Fits 1 and {number} differ in their {name}: [{show(only[0])}] and [{show(only[1])}]. Fit the same model "
            "to each table, with the same levels of each factor."
        )
    if terms := _recoded_terms(first.rows, other.rows):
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


@dataclass(frozen=True, eq=False)
class RubinsRules(Inference):
    """Intervals from t distributions, and tests from F."""

    parts: tuple[Estimates, ...]  # of each table
    complete_df: float

    def table(
        self,
        estimates: Estimates,
        L: np.ndarray | None,
        level: float,
        ratio: str,
        index: Axis,
        offset: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        found = self.pooled(np.eye(len(estimates.coef)) if L is None else L, strictly=L is not None)
        columns = Wald(found.estimate, found.se, found.df).columns(level)
        table = pd.DataFrame({"coef": found.estimate, "se": found.se}, index)
        for name, source in {ratio: "estimate", "lower": "lower", "upper": "upper"}.items():
            with np.errstate(over="ignore"):
                table[name] = columns[source] if ratio == "coef" else np.exp(columns[source])
        tests = {"t": found.estimate / found.se, "df": found.df, "p_value": columns["p_value"]}
        return table.assign(**tests, missing_information=found.missing_information)

    def test(self, estimates: Estimates, L: np.ndarray) -> ChiSquareTest:
        statistic, df, _, p = self.f_test(L)
        return ChiSquareTest(statistic * df, df, p)

    def p_value(self, model: Model, places: np.ndarray) -> float:
        return self.f_test(self.unit_rows(places))[-1]

    def unit_rows(self, places: np.ndarray) -> np.ndarray:
        """The L that picks these coefficients, but for the aliased ones."""
        return np.eye(len(self.parts[0].coef))[places[~self.parts[0].aliased[places]]]

    def f_test(self, L: np.ndarray) -> tuple[float, int, float, float]:
        """The statistic, its two degrees of freedom and its p-value, as mice's D1."""
        from scipy.special import chdtrc, fdtrc

        statistic, df, df2 = pooled_wald(*self._moments(L), self.complete_df)
        return statistic, df, df2, float(chdtrc(df, statistic * df) if np.isinf(df2) else fdtrc(df, df2, statistic))

    @np.errstate(all="ignore")
    def pooled(self, L: np.ndarray, strictly: bool = False) -> Any:
        """Each row of L coef, as `PooledEstimates` of NumPy arrays."""
        estimates, covariances = self._moments(L, strictly)
        estimates[:, ~L[:, ~self.parts[0].aliased].any(axis=1)] = np.nan
        return rubin(estimates, np.einsum("mkk->mk", covariances), self.complete_df)

    def ratio(self, ratios: list[HazardRatio], level: float) -> list[float]:
        """The fields of the tables' ratios, pooled on the log scale."""
        logs, variances = np.array([(np.log(own.estimate), own.se**2) for own in ratios]).T
        found = wald(logs, variances, self.complete_df).columns(level)
        return [
            float(found[name] if name in ("p_value", "se") else np.exp(found[name])) for name in HazardRatio._fields
        ]

    def _moments(self, L: np.ndarray, strictly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Of each fit. Args: strictly: what depends on an aliased column is unknown, and not that of the others."""
        parts = self.parts if strictly else [own._replace(null_space=own.null_space[:, :0]) for own in self.parts]
        estimates, covariances = zip(*(own.combine(L) for own in parts))
        return np.array(estimates), np.array(covariances)


@dataclass(frozen=True, repr=False, eq=False)
class Pooled(Regression):
    """Pooled coefficients. Intervals and tests use t and F distributions."""

    fits: tuple
    _rules: RubinsRules

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom."""
        return self._by_name(self._rules.pooled(np.eye(len(self.coef))).df, "df")

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of each one's information that the missing values cost. Use about 100 times as many tables."""
        return self._by_name(self._rules.pooled(np.eye(len(self.coef))).missing_information, "missing_information")

    def test_terms(self) -> pd.DataFrame:
        """The Wald test of each term that no interaction holds, as mice's D1: `F` on `df` and `df2`."""
        return self._tests(
            {label: self._rules.unit_rows(own) for label, (_, own) in droppable_terms(self._model).items()}
        )

    def test_nonlinearity(self) -> pd.DataFrame:
        """The pooled test that each spline is a straight line."""
        lines = linear_hypotheses(self._model.rows, self._model.estimates, self._model.labels.columns)
        return self._tests({label: line.contrasts for label, line in lines.items()})

    def hazard_ratio(self, *profiles: Any, level: float = 0.95, **options: Any) -> HazardRatio:
        """The fits' `hazard_ratio`, pooled on the log scale."""
        if np.ndim(options.get("time", 0)):
            raise ValueError("A pooled hazard ratio is that at one time. Call it for each.")
        return HazardRatio(*self._rules.ratio([fit.hazard_ratio(*profiles, **options) for fit in self.fits], level))

    def time_ratio(self, *profiles: Any, level: float = 0.95, **options: Any) -> TimeRatio:
        """The fits' `time_ratio`, pooled on the log scale."""
        return TimeRatio(*self._rules.ratio([fit.time_ratio(*profiles, **options) for fit in self.fits], level))

    def standardize(
        self, values: dict | str, times: Numbers | None = None, data: Table | None = None, **options: Any
    ) -> Standardized:
        """The fits' `standardize`, pooled. Risks and differences are pooled as they are, and ratios as logarithms."""
        results = [fit.standardize(values, times, data, **options) for fit in self.fits]
        return _pool_standardized(results, self._rules.complete_df)

    def _tests(self, contrasts: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(
            list(map(self._rules.f_test, contrasts.values())), list(contrasts), ["F", "df", "df2", "p_value"]
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        title = f"Pooled over {len(self.fits)} imputed tables: {self.fits[0].formula}"
        return [title, f"Rubin's rules; n = {self.fits[0].n:,}; 95% intervals", self.summary(), *self._notes()]
