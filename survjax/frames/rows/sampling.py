"""The one rule for weights, subjects and variances: what was drawn independently, and how its errors add up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.rows.subjects import has_dependent_events, require_subjects, subject_codes
from survjax.frames.strata import as_pairs

FEW_CLUSTERS, MAX_JACKKNIFE = 25, 1000
CORRECTIONS = (None, "jackknife", "cr1p", "none")
_CELLS, _FEWEST = 3 * 10**7, 100


def read_variance(
    frame: ModelFrame, robust: bool | None, correction: str | None = None, *, is_sandwich: bool = False
) -> tuple[ModelFrame, bool]:
    """The frame with its correction, and whether its variance is robust.

    By default it is, as in R, with clusters, with several events a subject, or with weights that cannot be counts.

    Args: is_sandwich: the method has no other variance, so `robust` has only said what the weights are.
    """
    if correction not in CORRECTIONS:
        raise ValueError(f"correction must be 'jackknife', 'cr1p' or 'none', not {correction!r}.")
    is_lost = None if frame.estimation is None else frame.estimation.model.is_lost
    if is_lost is not None and (fails := frame.status > 0).any() and is_lost[frame.weighed][fails].all():
        raise ValueError(
            "The censoring weights took this fit's events for censorings. Their formula's response must mark the rows "
            "that end in censoring."
        )
    if robust is None:
        robust = has_dependent_events(frame) or (frame.has_sampling_weights)
    if not (robust or is_sandwich):
        if correction not in (None, "none"):
            raise ValueError(f"correction={correction!r} is for a robust variance. Give cluster=, or robust=True.")
        return frame, False
    require_subjects(frame)
    # The influences of all rows sum to zero, so one cluster would give a variance of zero.
    if frame.cluster is not None and not frame.cluster.any():
        raise ValueError("The cluster column has only one value, so there is no robust variance. Check the column.")
    return with_correction(replace(frame, rows_are_subjects=True), correction), True


def with_correction(frame: ModelFrame, correction: str | None) -> ModelFrame:
    """The frame with that correction of its robust variances, or with the default for its number of clusters."""
    sampling = Sampling(frame := replace(frame, correction=correction, t_df=np.inf))
    if correction == "cr1p":
        sampling.inflation  # noqa: B018 - refuses too few clusters now
    elif correction == "jackknife" and (sampling.copies is not None or sampling.n_units > MAX_JACKKNIFE):
        raise ValueError(
            f"The jackknife takes up to {MAX_JACKKNIFE:,} clusters, and no weights that count several subjects. With "
            "so many the plain sandwich does as well, so leave correction= out."
        )
    elif correction == "jackknife" or (
        correction is None
        and frame.cluster is not None
        and sampling.n_units < FEW_CLUSTERS
        and has_dependent_events(frame)
    ):
        sampling.require_all_units()
        return replace(frame, correction="jackknife" if sampling.copies is None else None, t_df=sampling.n_units - 1)
    return frame


def _sums(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    count = int(codes.max()) + 1
    return np.reshape([np.bincount(codes, column, count) for column in values.T], (-1, count)).T


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a frame's rows were drawn. A *unit* is a cluster, or else a subject, or else a row.

    An *influence* is a row's weight times the derivative of an estimate in that weight. An *error* is what one unit
    does to an estimate, on a scale on which the squares sum to the variance.
    """

    frame: ModelFrame

    @cached_property
    def units(self) -> np.ndarray:
        """Each row's unit. Rows that seem to be histories, of subjects that nobody has named, are refused."""
        require_subjects(self.frame)
        return self.frame.units

    @property
    def labels(self) -> pd.Index:
        """The units' names."""
        return self.frame.index if self.frame.cluster_labels is None else self.frame.cluster_labels

    @cached_property
    def copies(self) -> np.ndarray | None:
        """For each row, how many identical, independent units its own stands for; None if that is one for all.

        The copies of a row in a cluster stay in that cluster, and a subject has one count for all its rows.
        """
        frame, weights = self.frame, self.frame.counts
        if weights is None or (frame.estimation is None and (weights == 1).all()):
            return None
        if frame.cluster is None:
            return weights
        return (
            weights
            if frame.clusters_are_subjects and (self._by_unit(weights)[frame.cluster] == weights).all()
            else None
        )

    @property
    def unit_copies(self) -> np.ndarray | None:
        """`copies`, for each unit."""
        return None if self.copies is None else self._by_unit(self.copies)

    @property
    def n_units(self) -> float:
        """The number of independent units."""
        return int(self.frame.units.max()) + 1 if (copies := self.unit_copies) is None else float(copies.sum())

    @property
    def is_jackknife(self) -> bool:
        """Whether errors come from leaving out each unit."""
        return self.frame.correction == "jackknife"

    @property
    def inflation(self) -> float:
        """The factor that MacKinnon and White's (1985) G / (G - p), if it was asked for, puts on a standard error."""
        frame = self.frame
        if frame.correction != "cr1p":
            return 1.0
        columns = sum(map(len, frame.coding.design.term_columns.values())) + len(frame.jumps) + len(frame.tt_columns)
        clusters, columns = self.n_units, max(columns, 1)
        if clusters <= columns:
            raise ValueError(
                f"correction='cr1p' needs more clusters than columns, not {clusters:g} and {columns}. Use fewer terms."
            )
        return float(np.sqrt(clusters / (clusters - columns)))

    @property
    def factors(self) -> np.ndarray:
        """What turns each row's influence into its part of its unit's error."""
        return np.broadcast_to(self.inflation / (1.0 if self.copies is None else np.sqrt(self.copies)), len(self.frame))

    @property
    def jackknife_factor(self) -> float:
        """What turns the change from leaving out a unit into its error: the root of (G - 1) / G."""
        return float(np.sqrt(self.frame.t_df / (self.frame.t_df + 1)))

    def lone_groups(self, codes: np.ndarray) -> np.ndarray:
        """Marks the groups of rows that lie in one cluster. What rests on such a group has no robust variance."""
        if not self.has_lone_parts:
            return np.zeros(codes.max() + 1, bool)
        return np.bincount(np.unique(as_pairs(codes, self.units)).real.astype(int)) == 1

    @property
    def known_strata(self) -> np.ndarray:
        """A factor on the errors of each stratum's curve: 1, or NaN if it lies in one cluster."""
        return np.where(self.lone_groups(self.frame.stratum_codes), np.nan, 1)

    @property
    def has_lone_parts(self) -> bool:
        """Whether what rests on one cluster is to be looked for."""
        frame = self.frame
        has_clusters = frame.cluster is not None and not frame.clusters_are_subjects
        return frame.correction != "none" and (has_clusters or self.is_jackknife)

    def errors(self, influence: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """From rows x values to units x values. Estimated weights may add a few rows, for units that only they have.

        Under the jackknife the influence is that of refits, which have fitted such weights again.

        Args: units: other codes, such as `merged_units`.
        """
        known = self.known_errors(influence, units)
        return known if self.is_jackknife else self.with_estimation(known, influence, units)

    def with_estimation(self, errors: np.ndarray, influence: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """The errors, with what acts through estimated weights on values that have this influence: G (J' U)."""
        if self.frame.estimation is None:
            return errors
        added = self.effects(units) @ (self.slopes.T @ influence)
        added[: len(errors)] += errors
        return added

    @cached_property
    def slopes(self) -> np.ndarray:
        """J: the derivatives of the rows' estimated log weights, in the few directions in which those can move."""
        assert self.frame.estimation is not None
        return self.frame.estimation.model.sensitivity.slopes[self.frame.weighed]

    def effects(self, units: np.ndarray | None = None) -> np.ndarray:
        """G: each unit's error in those directions. A last few rows stand for the units that this frame lacks."""
        estimation, weighed, units = self.frame.estimation, self.frame.weighed, self.units if units is None else units
        assert estimation is not None and weighed is not None
        model, count = estimation.model, units.max() + 1
        scale = self.inflation / (
            1.0 if self.copies is None or model.copies is None else np.sqrt(model.copies)[:, None]
        )
        found = _sums(estimation.units(weighed, units), scale * model.sensitivity.effects)
        return found if len(found) <= count else np.vstack([found[:count], np.linalg.qr(found[count:], "r")])

    def count_errors(self, units: np.ndarray) -> int:
        """How many rows `errors` has, with these codes."""
        return units.max() + 1 if self.frame.estimation is None else len(self.effects(units))

    def added_variance(self, along: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | float:
        """What estimated weights add to the variances of values that are too many for a table of influences.

        Args: along: from moves of the rows' log weights, (rows, k), to the values' derivatives, (..., k).
        """
        if self.frame.estimation is None:
            return 0.0
        effects, through = self.effects(), along(self.slopes)
        shared = along(self.factors[:, None] * effects[self.units])
        return np.sum(through * (2 * shared + through @ (effects.T @ effects)), axis=-1)

    def errors_of_some(self, rows: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """For values on which only these rows have an influence: the units that have errors, and those `errors`."""
        (codes, places), factors = np.unique(self.frame.units[rows], return_inverse=True), self.factors[rows, None]
        if self.frame.estimation is None:
            return codes, lambda influence: _sums(places, factors * influence)
        effects, slopes = self.effects(), self.slopes[rows]

        def errors(influence: np.ndarray) -> np.ndarray:
            found = effects @ (slopes.T @ influence)
            found[codes] += _sums(places, factors * influence)
            return found

        return np.arange(len(effects)), errors

    def whole_influence(self, by_unit: np.ndarray, by_row: np.ndarray) -> np.ndarray:
        """The influence of each unit that `draws` counts, with its part through any estimated weights."""
        if (estimation := self.frame.estimation) is None or (units := self.draws()[0]) is None:
            return by_unit
        found = _sums(units, estimation.model.sensitivity.effects @ (self.slopes.T @ by_row))
        found[: len(by_unit)] += by_unit
        return found

    def draws(self) -> tuple[np.ndarray | None, int, np.ndarray | None]:
        """For resamples: the unit of each subject of any estimated weights, the number of units, and their copies."""
        estimation, weighed = self.frame.estimation, self.frame.weighed
        if estimation is None or weighed is None:
            return None, self.frame.units.max() + 1, self.unit_copies
        units, copies = estimation.units(weighed, self.units), estimation.model.copies
        if self.copies is None or copies is None:
            return units, units.max() + 1, None
        return units, units.max() + 1, np.bincount(units, copies) / np.bincount(units)

    def known_errors(self, influence: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """`errors`, were the weights known."""
        require_subjects(self.frame)
        if self.copies is not None or self.inflation != 1:
            influence = influence * self.factors[:, None]
        if (units := self.frame.cluster if units is None else units) is None:
            return influence
        return _sums(units, influence)

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """The sandwich of the rows' influences (Lin and Wei 1989)."""
        errors = self.with_estimation(self.known_errors(influence), influence)
        return errors.T @ errors

    def root(self, influence: np.ndarray) -> np.ndarray:
        """A square root of `covariance`, which stays accurate if the coefficients are nearly dependent."""
        root = np.linalg.qr(self.errors(influence), "r").T
        return np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))

    def as_influence(self, errors: np.ndarray) -> np.ndarray:
        """Rows x values whose `errors` are these of a jackknife: each unit's is put on its first row."""
        rows = np.zeros((len(self.frame), errors.shape[1]))
        rows[np.unique(self.units, return_index=True)[1]] = errors
        return rows

    def jackknife(self, statistic: Callable[[ModelFrame], np.ndarray]) -> np.ndarray:
        """Each unit's error, along a first axis, in a statistic of a frame that may have rows of weight zero."""
        frame = replace(self.frame, correction="none")
        factors = ((self.units != k) * self.ratios_without(k) for k in range(self.units.max() + 1))
        without = (replace(frame, weights=frame.case_weights * own) for own in factors)
        return self.jackknife_factor * (statistic(frame) - np.array(list(map(statistic, without))))

    def ratios_without(self, unit: int) -> np.ndarray:
        """The factor on each row's weight when its model is fitted without this unit, whose own rows have 1."""
        if (estimation := self.frame.estimation) is None:
            return np.ones(len(self.frame))
        ratios = estimation.model.ratios(np.where(self.draws()[0] == unit, 0.0, 1.0))
        return np.where(self.units == unit, 1, ratios[self.frame.weighed])

    def require_all_units(self) -> None:
        """Ahead of the jackknife."""
        if self.copies is None and self.frame.estimation is not None and self.draws()[1] > self.n_units:
            raise ValueError(
                "Some clusters are in the weights' model but have no row in this fit, and the jackknife for so few "
                "clusters cannot leave those out. Estimate the weights without them, or give correction='cr1p'."
            )

    def growth_of_mean(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The factor that the jackknife puts on some rows' influences on their weighted mean; otherwise 1."""
        if not self.is_jackknife:
            return np.ones(1)
        share = np.bincount(self.units[rows], weights / weights.sum())[self.units[rows]]
        return self.jackknife_factor / np.where(share < 1 - 1e-9, 1 - share, 1)

    def score_statistic(self, chi2: float) -> float:
        """From U' V^-1 U, where V is the `covariance` of the rows' parts in a score U, to that of the jackknife.

        The jackknife's V is centred, so that with one degree of freedom the result is the square of Student's t.
        """
        if np.isinf(df := self.frame.t_df):
            return chi2
        return np.nan if chi2 >= df + 1 else chi2 * df / (df + 1 - chi2)

    def merged_units(self, steps: int) -> np.ndarray:
        """The units' codes. If steps x units would not fit in memory they are merged, and stay independent.

        They are shuffled first: in a sorted table, the influences of every kth row would cancel.
        """
        count, most = self.units.max() + 1, max(_CELLS // max(steps, 1), _FEWEST)
        if count <= most or self.is_jackknife:
            return self.units
        return np.random.default_rng(0).permutation(count)[self.units] % most

    def count(self, marked: np.ndarray, *, as_subjects: bool = True) -> int:
        """The subjects who have a marked row, or else the rows, with the copies that weights count."""
        frame, rows = self.frame, np.flatnonzero(marked)
        if as_subjects and self._subjects is not None:
            rows = rows[np.unique(self._subjects[rows], return_index=True)[1]]
        return len(rows) if (counts := frame.counts) is None else round(counts[rows].sum())

    def first_rows(self, groups: np.ndarray) -> np.ndarray:
        """One row of each subject in each group; or every row, if the subjects are not known."""
        if self._subjects is None:
            return np.arange(len(groups))
        return np.unique(as_pairs(groups, self._subjects), return_index=True)[1]

    @property
    def total_weight(self) -> float:
        """The weighted number of subjects: of rows, unless clusters join (start, stop] rows into subjects."""
        weights, cluster = self.frame.case_weights, self.frame.cluster
        if cluster is None or self.frame.start is None:
            return float(weights.sum())
        return float(np.sum(np.bincount(cluster, weights) / np.bincount(cluster)))

    @cached_property
    def _subjects(self) -> np.ndarray | None:
        return subject_codes(self.frame)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(self.frame.units.max() + 1)
        found[self.frame.units] = values
        return found
