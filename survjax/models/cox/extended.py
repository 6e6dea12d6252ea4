"""Cox fits with exact ties, tt() or frailty(). What cannot allow for those says so."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.cox.exact import solve_exact
from survjax.core.cox.transformed import solve_transformed
from survjax.core.numerics.newton import Status
from survjax.frames.frame import ModelFrame, require_events
from survjax.frames.table import tidy_name
from survjax.messages import counted, show
from survjax.models.common.batches import local_batch
from survjax.models.common.chi_square import ChiSquareTest, chi_square_test, quadratic_test
from survjax.models.common.display import describe_rows
from survjax.models.common.estimates import Estimates, checked_estimates
from survjax.models.common.options import read_ridge, wants_robust
from survjax.models.common.sample import Sample, case_weights, pad, padded_sample, sum_by
from survjax.models.cox import diagnostics
from survjax.models.cox.curves import CoxCurves, bandless_curves, cox_curves
from survjax.models.cox.index import LinearIndex
from survjax.models.cox.model import CoxModel
from survjax.models.cox.state import CoxState, fit_state, row_ties
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import long_running, run

MAX_EXACT_CELLS, MAX_EXACT_WORK = 2 * 10**7, 3 * 10**8  # rows x the most tied deaths; and that x columns
MAX_TT_WORK = 10**11  # rows x death times x columns


class _Options(NamedTuple):
    ties: str
    ridge: Any
    max_iter: int
    tt: Any


@dataclass(frozen=True)
class _NoState:
    """Stands where a plain fit has its `CoxState`, so that no method can pass over what is special."""

    feature: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "feature":
            raise AttributeError(name)
        raise ValueError(
            f"This fit has {self.feature}, which this method cannot allow for. Fit without that to use it."
        )


def fit_extended(frame: ModelFrame, ties: str, ridge: Any, robust: bool | None, max_iter: int, tt: Any) -> CoxModel:
    """`coxph` with one of the three."""
    require_events(frame)
    if (tt is None) != (frame.tt is None):
        raise ValueError("tt(x) in the formula goes with tt=, such as tt=lambda x, t: x * jnp.log(t). Give both.")
    if (ties == "exact") + (tt is not None) + (frame.frailty is not None) > 1:
        raise ValueError("tt(), frailty() and ties='exact' cannot be combined. Use one, with Efron's rule for ties.")
    options = _Options(ties, ridge, max_iter, tt)
    if tt is not None:
        return _fit_transformed(frame, options, wants_robust(frame, robust))
    feature = "ties='exact'" if ties == "exact" else "frailty()"
    if robust or frame.cluster is not None or (case_weights(frame) != 1).any():
        raise ValueError(f"{feature} takes no weights, clusters or robust variance. Leave those out.")
    return _fit_exact(frame, options) if ties == "exact" else _fit_frailty(frame, options)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExtendedCox(CoxModel):
    """What the three share."""

    _frame: ModelFrame
    _options: _Options
    _solution: Any
    _loglik: tuple[float, float]  # at the estimate, and with no effects

    @property
    def _fitted(self) -> ModelFrame:
        return self._frame

    @property
    def ties(self) -> str:
        """The rule for tied deaths."""
        return self._options.ties

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._solution.status))

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any penalty. With a frailty, it is the marginal one."""
        return self._loglik[0]

    @property
    def loglik_null(self) -> float:
        """The same with all coefficients zero, and no frailty."""
        return self._loglik[1]

    @property
    def df(self) -> float:
        """The number of parameters; under a ridge penalty, their effective number."""
        shrunk = np.diag(self._solution.covariance) @ read_ridge(self._options.ridge, self._estimates.names)
        return int((~self._estimates.aliased).sum()) + (self._frame.frailty is not None) - (float(shrunk) or 0)

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that all coefficients are zero."""
        tests = {"likelihood_ratio": chi_square_test(2 * (self.loglik - self.loglik_null), self.df), "wald": self._wald}
        tests["score"] = chi_square_test(self._solution.start_score_test, self.df)
        return pd.DataFrame(list(tests.values()), list(tests))

    @property
    def _wald(self) -> ChiSquareTest:
        return quadratic_test(*self._estimates.combine(np.eye(len(self.coef))[~self._estimates.aliased]))

    def _with_terms(self, terms: Any) -> CoxModel:
        part, (ties, ridge, max_iter, tt) = self._frame.with_terms(terms), self._options
        penalty = dict(zip(self._estimates.names, read_ridge(ridge, self._estimates.names)))
        kept = {name: penalty.get(name, 0) for name in (*part.names, *self._estimates.names[len(self._frame.names) :])}
        return fit_extended(part, ties, kept, False, max_iter, tt)

    def _extends(self, smaller: Any) -> bool:
        """Whether the other fit has nothing special that this one lacks."""
        own, other = (fit._fitted.coding.formula for fit in (self, smaller))
        return all(
            {*map(other.label, other.special(name))} <= {*map(own.label, own.special(name))}
            for name in ("tt", "frailty")
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._frame, counted(self.n_events, "event"))
        return [
            f"Cox model: {self.formula}",
            f"{rows}; {self.ties.capitalize()} ties{', robust se' if self.robust else ''}; 95% intervals",
            self.summary(),
            f"Log-likelihood {self.loglik:.2f}. Wald test: {self._wald}",
            *self._notes(),
        ]


def _result(kind: Any, feature: str, frame: ModelFrame, options: _Options, estimates: Estimates, **fields: Any) -> Any:
    return kind(estimates, _NoState(feature), fields.pop("robust", False), _frame=frame, _options=options, **fields)


class ExactCox(ExtendedCox):
    """Coefficients are log odds ratios. As in R, curves use Breslow's baseline at them."""

    @cached_property
    def _at_estimate(self) -> CoxState:
        state = fit_state(self._frame, "breslow", max_iter=0)
        return replace(state, solution=self._solution)

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        return diagnostics.concordance(self._at_estimate)

    def _curves(self, baseline: str | None) -> CoxCurves:
        if (baseline := baseline or "breslow") not in self._baselines:
            self._baselines[baseline] = cox_curves(self._at_estimate, self._estimates.covariance, baseline)
        return self._baselines[baseline]


