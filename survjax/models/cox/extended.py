"""What Cox fits with exact ties, tt() or frailty() share. A method that cannot allow for those says so."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.core.numerics.newton import Status
from survjax.frames.frame import ModelFrame, require_events
from survjax.messages import counted
from survjax.models.common.chi_square import chi_square_test
from survjax.models.common.display import describe_rows
from survjax.models.common.estimates import Estimates
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import case_weights
from survjax.models.cox.model import CoxModel


class Options(NamedTuple):
    """Those of `coxph`."""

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
    from survjax.models.cox import exact, frailty, transformed  # whose results are subclasses of this module's

    fit = exact.fit_exact if ties == "exact" else frailty.fit_frailty if tt is None else transformed.fit_transformed
    return fit(frame, Options(ties, ridge, max_iter, tt), robust)


def require_plain_rows(frame: ModelFrame, robust: bool | None, feature: str) -> None:
    """Refuse what a likelihood has no place for."""
    if robust or frame.cluster is not None or (case_weights(frame) != 1).any():
        raise ValueError(f"{feature} takes no weights, clusters or robust variance. Leave those out.")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExtendedCox(CoxModel):
    """What the three share."""

    _frame: ModelFrame
    _options: Options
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
        tests = {
            "likelihood_ratio": chi_square_test(2 * (self.loglik - self.loglik_null), self.df),
            "wald": self._estimates.wald_test(),
        }
        tests["score"] = chi_square_test(self._solution.start_score_test, self.df)
        return pd.DataFrame(list(tests.values()), list(tests))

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
            f"Log-likelihood {self.loglik:.2f}. Wald test: {self._estimates.wald_test()}",
            *self._notes(),
        ]


def extended_result(
    kind: Any, feature: str, frame: ModelFrame, options: Options, estimates: Estimates, **fields: Any
) -> Any:
    """A fit of one of the subclasses, whose errors name its `feature`."""
    return kind(estimates, _NoState(feature), fields.pop("robust", False), _frame=frame, _options=options, **fields)
