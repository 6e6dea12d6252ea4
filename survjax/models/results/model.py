"""`Model`: the parts that a result holds, and that every shared function works from."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survjax.core.inference.tails import critical_value, two_sided_p
from survjax.core.numerics.newton import Status
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.messages import Unavailable
from survjax.models.contracts.estimator import Estimator
from survjax.models.contracts.forecaster import Forecaster
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import Estimates, require_maximum
from survjax.models.reporting.coefficients import failures
from survjax.models.results.labels import Labels
from survjax.trees import Json

E = TypeVar("E", bound=Estimator, covariant=True)
F = TypeVar("F", bound=Forecaster, covariant=True)
Axis: TypeAlias = pd.Index | np.ndarray | None  # the labels of a table's rows


def wald_table(
    estimate: np.ndarray, se: np.ndarray, level: float, ratio: str, index: Axis, t_df: float = np.inf
) -> pd.DataFrame:
    """Estimates with their tests, and with limits for exp(estimate), which is the column `ratio`; or for "coef"."""
    scaled = np.asarray if ratio == "coef" else np.exp
    with np.errstate(all="ignore"):
        z, margin = estimate / se, critical_value(level, t_df) * se
        columns = {"coef": estimate, "se": se, ratio: scaled(estimate)}
        columns |= {"lower": scaled(estimate - margin), "upper": scaled(estimate + margin)}
    return pd.DataFrame(columns | {"z": z, "p_value": two_sided_p(z, t_df)}, index=index)


@dataclass(frozen=True, eq=False)
class Inference:
    """How coefficients get their limits and tests: here by Wald's method. Profiles and Rubin's rules replace it."""

    def table(
        self,
        estimates: Estimates,
        L: np.ndarray | None,
        level: float,
        ratio: str,
        index: Axis,
        offset: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        """A row for each of L coef + offset, or with no L for each coefficient, as in `wald_table`."""
        estimate, covariance = estimates.masked() if L is None else estimates.combine(L)
        return wald_table(estimate + offset, np.sqrt(np.diag(covariance)), level, ratio, index, estimates.t_df)

    def test(self, estimates: Estimates, L: np.ndarray) -> ChiSquareTest:
        """The test that L coef is zero."""
        return estimates.test(L)

    def p_value(self, model: "Model", places: np.ndarray) -> float:
        """For a report: of the test that these coefficients are zero."""
        return model.estimates.wald_test(places).p_value

    @property
    def why_not_wald(self) -> str:
        """What makes Wald's limits unfit here, for the methods that have no others. Empty if they hold."""
        return ""

    def to_json(self, estimates: Estimates) -> Json:
        """What a file must keep to give the same limits."""
        return {}


class Stored(NamedTuple):
    """What a model from a file knows in place of its rows."""

    kind: str
    n: int
    times: np.ndarray | None  # that were given to `save`
    is_pooled: bool  # so that no patient can be read from it


@dataclass(frozen=True, eq=False)
class Model(Generic[E, F]):
    """A family chooses the parts. Shared code uses them through their contracts, and never asks whose they are."""

    estimates: Estimates
    labels: Labels
    frames: tuple[ModelFrame, ...] = ()  # the fitted rows: none in a file, and several in a pool of imputed tables
    robust: bool = False
    estimator: E | None = None
    forecaster: F | None = None
    inference: Inference = field(default_factory=Inference)
    stored: Stored | None = None

    @property
    def coding(self) -> Coding:
        """What turns new rows into the model's columns."""
        if self.labels.coding is None:
            raise self._lacking()
        return self.labels.coding

    @property
    def frame(self) -> ModelFrame | None:
        """The fitted rows, if they are known."""
        return self.frames[0] if self.frames else None

    @property
    def rows(self) -> ModelFrame:
        """The fitted rows, for a job that needs them."""
        if not self.frames:
            raise self._lacking()
        return self.frames[0]

    @property
    def fitted(self) -> E:
        """The estimator, for a job that needs it."""
        if self.estimator is None:
            raise self._lacking()
        return self.estimator

    @property
    def curves(self) -> F:
        """The forecaster, for a job that needs it."""
        if self.forecaster is None:
            raise Unavailable("One cause's part of a fit gives no risks. Bootstrap the whole fit, and give cause=.")
        return self.forecaster

    @property
    def n_events(self) -> int | pd.Series:
        """The fitted rows that are not censored on the right; or those of each cause."""
        if causes := self.labels.causes:
            return pd.Series(np.bincount(self.rows.status)[1:], list(causes), name="events")
        return int(failures(self.rows, None).sum())

    @property
    def complete_df(self) -> float:
        """The degrees of freedom that pooling takes a complete table to have: as in R's mice, events less columns."""
        own = self.estimator and self.estimator.complete_df
        return own or max(int(np.count_nonzero(self.rows.status)) - len(self.estimates.names), 1)

    def critical(self, level: float) -> float:
        """How many standard errors out the limits lie."""
        return critical_value(level, self.estimates.t_df)

    def require_maximum(self, job: str) -> None:
        """Refuse to build on a fit that has no maximum itself."""
        status, has_ridge = (own.status, own.HAS_RIDGE) if (own := self.estimator) else (Status.CONVERGED, True)
        require_maximum(self.estimates, status, job, has_ridge)

    def require_errors(self, name: str) -> None:
        """Refuse what needs the coefficients' covariance, if they have none."""
        if not self.estimates.has_covariance:
            raise Unavailable(
                f"A lasso has no {name!r}. Its coefficients have no normal approximation, so there are no standard "
                "errors or tests: use bootstrap()."
            )

    def _lacking(self) -> Unavailable:
        if self.stored:
            return Unavailable(
                "A saved model holds no rows, and none of what was worked out from them but its coefficients and "
                "curves. Use the fit for this. A saved model gives ratios by contrast(), and judges only new rows."
            )
        return Unavailable("An earlier release pickled this fit without its rows or options. Fit it again.")


def fitted_model(
    estimates: Estimates,
    estimator: Estimator,
    forecaster: Forecaster | None,
    robust: bool = False,
    labels: Labels | None = None,
) -> Model:
    """The model of an estimator's own rows."""
    return Model(estimates, labels or Labels(estimator.frame.coding), (estimator.frame,), robust, estimator, forecaster)