@long_running
def _solve_exact(sample: Sample, max_ties: int, ridge: Array, max_iter: Array) -> Any:
    return solve_exact(sample.XT.T, sample.risk, max_ties, sample.weights, ridge, sample.offset, max_iter)


def _risk_sets_as_strata(frame: ModelFrame) -> ModelFrame:
    """A copy of each (start, stop] row for each death time at which it is at risk."""
    assert frame.start is not None
    strata = frame.stratum_codes
    deaths = np.unique((strata + 1j * frame.time)[frame.status])
    low, high = (np.searchsorted(deaths, strata + 1j * times, "right") for times in (frame.start, frame.time))
    _check_exact_size(int(np.sum(high - low)), 1, len(frame.names))
    rows = np.repeat(np.arange(len(frame)), high - low)
    sets = np.arange(len(rows)) + (high - np.cumsum(high - low))[rows]
    status = frame.status[rows] & (frame.time[rows] == deaths.imag[sets])
    return replace(frame.take(rows), start=None, time=np.ones(len(rows)), strata=sets, status=status)


def _check_exact_size(rows: int, ties: int, columns: int) -> None:
    if rows * ties > MAX_EXACT_CELLS or rows * ties * columns > MAX_EXACT_WORK:
        raise ValueError(
            f"ties='exact' with {rows:,} rows at risk, up to {ties:,} tied deaths and {columns:,} columns is past the "
            f"limits of {MAX_EXACT_CELLS:,} for rows x ties and {MAX_EXACT_WORK:,} for all three. Use ties='efron'."
        )


