"""What the bootstraps of all families offer."""

from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.numerics.newton import Status
from survjax.core.refits.bootstrap import Scheme, unit_weights
from survjax.frames.frame import ModelFrame
from survjax.messages import counted, warn
from survjax.models.common.clusters import inflation
from survjax.models.common.distributions import critical_value
from survjax.models.common.sample import case_weights
from survjax.printing import Printable
from survjax.runtime.programs import run

_REASONS = {
    Status.ITERATION_LIMIT: "did not converge",
    Status.INFINITE_COEFFICIENT: "infinite coefficient",
    Status.SINGULAR: "lost a level or column",
    Status.NO_EVENTS: "no events left",
    Status.NON_FINITE: "overflow",
    Status.NOT_A_MAXIMUM: "no maximum",
}


def failure_reasons(status: np.ndarray, labels: Any) -> pd.Series:
    """Why each refit failed that did, under its label."""
    failed = np.flatnonzero(status)
    return pd.Series([_REASONS[Status(code)] for code in status[failed]], labels[failed], object, "reason")


def percentile_table(
    estimate: np.ndarray, draws: np.ndarray, reach: Any, index: Any, rule: Any = "linear"
) -> pd.DataFrame:
    """The percentiles that lie `reach` standard deviations out in a normal distribution."""
    tails = np.array([NormalDist().cdf(-z) for z in np.broadcast_to(reach, len(estimate))])
    draws = draws if len(draws) > 1 else np.full((2, len(estimate)), np.nan)
    pairs = [np.quantile(column, [tail, 1 - tail], method=rule) for column, tail in zip(draws.T, tails)]
    limits = np.reshape(pairs, (-1, 2))
    columns = {"estimate": estimate, "se": draws.std(axis=0, ddof=1), "lower": limits[:, 0], "upper": limits[:, 1]}
    return pd.DataFrame(columns, index)


def warn_of_counts(frame: ModelFrame, robust: bool) -> None:
    """A fit that is not robust takes its weights for counts, and the bootstrap does not."""
    if not robust and (case_weights(frame) != 1).any():
        warn(
            "The bootstrap draws each row with its weight, as for sampling weights. If the weights count identical "
            "subjects, repeat the rows instead; if not, fit with robust=True."
        )


class Replicates(Printable):
    """Bootstrap replicates. Failed ones are counted, and left out of every summary."""

    method: str
    seed: int
    _scheme: Scheme
    _coef: np.ndarray
    _status: np.ndarray
    _QUANTILES: ClassVar[str] = "linear"

    @property
    def _frame(self) -> ModelFrame:
        raise NotImplementedError

    @property
    def _estimate(self) -> pd.Series:
        raise NotImplementedError

    @property
    def coef(self) -> pd.DataFrame:
        """Replicates x terms; NaN for a failed replicate."""
        estimate, labels = self._estimate, pd.RangeIndex(len(self._status), name="replicate")
        unknown = (self._status != 0)[:, None] | np.isnan(estimate.to_numpy())
        return pd.DataFrame(np.where(unknown, np.nan, self._coef), labels, estimate.index)

    @property
    def failed(self) -> pd.Series:
        """The reason for each failed replicate."""
        return failure_reasons(self._status, np.arange(len(self._status)))

    @property
    def n_failed(self) -> int:
        """The number of failed replicates."""
        return int(np.count_nonzero(self._status))

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard deviations."""
        draws, estimate = self._coef[self._status == 0], self._estimate
        se = draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan
        return pd.Series(np.where(np.isnan(estimate.to_numpy()), np.nan, se), estimate.index, name="se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its standard error and percentile interval."""
        estimate, draws = self._estimate, self.coef.to_numpy()[self._status == 0]
        return percentile_table(
            estimate.to_numpy(), draws, self._coefficient_reach(level), estimate.index, self._QUANTILES
        )

    def weights(self, replicate: int) -> pd.Series:
        """How often each fitted row is in one replicate, or its multiplier."""
        drawn = run(unit_weights, np.array([range(len(self._status))[replicate]], np.uint32), self._scheme)[:, 0]
        return pd.Series(drawn[self._scheme.units[: len(self._frame)]], self._frame.index)

    def _reach(self, level: float) -> Any:
        """With few clusters, percentiles further out are taken (Hesterberg 2015)."""
        return critical_value(level) * inflation(self._frame)

    def _coefficient_reach(self, level: float) -> Any:
        return self._reach(level)

    def _usable(self) -> np.ndarray:
        if self._status.all():
            raise ValueError("Every replicate failed, so there are no intervals. See .failed.")
        return np.flatnonzero(self._status == 0).astype(np.uint32)

    def _with_warning(self) -> Self:
        if self.n_failed:
            warn(
                f"{self.n_failed:,} of {counted(len(self._status), 'replicate')} failed "
                f"({', '.join(self.failed.unique())}) and are left out of the intervals. Merge sparse levels, or use "
                "method='multiplier'."
            )
        return self

    def _blocks(self) -> list[str | pd.DataFrame]:
        counts = f"{counted(len(self._status), 'replicate')}, {self.n_failed:,} failed"
        return [f"Bootstrap ({self.method}): {counts}; 95% percentile intervals", self.intervals()]
