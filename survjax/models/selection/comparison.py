"""Fits side by side: likelihood-ratio tests, and tables of predictive value."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from survjax.core.inference.linear import spans
from survjax.core.inference.tails import chi2_p
from survjax.frames.formula.terms import part_of
from survjax.frames.inputs import FoldChoice
from survjax.messages import show, silenced
from survjax.models.contracts.estimator import Estimator
from survjax.models.cox.model import cox_result
from survjax.models.cox.state import CoxState
from survjax.models.inference.estimates import require_convergence
from survjax.models.results.fit import Fit

Fits: TypeAlias = Fit | Sequence[Fit] | Mapping[str, Fit]


def anova(*fits: Fits) -> pd.DataFrame:
    """Likelihood-ratio tests between nested fits of the same rows, or of one fit's terms as they enter in turn.

    Args:
        fits: results of `coxph`, or of `survreg` and `royston_parmar`, as in R's anova.

    >>> import survjax as sj
    >>> sj.anova(sj.coxph("Surv(time, status) ~ karno + age", sj.datasets.load("veteran")))["chi2"].round(1).tolist()
    [nan, 42.0, 0.1]
    """
    models, robust = _sequence(fits)
    if any(robust):
        raise ValueError("A likelihood-ratio test assumes independent rows. For a robust fit, use fit.contrast().")
    for status in {fit.status for fit in models.values()}:
        require_convergence(status)
    if not all(_nested(*pair) for pair in pairwise(models.values())):
        by_cvl = ", or their cvl with compare_models" if isinstance(next(iter(models.values())), CoxState) else ""
        raise ValueError(
            f"The models are not nested, so the likelihood-ratio test does not hold. Compare each fit's aic{by_cvl}."
        )
    table = pd.DataFrame({"loglik": [fit.loglik for fit in models.values()]}, list(models))
    change = np.diff([fit.df for fit in models.values()], prepend=np.nan)
    table = table.assign(chi2=2 * table["loglik"].diff() * np.where(change < 0, -1, 1), df=np.abs(change))
    return table.assign(p_value=[chi2_p(chi2, df) for chi2, df in zip(table["chi2"], table["df"])])


def compare_models(
    *fits: Fits, method: str = "exact", folds: FoldChoice | None = None, seed: int = 0, center: bool = True
) -> pd.DataFrame:
    """Verweij and van Houwelingen's Tables I and II for a sequence of fits, or for one fit's terms as they enter.

    The fits may come as a list, or as a dict by name. `aic` is loglik - df. Changes are from the row above. There is
    no p-value between robust fits, or fits that are not nested, since the likelihood-ratio test does not hold there.

    Args:
        method, folds, seed, center: as in `CoxModel.cross_validate`.

    >>> import survjax as sj
    >>> sj.compare_models(sj.coxph("Surv(time, status) ~ karno + age", sj.datasets.load("veteran")))["cvl"].idxmax()
    'karno'
    """
    rows, (models, robust) = {}, _sequence(fits)
    for name, state in models.items():
        if not isinstance(state, CoxState):
            raise TypeError("Give one or more results of coxph. For parametric fits, compare each one's aic.")
        with silenced():  # the fits have warned
            fit = cox_result(state, state.estimates())
        cv = fit.cross_validate(method, folds=folds, seed=seed, center=center)
        best = cv.loglik_star(cv.shrinkage if fit.df else 1.0)
        rows[name] = {"df": fit.df, "loglik": fit.loglik, "aic": cv.aic, "cvl": cv.cvl, "loglik_star": cv.loglik_star()}
        rows[name] |= {"shrinkage": cv.shrinkage, "loglik_shrunk": best}
    table = pd.DataFrame(list(rows.values()), list(rows))
    for column in ("loglik", "aic", "cvl", "loglik_star", "loglik_shrunk"):
        table.insert(list(table.columns).index(column) + 1, f"delta_{column}", table[column].diff())
    p_values = [chi2_p(2 * gain, df) for gain, df in zip(table["delta_loglik"], table["df"].diff())]
    is_test = [
        False,
        *(_nested(*pair) and not any(flags) for pair, flags in zip(pairwise(models.values()), pairwise(robust))),
    ]
    table.insert(3, "p_value", np.where(is_test, p_values, np.nan))
    return table


def _sequence(fits: tuple[Fits, ...]) -> tuple[dict[str, Estimator], list[bool]]:
    """The fits by name, and whether each is robust."""
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    results = list(given.values() if isinstance(given, Mapping) else given)
    models = [own._model for own in results if isinstance(own, Fit) and own._model.estimator]
    if not results or len(models) < len(results) or any(own.fitted.likelihood is None for own in models):
        raise TypeError("Give one or more results of coxph, or of survreg and royston_parmar.")
    first, *others = estimators = [own.fitted for own in models]
    if not others:
        formula = first.frame.coding.formula
        names = ["(none)", *(formula.label(":".join(term)) for term in formula.terms)]
        smaller = [first.with_terms(formula.terms[:count]) for count in range(len(names) - 1)]
        return dict(zip(names, [*smaller, first])), [models[0].robust] * len(names)
    for fit in others:
        differing = [
            name for name in ("time", "start", "status", "limits", "weights", "cluster")
            if not np.array_equal(getattr(first.frame, name), getattr(fit.frame, name))
        ]  # fmt: skip
        own, other = first.likelihood, fit.likelihood
        differing = differing or (
            ["their kind"] if own.keys() != other.keys() else [k for k in own if own[k] != other[k]]
        )
        if differing:
            raise ValueError(
                f"The fits differ in {show(differing)} ({len(first.frame):,} and {len(fit.frame):,} rows). Fit all to "
                "the same rows, with the same strata and ties; drop incomplete rows first."
            )
    formulas = [own.coding.formula for own in models]
    texts = [(own.with_terms(own.terms) if any(map(part_of, own.terms)) else own).text for own in formulas]
    labels = [f"{k + 1}: {text.partition('~')[2].strip()}" for k, text in enumerate(texts)]
    return dict(zip(given if isinstance(given, Mapping) else labels, estimators)), [own.robust for own in models]


def _nested(first: Estimator, second: Estimator) -> bool:
    small, large = sorted((first, second), key=lambda fit: fit.df)
    inner = np.column_stack([small.frame.X, small.frame.offsets - large.frame.offsets])
    return large.extends(small) and spans(large.frame.X, inner)
