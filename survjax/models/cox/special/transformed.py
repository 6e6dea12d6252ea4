"""A Cox fit with tt() terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survjax.core.cox.programs.transformed import solve_tt, tt_details, tt_risks
from survjax.core.cox.programs.transforms import join_transforms
from survjax.core.cox.residuals import Residuals
from survjax.core.cox.transformed import Details
from survjax.core.inference.baseline import AtSteps, Spell
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, Status
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_ridge, read_transforms
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.frames.rows.copies import risk_set_copies
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, steps_of
from survjax.messages import Unavailable, show
from survjax.models.contracts.estimator import Ranking, Refits
from survjax.models.contracts.forecaster import Effects, Wanted
from survjax.models.contracts.predictor import Predictor, Progress
from survjax.models.cox.curves import wants_robust_bands
from survjax.models.cox.forecasters import CoxForecaster
from survjax.models.cox.special.varying import VaryingHazards, transformed_values
from survjax.models.cox.state import CoxState
from survjax.models.inference.estimates import Estimates
from survjax.models.inference.jumps import on_jumps, unit_shifts
from survjax.models.prediction.proportional import ProportionalHazards, centred_index
from survjax.models.refits import in_one_batch
from survjax.models.sample import pad_rows, padded_sample, refit_size
from survjax.runtime.programs import run

MAX_TT_WORK = 10**11  # rows x death times x columns
_MAX_COPIES = 10**7


def _check_copies(count: int) -> None:
    if count > _MAX_COPIES:
        raise Unavailable(
            f"With tt(), concordance, robust bands and standardising take each row at each death time, and {count:,} "
            f"are past the limit of {_MAX_COPIES:,}. Round the times; or for R's bands, give robust=False."
        )


@dataclass(frozen=True, eq=False)
class TransformedState(CoxState):
    """The coefficients of the tt() terms come last."""

    added: tuple[str, ...]  # their names
    joined: Callable | None  # the function that gives all their columns

    SPECIAL: ClassVar[str] = "a tt() term"
    IS_PROPORTIONAL: ClassVar[bool] = False

    def __getstate__(self) -> dict[str, object]:
        """A transform is often a lambda, which cannot be pickled."""
        return vars(self) | {"joined": None}

    @property
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""
        return *self.frame.names, *self.added

    @property
    def timed_terms(self) -> dict[str, np.ndarray]:
        """The places of their coefficients: of all together, and if there are several, of each."""
        formula, added = self.frame.coding.formula, self.added
        places = len(self.frame.names) + np.arange(len(added))
        labels = [f"tt({formula.label(code)})" for code in formula.special("tt")]
        each = {f"{label} (Wald)": places[[name.startswith(label) for name in added]] for label in labels}
        return {"tt() (Wald)": places} | (each if len(labels) > 1 else {})

    @property
    def transform(self) -> Callable:
        """`joined`, which a pickle lacks."""
        if self.joined is None:
            raise Unavailable("A pickled fit has lost its tt= function, which this needs. Fit it again.")
        return self.joined

    def residuals(self, coef: np.ndarray | None = None) -> Residuals:
        """As for any Cox fit."""
        frame, weights = self.frame, self.frame.case_weights
        shares, expected, schoenfeld = (part[: len(frame)] for part in self._details(coef)[:3])
        return Residuals(frame.status - expected / weights, None, shares / weights[:, None], schoenfeld)  # type: ignore[arg-type]

    def influence(self) -> np.ndarray:
        """As for any Cox fit."""
        return self._details(None)[0][: len(self.frame)] @ self.solution.covariance

    def influence_on_jumps(self, steps: Steps, baseline: str) -> Callable[[np.ndarray], np.ndarray]:
        """Through each row's copy at each death time."""
        return on_jumps(self.frame, *self._at_steps(baseline or self.ties))

    def _at_steps(self, ties: str) -> tuple[AtSteps, np.ndarray]:
        """Those copies, and the row of each."""
        (copies, eta), rows = self._copies()
        sets, weights = copies.stratum_codes, copies.case_weights
        eta = eta - (np.bincount(sets, eta) / np.bincount(sets))[sets]  # or else a late set's risks could be lost
        return AtSteps.of(
            sets.max() + 1, Spell(sets - 1, sets, weights * np.exp(eta)), weights * copies.status, ties
        ), rows

    def rankings(self) -> list[Ranking]:
        """As in R, by the index at each death time."""
        return [self._copies()[0]]

    def _copies(self) -> tuple[Ranking, np.ndarray]:
        copies, rows = risk_set_copies(self.frame.with_units(), _check_copies)
        assert copies.tt is not None
        V = np.hstack([copies.X - self.centre, transformed_values(self.transform, copies.tt, copies.time)])
        eta = centred_index(V, copies.offset, 0 * self.coef, self.coef)
        return Ranking(copies, eta), rows

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """A row's copies count as its weight."""
        fit = Program(solve_tt, (*self._shared, self.ridge, MAX_ITER, self.coef, self.firth))
        return in_one_batch(fit, self.solution.aliased, scheme, count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """Summed over the death times, row by row."""
        return Program(tt_risks, (scheme, *self._shared))

    def predictor(self, covariance: np.ndarray, baseline: str | None, robust: bool) -> VaryingHazards:
        """With robust bands, or with R's kind from this covariance."""
        check_option("baseline", baseline, (None, *TIES))
        steps, positions = steps_of(self.sample.risk, len(self.frame))
        parts = [np.asarray(part)[positions] for part in replace(self, ties=baseline or self.ties)._details(None)[3:]]
        found = VaryingHazards(self.transform, self.coef, self.centre, steps, *parts, covariance_root(covariance))  # type: ignore[call-arg]
        if not robust:
            return found
        sampling, (rows, owners), bias = Sampling(self.frame), self._at_steps(baseline or self.ties), self.bias_errors()
        codes = sampling.merged_units(len(steps.time))
        root = np.vstack([sampling.errors(self.corrected_influence(), codes), bias]).T
        shifts = np.pad(unit_shifts(sampling, rows, codes, owners), ((0, 0), (0, len(bias))))
        return replace(found, variances=0 * found.variances, root=root, shifts=shifts)

    def _solve(self, ridge: np.ndarray, start: Start, max_iter: int, firth: bool) -> Solution:
        return run(solve_tt, *self._shared, ridge, np.int32(max_iter), start, firth)

    @property
    def _shared(self) -> tuple:
        return _arguments(self.frame), self.transform, self.sample, self.ties

    def _details(self, coef: np.ndarray | None) -> Details:
        return run(tt_details, self.coef if coef is None else coef, *self._shared)

    def _fit(self, frame: ModelFrame, ridge: np.ndarray, max_iter: int) -> CoxState:
        return _fit_joined(frame, self.ties, ridge, max_iter, self.transform, self.added)


class VaryingForecaster(CoxForecaster):
    """Of a fit with tt() terms."""

    state: TransformedState

    def predictor(self, wanted: Wanted) -> Predictor:
        return self.state.predictor(self.covariance, wanted.baseline, wants_robust_bands(wanted, self.robust))

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        raise Unavailable(
            "With tt() a curve rests on a function, which is code, and no baseline stands for it in a table or a "
            "file. Use predict_survival; or to save the model, split the rows with split_intervals."
        )

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> Effects | None:
        formula = self.state.frame.coding.formula
        if time is None:
            if changing := named & set(formula.variables(*formula.special("tt"))):
                raise ValueError(f"The hazard ratio of {show(changing)} changes with time, through tt(). Give time=.")
            return None

        def columns(rows: NewRows) -> np.ndarray:
            assert rows.tt is not None
            timed = transformed_values(self.state.transform, rows.tt, np.full(len(rows.X), time))
            if time < 0 or not np.isfinite(timed).all():
                raise ValueError(f"The tt() terms have no value at time={time:g}. Choose a time within the follow-up.")
            return np.hstack([rows.X, timed])

        return Effects(columns, estimates)


def _arguments(frame: ModelFrame) -> np.ndarray:
    assert frame.tt is not None
    return pad_rows(frame.tt, refit_size(frame))


def transformed_state(
    frame: ModelFrame,
    ties: str,
    ridge: np.ndarray,
    solution: Solution | None,
    added: tuple[str, ...],
    joined: Callable | None,
) -> TransformedState:
    """At this solution."""
    centre = np.average(frame.X, 0, frame.case_weights * frame.status)  # as the core has it
    return TransformedState(frame, padded_sample(frame, snug=True), ties, ridge, solution, centre, added, joined)


def _fit_joined(
    frame: ModelFrame, ties: str, ridge: PerColumn, max_iter: int, joined: Callable, added: tuple[str, ...]
) -> TransformedState:
    state = transformed_state(frame, ties, read_ridge(ridge, (*frame.names, *added)), None, added, joined)
    risk = state.sample.risk
    if len(frame) * len(np.unique(risk.first[risk.event])) * len(state.names) > MAX_TT_WORK:
        raise ValueError(
            f"Rows x death times x columns is past the limit of {MAX_TT_WORK:.0e} for tt(). Round the times."
        )
    found = run(solve_tt, *state._shared, state.ridge, np.int32(max_iter), None, False)
    if found.status == Status.NON_FINITE:
        raise ValueError(f"{show(added)} is not finite at some death time. Check the function, as for log(t) at t = 0.")
    return replace(state, solution=found)


def fit_transformed(
    frame: ModelFrame, ties: str, ridge: PerColumn, max_iter: int, tt: Callable | Sequence[Callable]
) -> TransformedState:
    """Fit a checked frame."""
    assert frame.tt is not None
    joined = join_transforms(*read_transforms(tt, frame), frame.tt, frame.time[frame.status])
    return _fit_joined(frame, ties, ridge, max_iter, *joined)
