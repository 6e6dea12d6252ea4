"""Fits side by side: likelihood-ratio tests, and tables of predictive value."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.linear import spans
from survjax.core.inference.tails import chi2_p
from survjax.messages import show
from survjax.models.cox.model import CoxModel
from survjax.models.inference.estimates import require_convergence


def anova(*fits: Any) -> pd.DataFrame:
    """Likelihood-ratio tests between nested fits of the same rows, or of one fit's terms as they enter in turn.

    Args:
        fits: results of `coxph`, or of `survreg` and `royston_parmar`, as in R's anova.

    >>> import survjax as sj
    >>> sj.anova(sj.coxph("Surv(time, status) ~ karno + age", sj.datasets.load("veteran")))["chi2"].round(1).tolist()
    [nan, 42.0, 0.1]
    """
    models = _sequence(fits)
    if any(fit.robust for fit in models.values()):
        raise ValueError("A likelihood-ratio test assumes independent rows. For a robust fit, use fit.contrast().")
    for status in {fit.status for fit in models.values()}:
        require_convergence(status)
    if not all(_nested(*pair) for pair in pairwise(models.values())):
        by_cvl = ", or their cvl with compare_models" if isinstance(next(iter(models.values())), CoxModel) else ""
        raise ValueError(
            f"The models are not nested, so the likelihood-ratio test does not hold. Compare each fit's aic{by_cvl}."
        )
    table = pd.DataFrame({"loglik": [fit.loglik for fit in models.values()]}, list(models))
    change = np.diff([fit.df for fit in models.values()], prepend=np.nan)
    table = table.assign(chi2=2 * table["loglik"].diff() * np.where(change < 0, -1, 1), df=np.abs(change))
    return table.assign(p_value=[chi2_p(chi2, df) for chi2, df in zip(table["chi2"], table["df"])])


def compare_models(
    *fits: Any, method: str = "exact", folds: Any = None, seed: int = 0, center: bool = True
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
    rows, models = {}, _sequence(fits)
    if not all(isinstance(fit, CoxModel) for fit in models.values()):
        raise TypeError("Give one or more results of coxph. For parametric fits, compare each one's aic.")
    for name, fit in models.items():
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
        *(_nested(*pair) and not (pair[0].robust or pair[1].robust) for pair in pairwise(models.values())),
    ]
    table.insert(3, "p_value", np.where(is_test, p_values, np.nan))
    return table


def _sequence(fits: Any) -> dict[str, Any]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    models = list(given.values() if isinstance(given, Mapping) else given)
    if not models or not all(hasattr(type(fit), "_likelihood") for fit in models):
        raise TypeError("Give one or more results of coxph, or of survreg and royston_parmar.")
    first, formula = models[0], models[0]._fitted.coding.formula
    if len(models) == 1:
        names = ["(none)", *(formula.label(":".join(term)) for term in formula.terms)]
        return dict(zip(names, [*(first._with_terms(formula.terms[:count]) for count in range(len(names) - 1)), first]))
    for fit in models[1:]:
        parts_differ = [
            name for name in ("time", "start", "status", "limits", "weights", "cluster")
            if not np.array_equal(getattr(first._fitted, name), getattr(fit._fitted, name))
        ]  # fmt: skip
        if parts_differ or fit._likelihood != first._likelihood:
            other = "ties" if fit._likelihood[1:] == first._likelihood[1:] else "strata"
            other = other if len(fit._likelihood) == len(first._likelihood) else "their kind"
            raise ValueError(
                f"The fits differ in {show(parts_differ or [other])} ({first.n:,} and {fit.n:,} rows). Fit all to the "
                "same rows, with the same strata and ties; drop incomplete rows first."
            )
    labels = [f"{k + 1}: {fit.formula.partition('~')[2].strip()}" for k, fit in enumerate(models)]
    return dict(zip(given if isinstance(given, Mapping) else labels, models))


def _nested(first: Any, second: Any) -> bool:
    small, large = sorted((first, second), key=lambda fit: fit.df)
    inner = np.column_stack([small._fitted.X, small._fitted.offsets - large._fitted.offsets])
    return large._extends(small) and spans(large._fitted.X, inner)
