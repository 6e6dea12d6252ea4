"""Coefficients with their covariance, and what a fit's status means for the user."""

from typing import Any, NamedTuple

import numpy as np

from survjax.core.inference.linear import null_space_of
from survjax.core.numerics.newton import MAX_ITER, Status, has_maximum
from survjax.frames.formula.inspection import penalised_splines
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.lone import lone_columns
from survjax.frames.rows.sampling import Sampling
from survjax.messages import show, warn
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, quadratic_test


class Estimates(NamedTuple):
    """Coefficients and their covariance, both zero for aliased columns."""

    names: tuple[str, ...]
    coef: np.ndarray
    covariance: np.ndarray
    aliased: np.ndarray
    infinite: np.ndarray
    null_space: np.ndarray  # (p, aliased columns): directions that the data say nothing about
    df: np.ndarray | None = None  # each one's share of the degrees of freedom, under a penalised spline
    t_df: float = np.inf  # of the t distribution that limits and tests use
    lone: np.ndarray | None = None  # marks those that rest on one cluster, and so have no robust variance

    @property
    def has_covariance(self) -> bool:
        """False for a lasso, whose coefficients have no standard errors."""
        return not (self.coef.size and np.isnan(np.diagonal(self.covariance)).all())

    def part(self, columns: np.ndarray, names: tuple[str, ...]) -> "Estimates":
        """Some of the coefficients, under new names. The place -1 gives one that is fixed at zero."""
        own = self if (np.asarray(columns) >= 0).all() else self._with_zero()
        covariance = (
            own.covariance[np.ix_(columns, columns)] if self.has_covariance else unknown_covariance(len(columns))
        )
        flags = own.aliased[columns], own.infinite[columns]
        df = None if own.df is None else own.df[columns]
        lone = None if self.lone is None else np.append(self.lone, False)[columns]
        return Estimates(names, own.coef[columns], covariance, *flags, own.null_space[columns], df, self.t_df, lone)

    def _with_zero(self) -> "Estimates":
        coef, covariance, aliased, infinite = (np.pad(part, (0, 1)) for part in self[1:5])
        return Estimates(
            (*self.names, ""), coef, covariance, aliased, infinite, np.pad(self.null_space, ((0, 1), (0, 0)))
        )

    def masked(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and their covariance as users see them: NaN if unknown, with any infinite variances."""
        aliased, covariance = self.aliased, self.covariance.copy()
        covariance[self.infinite, self.infinite] = np.inf
        unknown = aliased if self.lone is None else aliased | self.lone
        covariance[unknown] = covariance[:, unknown] = np.nan
        return np.where(aliased, np.nan, self.coef), covariance

    def combine(self, L: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L coef and its covariance: NaN where it cannot be estimated, with infinite variance if it diverges."""
        if not self.has_covariance:
            return L @ self.coef, np.full((len(L), len(L)), np.nan)
        estimate, covariance = L @ self.coef, L @ self.covariance @ L.T
        diverges = np.flatnonzero((L[:, self.infinite] != 0).any(axis=1))
        covariance[diverges, diverges] = np.inf
        unknown = (np.abs(L @ self.null_space) > 1e-7 * (np.abs(L) @ np.abs(self.null_space))).any(axis=1)
        estimate[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan
        if self.lone is not None:
            unknown = (L[:, self.lone] != 0).any(axis=1)
            covariance[unknown] = covariance[:, unknown] = np.nan
        return estimate, covariance

    def test(self, L: np.ndarray) -> ChiSquareTest:
        """The Wald test that L coef is zero."""
        return quadratic_test(*self.combine(L), self.t_df)

    def wald_test(self, columns: np.ndarray | slice = slice(None)) -> ChiSquareTest:
        """The test that these coefficients are zero. Aliased ones are left out."""
        # Under a penalty the test has the effective degrees of freedom, so the columns' number sets no limit.
        fitted = self._replace(null_space=self.null_space[:, :0], t_df=self.t_df if self.df is None else np.inf)
        known = ~self.aliased[columns]
        test = fitted.test(np.eye(len(self.coef))[columns][known])
        return test if self.df is None else chi_square_test(test.chi2, float(self.df[columns][known].sum()), self.t_df)


def with_lone_columns(estimates: Estimates, frame: ModelFrame) -> Estimates:
    """Robust estimates with their degrees of freedom, and with a mark on those that rest on one cluster."""
    estimates = estimates._replace(t_df=frame.t_df)
    # A penalised spline's columns are known from their neighbours, whichever rows they cover.
    terms, formula = frame.coding.design.term_columns, frame.coding.formula
    smooth = [k for code in penalised_splines(formula) for k in terms.get(formula.label(code), ())[1:]]
    columns = np.setdiff1d(np.arange(len(frame.names)), smooth)
    lone, has_intercept = lone_columns(Sampling(frame), columns)
    if not (names := np.array(frame.names, object)[columns[lone]]).size:
        return estimates
    warn(
        f"The coefficient of {show(names)} rests on a single cluster, so it has no robust standard error. To compare "
        "the clusters themselves, fit without cluster=."
    )
    is_own = np.array([name.partition(":time[")[0] in names for name in estimates.names])
    is_own[: estimates.names.index(frame.names[0])] = has_intercept  # or the periods' rates, which also come first
    return estimates._replace(lone=is_own)


def unknown_covariance(p: int) -> np.ndarray:
    """A matrix of NaN that takes no memory."""
    return np.broadcast_to(np.nan, (p, p))


def advice(status: Status, has_ridge: bool = True) -> str:
    """`Status.advice` for a table, in terms of the options that the fitting function has."""
    if status == Status.INFINITE_COEFFICIENT and not has_ridge:
        return "The likelihood keeps rising as a coefficient grows. Merge sparse levels or take the term out."
    return (
        "Raise max_iter, or look for extreme covariate values." if status == Status.ITERATION_LIMIT else status.advice
    )


def checked_estimates(
    names: tuple[str, ...], fit: Any, covariance: np.ndarray, subject: str = "", has_ridge: bool = True, cure: str = ""
) -> Estimates:
    """Turn a core fit's status into warnings and errors that name the columns.

    Args: cure: a further one that the family has for an infinite coefficient.
    """
    status = Status(int(fit.status))
    labels = np.array(names, object)
    prefix = f"{subject}: " if subject else ""
    if status in (Status.NO_EVENTS, Status.NON_FINITE):
        cure = status.advice if status == Status.NO_EVENTS else "The likelihood overflows. Rescale extreme columns."
        raise ValueError(f"{prefix}Cannot fit {show(names)}. {cure}")
    if fit.aliased.any():
        warn(
            f"{prefix}{show(labels[fit.aliased])}: aliased, that is, constant or a combination of earlier columns "
            "within the risk sets. The coefficient is NaN. Take the term out of the formula."
        )
    if (infinite := with_dependent(fit.infinite, fit.covariance)).any():
        warn(
            f"{prefix}The coefficient of {show(labels[infinite])} is infinite, so its value and Wald test mean "
            f"nothing. {advice(Status.INFINITE_COEFFICIENT, has_ridge)} {cure}".rstrip()
        )
    elif status == Status.ITERATION_LIMIT and fit.n_iter >= MAX_ITER:
        raise ValueError(
            f"{prefix}The fit of {show(names)} did not converge. {advice(status)} To see where it was going, give a "
            f"max_iter below {MAX_ITER}."
        )
    elif status == Status.ITERATION_LIMIT and fit.n_iter:  # the user has stopped it early
        warn(f"{prefix}The fit of {show(names)} did not converge. {advice(status)}")
    return Estimates(names, fit.coef, covariance, fit.aliased, infinite, null_space_of(fit))


def with_dependent(infinite: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Also marks what rests on rows that an infinite coefficient removes, such as a slope in a level with no events.

    Its information vanishes with that coefficient's, so the two stay correlated. Others' correlations vanish.
    """
    if not infinite.any():
        return infinite
    with np.errstate(all="ignore"):
        own = covariance[: len(infinite), : len(infinite)]
        se = np.sqrt(np.diag(own))
        return infinite | (np.abs(own[:, infinite]) > 0.01 * np.outer(se, se[infinite])).any(axis=1)


def require_maximum(estimates: Estimates, status: int, job: str, has_ridge: bool = True) -> None:
    """Refuse to refit a model that has no maximum itself."""
    if (empty := np.isinf(estimates.coef)).any():
        raise ValueError(f"Cannot {job}: {show(np.array(estimates.names)[empty])} has no events. Merge periods.")
    if estimates.infinite.any():
        names = np.array(estimates.names, object)
        cure = advice(Status.INFINITE_COEFFICIENT, has_ridge)
        raise ValueError(f"Cannot {job}: the coefficient of {show(names[estimates.infinite])} is infinite. {cure}")
    if not has_maximum(status):
        raise ValueError(f"Cannot {job}: the fit did not converge. {advice(Status(status))}")


def require_convergence(status: int) -> None:
    """Ahead of a test, which holds only at the maximum."""
    if status == Status.ITERATION_LIMIT:
        raise ValueError("A fit stopped short of its maximum, so its tests do not hold. Raise max_iter.")


def without_aliased(coef: np.ndarray, fit: Any) -> np.ndarray:
    """Coefficients that give the same model as these, and are zero for the columns that are aliased in a fit."""
    if not coef[fit.aliased].any():
        return coef
    null_space = null_space_of(fit)
    return np.where(fit.aliased, 0, coef - null_space @ np.linalg.lstsq(null_space[fit.aliased], coef[fit.aliased])[0])
