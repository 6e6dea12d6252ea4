"""Cox fits side by side: likelihood-ratio tests, and tables of predictive value."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from survjax.messages import show, warn
from survjax.models.common.distributions import chi2_p
from survjax.models.cox.model import CoxModel, fit_frame
from survjax.models.cox.state import CoxState


def anova(*fits: CoxModel) -> pd.DataFrame:
    """Likelihood-ratio tests between nested fits of the same rows, or of one fit's terms as they enter in turn."""
    models = _sequence(fits)
    if any(fit.robust for fit in models.values()):
        raise ValueError("A likelihood-ratio test assumes independent rows. For a robust fit, use fit.contrast().")
    states = [fit._state for fit in models.values()]
    if not all(_nested(*pair) for pair in pairwise(states)):
        warn("The models are not nested, so the likelihood-ratio test does not hold. Use compare_models.")
    table = pd.DataFrame({"loglik": [fit.loglik for fit in models.values()]}, list(models))
    change = np.diff([state.df for state in states], prepend=np.nan)
    table = table.assign(chi2=2 * table["loglik"].diff() * np.where(change < 0, -1, 1), df=np.abs(change))
    return table.assign(p_value=[chi2_p(chi2, df) for chi2, df in zip(table["chi2"], table["df"])])


def compare_models(
    *fits: Any, method: str = "exact", folds: Any = None, seed: int = 0, center: bool = True
) -> pd.DataFrame:
    """Verweij and van Houwelingen's Tables I and II for a sequence of fits, or for one fit's terms as they enter.

    The fits may come as a list, or as a dict by name. `aic` is loglik - df. Changes are from the row above. Robust
    fits get no p-value, since the likelihood-ratio test does not hold for them.
    """
    rows, models = {}, _sequence(fits)
    for name, fit in models.items():
        cv = fit.cross_validate(method, folds=folds, seed=seed, center=center)
        best = cv.loglik_star(cv.shrinkage if fit.df else 1.0)
        rows[name] = {"df": fit.df, "loglik": fit.loglik, "aic": cv.aic, "cvl": cv.cvl, "loglik_star": cv.loglik_star()}
        rows[name] |= {"shrinkage": cv.shrinkage, "loglik_shrunk": best}
    table = pd.DataFrame(list(rows.values()), list(rows))
    for column in ("loglik", "aic", "cvl", "loglik_star", "loglik_shrunk"):
        table.insert(list(table.columns).index(column) + 1, f"delta_{column}", table[column].diff())
    p_values = [chi2_p(2 * gain, df) for gain, df in zip(table["delta_loglik"], table["df"].diff())]
    table.insert(3, "p_value", np.nan if any(fit.robust for fit in models.values()) else p_values)
    return table


def _sequence(fits: Any) -> dict[str, CoxModel]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    models = list(given.values() if isinstance(given, Mapping) else given)
    if not models or not all(isinstance(fit, CoxModel) for fit in models):
        raise TypeError("Give one or more results of coxph.")
    first = models[0]._state
    if len(models) == 1:
        frame, terms, penalty = first.frame, first.frame.coding.formula.terms, dict(zip(first.frame.names, first.ridge))
        names = ["(none)", *(frame.coding.formula.label(":".join(term)) for term in terms)]
        parts = [frame.with_terms(terms[:count]) for count in range(len(terms))]
        smaller = [fit_frame(part, first.ties, [penalty.get(name, 0) for name in part.names], False) for part in parts]
        return dict(zip(names, [*smaller, models[0]]))
    for state in (fit._state for fit in models[1:]):
        parts_differ = [
            name for name in ("time", "start", "status", "weights", "strata", "cluster")
            if not np.array_equal(getattr(first.frame, name), getattr(state.frame, name))
        ]  # fmt: skip
        if parts_differ or state.ties != first.ties:
            raise ValueError(
                f"The fits differ in {show(parts_differ or ['ties'])} ({len(first.frame):,} and {len(state.frame):,} "
                "rows). Fit all to the same rows, with the same strata and ties; drop incomplete rows first."
            )
    labels = [f"{k + 1}: {fit.formula.partition('~')[2].strip()}" for k, fit in enumerate(models)]
    return dict(zip(given if isinstance(given, Mapping) else labels, models))


def _nested(first: CoxState, second: CoxState) -> bool:
    small, large = sorted((first, second), key=lambda state: state.df)
    offsets = [np.zeros(len(small.frame)) if s.frame.offset is None else s.frame.offset for s in (small, large)]
    inner, outer = (
        X - X.mean(axis=0) for X in (np.column_stack([small.frame.X, offsets[0] - offsets[1]]), large.frame.X)
    )
    outer = outer / np.maximum(np.linalg.norm(outer, axis=0), 1e-300)
    residual = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    return bool((np.linalg.norm(residual, axis=0) <= 1e-6 * np.linalg.norm(inner, axis=0) + 1e-10).all())
