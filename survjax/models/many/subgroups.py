"""`subgroups`: a treatment's effect within the levels of other variables, with tests of interaction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.sandwich import sum_by
from survjax.core.inference.tails import critical_value
from survjax.frames.formula.inspection import SPLINES, called, syntax
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, Names, Table
from survjax.frames.levels import as_factor, used_levels
from survjax.frames.profiles import variable_name
from survjax.frames.table import as_series, as_table, find_column, read_column, tidy_name
from survjax.messages import show, show_rows, silenced, warn
from survjax.models.cox.fitting import coxph
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.reporting.coefficients import counter, failures
from survjax.models.reporting.report import Report, interval_heading, read_labels
from survjax.models.results.fit import Fit
from survjax.models.results.model import Model, wald_table
from survjax.models.results.ratios import effects_of
from survjax.models.results.tests import read_test
from survjax.plots.forest_rows import labelled_rows, readable
from survjax.printing import Printable, interval_text, rounded_p

_MAX_LEVELS, _MAX_NUMBERS = 100, 12
_BY_ROW = "weights", "cluster", "id", "entry", "censoring_groups"


def subgroups(
    formula: str,
    data: Table,
    treatment: str,
    by: Names,
    *,
    fit: Callable[..., Fit] = coxph,
    cause: Label | None = None,
    test: str | None = None,
    level: float = 0.95,
    **options: object,
) -> "Subgroups":
    """A treatment's ratio within each level of some variables, and the test that those ratios are equal.

    Each variable gets one model, R's `g / treatment`, in which the levels share the baseline and the other terms.

    Args:
        formula: the overall model, with the treatment as a term of its own.
        by: the columns that define subgroups. Rows that lack one are left out of its model alone.
        fit, options: the fitting function, such as `survreg` or `competing_risks`, and its other arguments.
        cause: under competing risks.
        test: of interaction, as in `test_terms`: by default the likelihood ratio, where that is valid.

    >>> import survjax as sj
    >>> found = sj.subgroups("Surv(rfstime, status) ~ hormon", sj.datasets.load("gbsg"), "hormon", by=["meno"])
    >>> found.table["estimate"].round(2).tolist()
    [0.65, 0.68]
    """
    critical_value(level)
    table = as_table(data)
    names = [by] if isinstance(by, str) else list(by)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by must name one or more columns, each once, not {by!r}.")
    if not isinstance(result := fit(formula, table, **options), Fit) or not result._model.estimates.has_covariance:
        raise TypeError("Subgroups need a fit with standard errors, such as that of coxph, survreg or competing_risks.")
    if reason := (whole := result._model).inference.why_not_wald:
        raise ValueError(f"Subgroups have Wald's limits, which do not suit {reason}. Fit each subgroup on its own.")
    frame, labels = whole.rows, whole.labels
    number = labels.chosen(cause)
    model = _Analysis(
        formula, fit, options, variable_name(frame, treatment), cause, number, level, labels.has_baselines
    )
    test = read_test(whole, test or ("wald" if labels.causes else None))
    if labels.causes and test != "wald":
        raise ValueError("A likelihood ratio would test all causes at once. Use test='wald'.")
    overall = model.rows(whole, pd.Categorical(np.full(len(frame), "All")), np.eye(len(model.columns(frame)))[None])
    parts = {}
    for name in names:
        if tidy_name(name) == model.treatment:
            raise ValueError(f"{name!r} is the treatment, which cannot vary within its own levels. Take it out of by.")
        groups = _read_groups(table, name, frame.kept)
        parts[name] = model.within(table, groups, frame, test, name)
    found = pd.concat(parts, names=["variable"]).reset_index("variable").reset_index(drop=True)
    if (unknown := found["estimate"].isna()).any():
        named = show(dict.fromkeys(map("{}={}".format, found["variable"][unknown], found["level"][unknown])))
        warn(
            f"The ratio cannot be estimated in {named}, for lack of events under some treatment, or of a second "
            "cluster. Merge levels."
        )
    comparisons = model.comparisons(frame)
    found, overall = (own.assign(comparison=np.resize(comparisons, len(own)).tolist()) for own in (found, overall))
    return Subgroups(found, overall, test, level, labels.ratio, labels.ratio_in_words, formula)


def _read_groups(table: pd.DataFrame, name: str, kept: np.ndarray) -> pd.Categorical:
    """Of the fitted rows."""
    column = read_column(series := find_column(table, name))[kept]
    groups = used_levels(as_factor(column))
    if pd.api.types.infer_dtype(series) == "boolean":  # with gaps, it was read as numbers
        groups = groups.rename_categories(bool)
    if not 1 < len(groups.categories) <= (_MAX_LEVELS if isinstance(column, pd.Categorical) else _MAX_NUMBERS):
        raise ValueError(
            f"Subgroups need from 2 to {_MAX_NUMBERS} numbers or {_MAX_LEVELS} labels, but {name!r} has "
            f"{len(groups.categories):,}. Leave it out, or group its values with pd.cut."
        )
    if (missing := groups.codes < 0).any():
        warn(f"The subgroups of {name!r} leave out {show_rows(table.index[kept], missing)} in which it is missing.")
    return groups


@dataclass(frozen=True)
class _Analysis:
    formula: str
    fit: Callable[..., Fit]
    options: dict
    treatment: str
    cause: Label | None
    number: int | None  # of that
    level: float
    has_baselines: bool  # for its strata, where a parametric model has scales

    def columns(self, frame: ModelFrame) -> list[int]:
        """The treatment's."""
        formula = frame.coding.formula
        terms = [term for term in formula.terms if self.treatment in formula.variables(*term)]
        if len(terms) != 1 or formula.variables(*terms[0]) != [self.treatment]:
            raise ValueError(
                f"{self.treatment!r} must be one term of the formula, and in no interaction or other formula."
            )
        if not formula.has_intercept or any(called(syntax(code)) in SPLINES for code in terms[0]):
            raise ValueError(
                "With a spline, or with no intercept, a coefficient is no ratio of treatments. Change that."
            )
        return list(frame.coding.design.term_columns[formula.label(":".join(terms[0]))])

    def rows(
        self, fitted: Model, groups: pd.Categorical, contrasts: np.ndarray, added: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Args: contrasts: (levels, treatment's columns, those and then the `added` columns)."""
        frame = fitted.rows
        estimates = effects_of(fitted, self.cause, None, [self.treatment]).estimates
        places = [*(own := self.columns(frame)), *map(frame.names.index, added)]
        estimate, covariance = estimates.combine(
            contrasts.reshape(-1, len(places)) @ np.eye(len(estimates.coef))[places]
        )
        estimate[~np.isfinite(np.diag(covariance))] = np.nan
        ratios = wald_table(estimate, np.sqrt(np.diag(covariance)), self.level, "estimate", None, estimates.t_df)
        count = counter(frame, self.number)
        counts = np.array([count(groups.codes == k) for k in range(len(groups.categories))]).repeat(len(own), axis=0)
        keys = {"level": groups.categories.astype(object).repeat(len(own))}
        keys |= {"treatment": [readable(frame.names[k]) for k in own] * len(groups.categories)} if len(own) > 1 else {}
        table = pd.DataFrame(keys | {"n": counts[:, 0], "events": counts[:, 1]})
        return table.join(ratios[["estimate", "lower", "upper"]])

    def comparisons(self, frame: ModelFrame) -> list[str]:
        """In words, what each of the treatment's ratios compares with what."""
        own = self.columns(frame)
        lines = [line for line in labelled_rows(frame.names, frame.coding) if set(line.places) <= set(own)]
        term = lines[0].label
        if base := [line.label for line in lines if line.kind == "reference"]:
            return [f"{term}: {line.label} versus {base[0]}" for line in lines if line.kind == "estimate"]
        if len(own) == 1 and len(values := np.unique(frame.X[:, own])) == 2 and np.ptp(values) == 1:
            return [f"{term}: {values[1]:g} versus {values[0]:g}"]
        return [f"{readable(frame.names[k])}: one unit more" for k in own]

    def within(
        self, table: pd.DataFrame, groups: pd.Categorical, frame: ModelFrame, test: str, name: str
    ) -> pd.DataFrame:
        """The rows of one variable. Its columns are made by hand, so that none is aliased with the formula's."""
        known = groups.codes >= 0
        rows = np.flatnonzero(frame.kept)[known]
        groups = groups[known]
        frame = frame.take(known)
        is_in = groups.codes[:, None] == np.arange(len(groups.categories))
        arms = frame.X[:, self.columns(frame)]
        # An infinite coefficient in the reference level would take every other level's with it.
        fails = failures(frame, self.number)
        arms_of_events = [arms[own & fails] for own in is_in.T]
        base = np.argmax([len(own) * own.var(axis=0).min() if len(own) else 0 for own in arms_of_events])
        others = np.arange(is_in.shape[1]) != base
        strata = frame.stratum_codes if self.has_baselines else np.zeros(len(frame), int)
        main = {f"subgroup_{k}_": 1.0 * is_in[:, k] for k in _not_yet_in(frame.X, strata, is_in, others)}
        has_events = is_in[fails].any(axis=0)
        others &= has_events  # a level with none says nothing of the treatment
        products = {
            f"subgroup_{k}_{j}_": is_in[:, k] * arm for k in np.flatnonzero(others) for j, arm in enumerate(arms.T)
        }
        options = {
            key: as_series(value).array[rows] if key in _BY_ROW and np.ndim(value) else value
            for key, value in self.options.items()
        }

        def fit(columns: dict[str, np.ndarray]) -> Model:
            try:
                with silenced():
                    return self.fit(
                        " + ".join([self.formula, *columns]), table.iloc[rows].assign(**columns), **options
                    )._model
            except ValueError as error:
                raise ValueError(f"The model within the levels of {name!r} failed. {error}") from error

        fitted = fit(main | products)
        if len(self.columns(fitted.rows)) != arms.shape[1]:
            raise ValueError(f"A level of {self.treatment!r} has no rows in which {name!r} is known. Leave one out.")
        pattern = np.column_stack([np.where(has_events, 1, np.nan), np.eye(len(others))[:, others]])
        contrasts = np.kron(pattern, np.eye(arms.shape[1])).reshape(len(others), arms.shape[1], -1)
        if test == "wald":
            estimates = effects_of(fitted, self.cause, None, [self.treatment]).estimates
            places = np.array(list(map(fitted.rows.names.index, products)), int)
            found: ChiSquareTest = estimates.wald_test(places[~estimates.infinite[places]])
        else:
            larger, smaller = fitted.fitted, fit(main).fitted
            found = chi_square_test(2 * (larger.loglik - smaller.loglik), larger.df - smaller.df)
        return self.rows(fitted, groups, contrasts, list(products)).assign(p_interaction=found.p_value)


def _not_yet_in(X: np.ndarray, strata: np.ndarray, is_in: np.ndarray, wanted: np.ndarray) -> list[int]:
    """The wanted indicators that are no combination of the columns, the strata's baselines and each other."""
    both = np.hstack([X, is_in])
    both -= (sum_by(strata, both) / np.maximum(np.bincount(strata), 1)[:, None])[strata]
    triangle, kept = np.linalg.qr(both, "r"), list(range(X.shape[1]))
    for column in X.shape[1] + np.flatnonzero(wanted):
        known = triangle[:, kept] / np.maximum(np.linalg.norm(triangle[:, kept], axis=0), 1e-300)
        if np.linalg.norm(triangle[:, column] - known @ np.linalg.lstsq(known, triangle[:, column])[0]) > 1e-6:
            kept.append(column)
    return [column - X.shape[1] for column in kept[X.shape[1] :]]


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Printable):
    """`table` has a row for each variable and level, and `overall` one for all rows. Counts are unweighted.

    In both, `comparison` says which treatment's hazard or time is over which.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    test: str
    level: float
    _ratio: str
    _ratio_in_words: str
    _formula: str

    def plot(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """The forest plot, with the counts and the tests. `labels` can rename rows, as a dict. Returns the axes."""
        lines = self._lines()
        columns = {"Events / n": [row.n and f"{row.events} / {row.n}" for row in lines.itertuples()]}
        columns["p for interaction"] = lines["p"].tolist()
        label = f"{self._ratio_in_words.capitalize()}{self._compared}"
        return plots.forest(lines, self._ratio, self.level, ax, style, columns, self._ratio_in_words, label)

    def report(self, *, labels: dict | None = None, digits: int | None = None) -> Report:
        """The subgroups as a table for a paper. The arguments are those of a fit's `report`."""
        lines = self._lines()
        pairs = list(zip(lines["label"], lines["under"]))
        rename = read_labels(labels, [(under, label) if under else label for label, under in pairs])
        ratios = [
            interval_text(row.estimate, row.lower, row.upper, digits) if row.kind == "estimate" else ""
            for row in lines.itertuples()
        ]
        cells = {"Subgroup": [rename(*pair) for pair in pairs], "n": lines["n"], "Events": lines["events"]}
        cells |= {
            interval_heading(self._ratio_in_words + self._compared, self.level): ratios,
            "p for interaction": lines["p"],
        }
        return Report(pd.DataFrame(cells), tuple(lines["depth"]))

    @property
    def _compared(self) -> str:
        """The end of a heading. With several arms the rows name their own, and this gives the reference."""
        found = list(self.overall.get("comparison", ()))
        if len(found) == 1:
            return f", {found[0]}"
        return f", versus {found[0].rpartition(' versus ')[2]}" if len(found) and " versus " in found[0] else ""

    def _lines(self) -> pd.DataFrame:
        def estimates(part: pd.DataFrame, under: str) -> pd.DataFrame:
            labels = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in part["level"]]
            labels = list(map("{}, {}".format, labels, part["treatment"])) if "treatment" in part else labels
            counts = {name: part[name].map("{:,}".format) for name in ("n", "events")}
            return part.assign(**counts, label=labels, under=under, depth=int(bool(under)), kind="estimate", p="")

        parts = [estimates(self.overall, "")]
        for name, part in self.table.groupby("variable", sort=False):
            heading = {"label": str(name), "under": "", "depth": 0, "kind": "heading", "n": "", "events": ""}
            parts += [
                pd.DataFrame([heading | {"p": rounded_p(part["p_interaction"].iloc[0])}]),
                estimates(part, str(name)),
            ]
        return pd.concat(parts, ignore_index=True)

    def _blocks(self) -> list[str | pd.DataFrame]:
        table = pd.concat([self.overall.assign(variable=""), self.table]).set_index("variable")
        table = table.drop(columns="comparison", errors="ignore")
        table["p_interaction"] = [rounded_p(p) for p in table["p_interaction"]]
        ratios = f"{self._ratio_in_words.capitalize()}s{self._compared}"
        method = f"{ratios}, with {100 * self.level:g}% intervals; {self.test} tests"
        return [f"Subgroups: {self._formula}", method, table]
