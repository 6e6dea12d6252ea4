"""A path's penalty, chosen by the cross-validated likelihood (van Houwelingen and others 2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import count_codes, is_code
from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import ArrayT, EitherArray, as_float, check_option
from survjax.core.numerics.newton import Status
from survjax.core.penalised.path import CoxPath, on_own_scales, penalties_and_start, solve_path, standardised
from survjax.core.risk.sets import RiskSets, sort_rows
from survjax.core.risk.terms import TIES
from survjax.runtime.internals import is_traced

RULES = ("best", "one-se")


class ChosenPath(NamedTuple):
    """The fit at the chosen penalty, and the path that it was chosen from."""

    coef: Array  #: (p,)
    penalty: Array
    cvl: Array  #: (penalties,) NaN where a fit failed, which is passed over
    cvl_se: Array
    path: CoxPath
    status: Array  #: not zero if no penalty could be chosen


def cvl_errors(contributions: ArrayT, events: EitherArray, n_folds: ArrayLike) -> ArrayT:
    """Standard errors of cvl from the spread of its parts, (penalties, folds), given each fold's events."""
    gaps = contributions - contributions.sum(axis=1, keepdims=True) * events[None, :] / events.sum()
    return (n_folds / (n_folds - 1) * (gaps**2).sum(axis=1)) ** 0.5  # type: ignore[return-value]


def chosen_by(rule: str, cvl: EitherArray, cvl_se: EitherArray) -> EitherArray:
    """The place of the "best" cvl, or the first within "one-se" standard error of it. NumPy arrays will do."""
    xp = cvl.__array_namespace__()
    best = xp.argmax(xp.where(xp.isnan(cvl), -xp.inf, cvl))
    return best if rule == "best" else xp.argmax(cvl >= cvl[best] - cvl_se[best])


def _balanced_folds(risk: RiskSets, weights: Array, count: int) -> Array:
    """Folds by position: the events in the caller's order are dealt out in turn, and then the other rows."""
    present = weights != 0
    turns = jnp.argsort(jnp.lexsort((risk.order, ~risk.event, ~present)))
    return turns % count


def _folds_given(folds: EitherArray | None = None, n_folds: int | None = None, **_: object) -> dict[str, int]:
    return {} if n_folds is not None or folds is None or is_traced(folds) else {"n_folds": count_codes(folds, 2)}


@public(
    "ties",
    "n_folds",
    "rule",
    "n_penalties",
    shapes={"penalties": "|k", "penalty_factor": "|1|p", "folds": "n"},
    valid=lambda l1_ratio, folds, n_folds, **_: (
        (l1_ratio >= 0) & (l1_ratio <= 1) & (folds is None or is_code(folds, n_folds))
    ),
    implied=_folds_given,
    derivatives_at="none",
)
def cox_path_cv(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    l1_ratio: ArrayLike = 1.0,
    penalties: ArrayLike | None = None,
    *,
    folds: ArrayLike | None = None,
    n_folds: int = 10,
    rule: str = "best",
    penalty_factor: ArrayLike = 1.0,
    offset: ArrayLike | None = None,
    n_penalties: int = 100,
) -> ChosenPath:
    """`cox_path`, with the penalty chosen by cvl, as in `coxnet` and R's cv.glmnet.

    Args:
        folds: (n,) each row's fold, as a number from 0. By default the events are dealt out in turn, and then the other
            rows. Give them if a subject has several rows.
        n_folds: how many to deal. Traced `folds` cannot be counted, and must be below it.
        rule: the "best" cvl, or the largest penalty within "one-se" standard error of it.

    Source: Verweij and van Houwelingen (1993). Other arguments are as in `cox_path`.

    >>> from survjax import core
    >>> rows = jnp.arange(30.0)
    >>> X, risk = jnp.column_stack([jnp.sin(rows) - rows / 9, jnp.cos(rows**2)]), core.risk_sets(rows, jnp.ones(30))
    >>> (core.cox_path_cv(X, risk, n_folds=3, rule="one-se", n_penalties=20).coef != 0).tolist()
    [True, False]
    """
    check_option("ties", ties, TIES)
    check_option("rule", rule, RULES)
    if not 2 <= n_folds <= len(risk.order):
        raise ValueError(f"n_folds must be from 2 to the number of rows, not {n_folds}.")
    data, scale, fault = standardised(as_float(X), risk, weights, offset, penalty_factor, l1_ratio, ties)
    labels = _balanced_folds(risk, data.weights, n_folds) if folds is None else sort_rows(jnp.asarray(folds), risk)
    labels = jnp.where(data.weights != 0, labels, 0).astype(jnp.int32)
    penalties, start = penalties_and_start(data, penalties, n_penalties, ties)

    def without(path: CoxPath, fold: Array) -> tuple[CoxPath, Array]:
        found, of_all = solve_path(data, labels != fold, penalties, start, ties, True)
        return found, of_all - jnp.where(found.status == 0, found.loglik, jnp.nan)

    # The last turn leaves nothing out, so one loop serves all fits and only that one's coefficients are kept.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(without, None, jnp.int32(0))[0])
    path, contributions = loops.scan(without, blank, jnp.arange(n_folds + 1, dtype=jnp.int32))
    path = on_own_scales(path, scale, fault)
    contributions = contributions[:-1].T
    sizes, events = jax.ops.segment_sum(jnp.stack([data.weights, data.weights * risk.event], 1), labels, n_folds).T
    is_split = jnp.sum(events > 0) > 1
    cvl = jnp.where((path.status == 0) & is_split, jnp.sum(contributions, axis=1), jnp.nan)
    cvl_se = cvl_errors(contributions, events, jnp.sum(sizes > 0))
    place, is_chosen = chosen_by(rule, cvl, cvl_se), ~jnp.all(jnp.isnan(cvl))
    reason = jnp.where(is_split, Status.ITERATION_LIMIT.value, Status.NO_EVENTS.value)
    status = jnp.where(is_chosen, 0, jnp.where(fault != 0, fault, reason)).astype(jnp.int32)
    coef, penalty = (jnp.where(is_chosen, values[place], jnp.nan) for values in (path.coef, penalties))
    return ChosenPath(coef, penalty, cvl, cvl_se, path, status)
