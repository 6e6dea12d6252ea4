"""`SavedModel`: what the saved models of all families share."""

from typing import Any, Self

import numpy as np

from survjax.messages import warn
from survjax.models.contracts import Wanted
from survjax.models.inference.estimates import Estimates, unknown_covariance
from survjax.models.prediction.pooling import Kept
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.results.predictive import Predictive
from survjax.models.results.saving import Stored
from survjax.storage.document import numbers


class SavedModel(Stored, Predictive):
    """A model from a file, which predicts and validates as its fit did, at any time or only at `times`."""

    @property
    def _saved_times(self) -> np.ndarray | None:
        return self.times

    def _saved(self, kept: Kept) -> Self:
        if kept.times is not None:
            raise ValueError("A saved model is written as it is. To change its times, save the fit again.")
        return self


def read_estimates(stored: dict[str, Any]) -> Estimates:
    """Coefficients and their covariance from a file."""
    p = len(names := tuple(map(str, stored["names"])))
    aliased, infinite = (numbers(stored[key], p) != 0 for key in ("aliased", "infinite"))
    null_space = numbers(stored["null_space"], p, -1) if np.size(stored["null_space"]) else np.zeros((p, 0))
    covariance = (
        unknown_covariance(p) if stored["covariance"] is None else numbers(stored["covariance"], p, p, may_lack=True)
    )
    if np.isinf((coef := numbers(stored["coef"], p))[~infinite]).any():
        raise ValueError("a coefficient is infinite")
    if not (t_df := float(numbers(stored["t_df"])) if "t_df" in stored else np.inf) > 0:
        raise ValueError("its degrees of freedom are not positive")
    df = numbers(stored["df"], p) if "df" in stored else None
    return Estimates(names, coef, covariance, aliased, infinite, null_space, df, t_df)


def stored_curves(curves: ProportionalHazards, wanted: Wanted) -> ProportionalHazards:
    """The curves, if they are those that are wanted."""
    if wanted.baseline is not None or wanted.robust is not None:
        raise ValueError(
            "A saved model has only the baseline and the bands that its fit had by default. Leave them out."
        )
    if wanted.joint and curves.pointwise and not wanted.estimates_only:
        warn_of_pointwise()
    return curves


def warn_of_pointwise() -> None:
    """A file keeps no cluster's influence, since that would tell of its rows."""
    warn("A saved robust or frailty model has no covariance between times, so this has no interval. Use the fit.")