def _fit_exact(frame: ModelFrame, options: _Options) -> ExactCox:
    sample = padded_sample(own := frame if frame.start is None else _risk_sets_as_strata(frame))
    most = int((sample.risk.last - sample.risk.first)[sample.risk.event].max()) + 1
    _check_exact_size(len(own), most, len(frame.names))
    rounded = -(-most // (step := 1 << max(most.bit_length() - 2, 2))) * step
    found = run(_solve_exact, sample, rounded, read_ridge(options.ridge, frame.names), np.int32(options.max_iter))
    estimates, loglik = (
        checked_estimates(frame.names, found, found.covariance),
        (float(found.value), float(found.start_value)),
    )
    return _result(ExactCox, "ties='exact'", frame, options, estimates, _solution=found, _loglik=loglik)


class TransformedCox(ExtendedCox):
    """A fit with tt() terms, whose coefficients come last."""

    def _of_columns(self, named: Any) -> Estimates:
        formula = self._coding.formula
        if changing := set(map(tidy_name, named)) & set(formula.variables(*formula.special("tt"))):
            raise ValueError(f"The hazard ratio of {show(changing)} changes with time, through tt(). Use contrast().")
        return self._estimates.part(np.arange(len(self._frame.names)), self._frame.names)

    def _rows_to_predict(self, new: Any) -> Any:
        return self._state.frame

    def _curves(self, baseline: str | None) -> CoxCurves:
        return self._state.frame  # type: ignore[return-value]

    def __getstate__(self) -> dict[str, Any]:
        """A transform is often a lambda, which cannot be pickled. Only refits need it."""
        return vars(self) | {"_options": self._options._replace(tt=None)}

    def _with_terms(self, terms: Any) -> CoxModel:
        if self._options.tt is None:
            raise ValueError("A pickled fit has lost its tt= function, and cannot be refitted. Fit it again.")
        return super()._with_terms(terms)

    def test_terms(self, test: str | None = None) -> pd.DataFrame:
        """As for any Cox fit. The tt() terms get one Wald test together."""
        own = np.eye(len(self.coef))[len(self._frame.names) :]
        tests = pd.DataFrame([quadratic_test(*self._estimates.combine(own))], ["tt() (Wald)"])
        return pd.concat([super().test_terms(test), tests]) if self._frame.names else tests


def _joined_transforms(frame: ModelFrame, given: Any) -> tuple[Callable, tuple[str, ...]]:
    """One function for all tt() terms, and its columns' names."""
    labels = [f"tt({frame.coding.formula.label(code)})" for code in frame.coding.formula.special("tt")]
    functions = list(given) if isinstance(given, list | tuple) else [given] * len(labels)
    if len(functions) != len(labels) or not all(map(callable, functions)):
        raise ValueError(f"tt must be a function of (x, t), or a list with one for each of {show(labels)}.")
    column = jax.ShapeDtypeStruct((len(frame),), np.float32)
    try:
        shapes = [
            jax.eval_shape(lambda x, t, own=own: jnp.asarray(own(x, t)), column, column).shape for own in functions
        ]
    except jax.errors.JAXTypeError as error:
        raise TypeError("tt must be written with jax.numpy: jnp.log for np.log, and jnp.where for if.") from error
    if wrong := [label for label, shape in zip(labels, shapes) if shape[:1] != (len(frame),) or len(shape) > 2]:
        raise ValueError(f"The function for {show(wrong)} must give a value, or a row of them, for each row.")

    def joined(Z: Array, time: Array) -> Array:
        return jnp.column_stack([own(x, time) for own, x in zip(functions, Z.T)])

    suffixes = [[f"[{k + 1}]" for k in range(shape[1])] if shape[1:] else [""] for shape in shapes]
    return joined, tuple(label + suffix for label, own in zip(labels, suffixes) for suffix in own)


def _fit_transformed(frame: ModelFrame, options: _Options, robust: bool) -> TransformedCox:
    assert frame.tt is not None
    transform, added = _joined_transforms(frame, options.tt)
    names, sample = (*frame.names, *added), padded_sample(frame, snug=True)
    if len(frame) * len(np.unique(sample.risk.first[sample.risk.event])) * len(names) > MAX_TT_WORK:
        raise ValueError(
            f"Rows x death times x columns is past the limit of {MAX_TT_WORK:.0e} for tt(). Round the times."
        )
    fixed = sample.XT.T, sample.risk, sample.weights, options.ties, read_ridge(options.ridge, names), sample.offset
    Z = pad(frame.tt.T, len(sample.weights)).T[None]
    batch = local_batch(solve_transformed, Z, transform, *fixed, np.int32(options.max_iter), chunk_size=1)
    found, shares = jax.tree.map(lambda leaf: leaf[0], batch)
    if found.status == Status.NON_FINITE:
        raise ValueError(f"{show(added)} is not finite at some death time. Check the function, as for log(t) at t = 0.")
    influence = sum_by(frame.cluster, shares[: len(frame)]) @ found.covariance
    estimates = checked_estimates(names, found, influence.T @ influence if robust else found.covariance)
    fields = {"robust": robust, "_solution": found, "_loglik": (float(found.value), float(found.start_value))}
    return _result(TransformedCox, "a tt() term", frame, options, estimates, **fields)


class FrailtyCox(ExtendedCox):
    """Coefficients compare rows within a group. Curves are averaged over new groups, and have no bands."""

    @property
    def frailty_variance(self) -> float:
        """The variance of the groups' factors on the hazard, whose mean is 1."""
        return float(self._solution.variance)

    @property
    def frailties(self) -> pd.Series:
        """Each group's effect on the log hazard."""
        assert self._frame.frailty is not None
        labels = self._frame.frailty.categories
        return pd.Series(self._solution.effects[: len(labels)], labels, name="log_frailty", copy=True)

    def test_frailty(self) -> ChiSquareTest:
        """The likelihood-ratio test of no variance. That lies on a boundary, so its p-value is halved."""
        test = chi_square_test(max(2 * (self.loglik - float(self._solution.loglik_without)), 0), 1)
        return test._replace(p_value=test.p_value / 2 if test.chi2 else 1.0)

    def tests(self) -> pd.DataFrame:
        """The Wald test that all coefficients are zero, and `test_frailty`."""
        return pd.DataFrame([self._wald, self.test_frailty()], ["wald", "frailty"])

    def _curves(self, baseline: str | None) -> CoxCurves:
        if (baseline := baseline or self.ties) not in self._baselines:
            assert self._frame.frailty is not None
            index = LinearIndex(self._coding, self._estimates.coef, self._frame.X.mean(axis=0))
            curves = bandless_curves(
                self._frame, index, self.ties, baseline, self._solution.effects[self._frame.frailty.codes]
            )
            self._baselines[baseline] = replace(curves, frailty=self.frailty_variance)
        return self._baselines[baseline]

    def _blocks(self) -> list[str | pd.DataFrame]:
        groups = counted(len(self.frailties), "group")
        return [
            *super()._blocks(),
            f"Frailty variance {self.frailty_variance:.4g} over {groups}: {self.test_frailty()}",
        ]


@long_running
def _solve_frailty(
    sample: Sample, groups: Array, count: int, ties: str, max_iter: Any
) -> tuple[core.FrailtyFit, Array]:
    X, risk, weights, offset = sample.XT.T, sample.risk, sample.weights, sample.offset
    null = core.cox_loglik(0 * weights if offset is None else offset, risk, weights, ties)
    return core.frailty_fit(X, risk, groups, count, weights, ties, offset=offset, max_iter=max_iter), null


def _fit_frailty(frame: ModelFrame, options: _Options) -> FrailtyCox:
    assert frame.frailty is not None
    if read_ridge(options.ridge, frame.names).any():
        raise ValueError("frailty() takes no ridge penalty. Leave one of them out.")
    if (count := len(frame.frailty.categories)) < 2:
        raise ValueError("frailty() has only one group in these rows. Check its column.")
    sample = padded_sample(frame)
    groups, rule = pad(frame.frailty.codes.astype(np.int32), len(sample.weights)), row_ties(sample, options.ties)
    found, null = run(_solve_frailty, sample, groups, padded_size(count), rule, np.int32(options.max_iter))
    estimates, loglik = checked_estimates(frame.names, found, found.covariance), (float(found.loglik), float(null))
    return _result(FrailtyCox, "a frailty() term", frame, options, estimates, _solution=found, _loglik=loglik)
