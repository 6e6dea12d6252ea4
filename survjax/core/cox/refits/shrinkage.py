"""The shrinkage factor of Verweij and van Houwelingen (1993)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.cox.fit import cox_fit
from survjax.core.cox.refits.batched import cox_leave_out
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import EitherArray, as_float, weights_or_ones
from survjax.core.risk.sets import RiskSets, stratum_codes, unsort_rows


class Shrinkage(NamedTuple):
    """What follows from the fits without each fold. It is NaN if one of them fails."""

    factor: Array
    index_loo: Array  #: (n,) each row's prognostic index, from the fit without it
    cvl: Array
    status: Array


def left_out_index(
    X: EitherArray, coef: EitherArray, weights: EitherArray, strata: EitherArray, count: int | None, center: bool
) -> EitherArray:
    """Each row of X times its own row of `coef`, after centring within strata. NumPy arrays will do."""
    totals = sum_by(strata, weights[:, None], count)
    means = sum_by(strata, weights[:, None] * X, count) / X.__array_namespace__().where(totals == 0, 1, totals)
    return ((X - means[strata] if center else X) * coef).sum(axis=1)


@public(
    "ties",
    "n_folds",
    "method",
    "center",
    jit=False,
    shapes={"folds": "n"},
    valid=lambda folds, n_folds, **_: folds is None or is_code(folds, n_folds),
)
def cox_shrinkage(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    method: str = "exact",
    center: bool = True,
) -> Shrinkage:
    """The coefficient of the leave-out prognostic index in a Cox model: the factor by which to shrink a fit's.

    Args:
        center: take the index of X less its mean in each stratum, so that no shift of a column matters.

    Other arguments are as in `cox_leave_out`.

    Source: Verweij and van Houwelingen (1993).

    >>> from survjax import core
    >>> x, risk = jnp.sin(jnp.arange(20.0)) - jnp.arange(20) / 15, core.risk_sets(jnp.arange(20.0), jnp.ones(20))
    >>> round(float(core.cox_shrinkage(x[:, None], risk).factor), 1)
    0.9
    """
    fits = cox_leave_out(X, risk, weights, ties, ridge, offset=offset, folds=folds, n_folds=n_folds, method=method)
    X = as_float(X)
    rows = weights_or_ones(weights, X)
    coef = fits.coef if folds is None else fits.coef[jnp.where(rows != 0, jnp.asarray(folds), 0).astype(jnp.int32)]
    strata = unsort_rows(stratum_codes(risk), risk)
    present = (rows != 0)[:, None]
    index = left_out_index(jnp.where(present, X, 0), jnp.where(present, coef, 0), rows, strata, len(X), center)
    fit = cox_fit(index[:, None], risk, weights, ties, offset=offset, robust=False)
    failure = jnp.max(fits.status)
    factor = jnp.where(fit.status == 0, fit.coef[0], jnp.nan)
    factor, index, cvl = (
        jnp.where(failure == 0, part, jnp.nan) for part in (factor, index, jnp.sum(fits.contribution))
    )
    return Shrinkage(factor, index, cvl, jnp.where(failure == 0, fit.status, failure))
