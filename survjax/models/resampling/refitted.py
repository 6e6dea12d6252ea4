"""The bootstrap of a model whose fit is a function of its rows' weights."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from survjax.core.numerics.arrays import check_option, take
from survjax.core.numerics.newton import Status
from survjax.core.refits.bootstrap import METHODS, Scheme, unit_weights
from survjax.frames.frame import ModelFrame
from survjax.messages import silenced
from survjax.models.common.batches import local_batch, progress_bar
from survjax.models.common.estimates import advice
from survjax.models.common.options import read_count
from survjax.models.common.sample import pad
from survjax.models.resampling.optimism import corrected, given_risks
from survjax.models.resampling.replicates import Replicates, warn_of_counts
from survjax.models.resampling.units import scheme_for
from survjax.models.validation.predictive import frame_rows
from survjax.models.validation.result import Validation
from survjax.runtime.padding import padded_size

_RISK_CELLS = 2**22


def _one(number: Array, scheme: Scheme, refit: Callable, shared: tuple) -> tuple[Array, Array]:
    return refit(take(unit_weights(number[None], scheme)[:, 0], scheme.units), *shared)


def refits(refit: Callable, shared: tuple, scheme: Scheme, count: int, advance: Any) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and statuses, from `refit(factors on the padded rows' weights, *shared)`, as one batch."""
    return local_batch(_one, np.arange(count, dtype=np.uint32), scheme, refit, shared, progress=advance)


class Resamples:
    """For a fit that gives `_replicates` and `_on_rows`."""

    _REPLICATES_SPREAD_TOO_LITTLE: ClassVar[bool] = True  # by sqrt(df / events), as those of a linear model do

    def _replicates(self, scheme: Scheme, count: int, seed: int, advance: Any) -> tuple[np.ndarray, np.ndarray]:
        """Replicates x coefficients, and each one's status."""
        raise NotImplementedError

    def _on_rows(self, frame: ModelFrame, rows: np.ndarray) -> Any:
        """The same model fitted to a frame that holds these of the fitted rows."""
        raise NotImplementedError

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, *, method: str = "resample", progress: bool | None = None
    ) -> "ModelBootstrap":
        """Refit on resampled clusters or rows ("resample"), or with exponential weights on them ("multiplier")."""
        check_option("method", method, METHODS)
        fit: Any = self
        count, frame = read_count(replicates, "replicates", 10**7), fit._fitted
        if fit._estimates.infinite.any():
            raise ValueError(
                f"Cannot bootstrap: a coefficient is infinite. {advice(Status.INFINITE_COEFFICIENT, False)}"
            )
        warn_of_counts(frame, getattr(fit, "robust", True))
        scheme = scheme_for(frame, padded_size(len(frame)), seed, method)
        with progress_bar(count, 100 * count * len(frame), progress, "fits") as advance:
            coef, status = self._replicates(scheme, count, seed, advance)
        return ModelBootstrap(method, seed, fit, scheme, coef, status)._with_warning()


@dataclass(frozen=True, repr=False, eq=False)
class ModelBootstrap(Replicates):
    """Bootstrap replicates of an AFT, parametric or competing-risks fit."""

    method: str
    seed: int
    _fit: Any
    _scheme: Scheme
    _coef: np.ndarray
    _status: np.ndarray
    _QUANTILES: ClassVar[str] = "weibull"  # at (B + 1) p, so that few replicates do not narrow an interval

    @property
    def _frame(self) -> ModelFrame:
        return self._fit._fitted

    @property
    def _estimate(self) -> pd.Series:
        return self._fit.coef

    def _coefficient_reach(self, level: float) -> Any:
        """Hesterberg's (2015) expanded percentiles, with the events of the rarest cause as the sample's size."""
        from scipy.special import stdtrit

        events = int(np.min(self._fit.n_events))
        df = max(events - len(self._frame.names) - 1, 1)
        stretch = np.sqrt(events / df) if self._fit._REPLICATES_SPREAD_TOO_LITTLE else 1
        return np.maximum(self._reach(level), stdtrit(df, (1 + level) / 2) * stretch)

    def validate(
        self, times: Any, *, cause: Any = None, measures: Any = None, level: float = 0.95, progress: bool | None = None
    ) -> Validation:
        """The fit's `validate` on its own rows, with each measure's `optimism` and its `corrected` value."""
        if self.method != "resample":
            raise ValueError("For this kind of model, optimism needs method='resample'.")
        apparent = self._fit.validate(None, times, cause=cause, measures=measures, level=level)
        good = self._usable()
        return corrected(
            apparent, self._scheme, given_risks, (), self._risks(good, apparent._times, cause), len(good), progress
        )

    def _risks(self, numbers: np.ndarray, times: np.ndarray, cause: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each replicate's baseline needs its own rows, so the risks come from one fit after another."""
        frame, size = self._frame, len(self._scheme.units)
        step = max(_RISK_CELLS // (size * len(times)), 1)
        for part in np.split(numbers, range(step, len(numbers), step)):
            risks = np.full((len(part), len(times), len(frame)), np.nan)
            for own, number in zip(risks, part):
                counts = self.weights(number).to_numpy().astype(int)
                rows = np.repeat(np.arange(len(frame)), counts)
                drawn = replace(frame.take(rows), cluster=None, cluster_labels=None)
                if len(np.unique(drawn.stratum_codes)) == frame.stratum_codes.max() + 1:
                    with silenced(), suppress(ValueError):
                        own[:] = self._fit._on_rows(drawn, rows)._risk(frame_rows(frame), times, cause).T
            yield part, pad(risks, size)
