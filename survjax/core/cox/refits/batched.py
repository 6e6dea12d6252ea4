"""Leave-out fits and the bootstrap on arrays: fast blocks, then Newton's method for what they leave in doubt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, cox_data, solve_cox
from survjax.core.cox.refits import bootstrap
from survjax.core.cox.refits.blocks import SAFE_SHARE, block_width, is_diffuse, leave_out_block, near, row_effects
from survjax.core.cox.refits.leave_out import METHODS, LeftOut, leave_out
from survjax.core.inference import resampling
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Solution, has_maximum
from survjax.core.risk.sets import RiskSets, sort_rows, unsort_rows
from survjax.core.risk.terms import TIES, needed_rule
from survjax.runtime.batch import batch_map
from survjax.runtime.internals import is_traced
from survjax.runtime.padding import round_up
from survjax.trees import PyTree

_BLOCKS_FROM_ROWS = 256  # below this, Newton's method alone is done sooner than the blocks are compiled


@jax.jit
def _around_the_fit(data: CoxData) -> tuple[CoxData, Solution, Array, Array]:
    full = solve_cox(data)
    data = near(full.coef, data)
    return data, full, *row_effects(data, full)


def _in_blocks(fn: Callable, count: int, rows: int, *shared: PyTree) -> PyTree:
    """`fn(numbers, *shared)` for blocks that cover 0 to count - 1."""
    width = block_width(rows, count)
    numbers = np.minimum(np.arange(round_up(count, width)), count - 1).astype(np.int32).reshape(-1, width)
    return jax.tree.map(
        lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:count], batch_map(fn, numbers, *shared)
    )


def redo_pending(found: PyTree, pending: Array, fn: Callable, *shared: PyTree) -> PyTree:
    """`found`, with `fn(number, *shared)` in place of each result that is pending."""
    if not is_traced(pending):
        numbers = np.flatnonzero(pending).astype(np.int32)
        if not numbers.size:
            return found
        return jax.tree.map(lambda whole, part: whole.at[numbers].set(part), found, batch_map(fn, numbers, *shared))

    def settle(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        results, left = state
        number = jnp.argmax(left).astype(jnp.int32)
        results = jax.tree.map(lambda whole, one: whole.at[number].set(one), results, fn(number, *shared))
        return results, left.at[number].set(False)

    return loops.while_loop(lambda state: jnp.any(state[-1]), settle, (found, pending))[0]


@public(
    "ties",
    "n_folds",
    "method",
    jit=False,
    shapes={"folds": "n"},
    valid=lambda folds, n_folds, **_: folds is None or is_code(folds, n_folds),
)
def cox_leave_out(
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
) -> LeftOut:
    """Fit without each fold in turn, as one batch. `.contribution.sum()` is cvl, and is differentiable.

    Args:
        folds: (n,) each row's fold, from 0 to `n_folds` - 1. By default each row is one.
        method: "exact" refits. The others take one Newton step from the full fit, as in the paper's appendix:
            "one-step" (equation 4), "fixed-information" (5), "indicator" and "storer-crowley".

    Source: Verweij and van Houwelingen (1993). Other arguments are as in `cox_fit`.

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_leave_out(X, risk, ridge=1.0).contribution.sum()), 2)
    -5.8
    """
    check_option("method", method, METHODS)
    check_option("ties", ties, TIES)
    if (folds is None) != (n_folds is None):
        raise ValueError("Give folds and n_folds together: the number of folds sets the result's shape.")
    rule = needed_rule(risk, ties)
    data = cox_data(X, risk, weights, ties, ridge, offset)
    labels = risk.order if folds is None else sort_rows(jnp.asarray(folds).astype(jnp.int32), risk)
    if method == "exact" and len(labels) >= _BLOCKS_FROM_ROWS and data.X.shape[1]:
        return _fast_leave_out(n_folds or len(labels), rule, labels, data)
    return _plain_leave_out(n_folds or len(labels), ties, labels, data, method)


def _plain_leave_out(count: int, ties: str, labels: Array, data: CoxData, method: str = "exact") -> LeftOut:
    return batch_map(leave_out, jnp.arange(count), labels, data, solve_cox(data), ties, method)


def _fold_block(folds: Array, starts: Array, *shared: PyTree) -> LeftOut:
    return leave_out_block((folds, starts[folds]), *shared)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fast_leave_out(count: int, ties: str, labels: Array, data: CoxData) -> LeftOut:
    data, full, *effects = _around_the_fit(data)
    dfbeta, shares = (jax.ops.segment_sum(values, labels, count) for values in effects)
    # A fold that may take a column with it stays at the full fit for now, where it spoils no block.
    is_safe = (shares < SAFE_SHARE) & has_maximum(full.status)
    starts = full.coef[None, :] - jnp.where(is_safe[:, None], dfbeta, 0)
    found = _in_blocks(_fold_block, count, len(labels), starts, labels, data, full, ties)
    return redo_pending(found, (found.status != 0) | ~is_safe, leave_out, labels, data, full, ties, "exact")


@_fast_leave_out.defjvp
def _leave_out_derivative(count: int, ties: str, primals: tuple, tangents: tuple) -> tuple[LeftOut, LeftOut]:
    """Derivatives need each fold's own information, so they go by Newton's method."""
    return jax.jvp(partial(_plain_leave_out, count, ties), primals, tangents)


class CoxBootstrap(NamedTuple):
    """Bootstrap replicates of a Cox fit."""

    coef: Array  #: (replicates, p)
    status: Array  #: SINGULAR if a replicate loses a column

    @property
    def se(self) -> Array:
        """The coefficients' standard deviations over the replicates that converged."""
        return jnp.nanstd(jnp.where(self.status[..., None] == 0, self.coef, jnp.nan), axis=-2, ddof=1)


@public(
    "replicates",
    "ties",
    "method",
    jit=False,
    valid=has_numbered_clusters,
    derivatives_at="none",
)
def cox_bootstrap(
    key: Array,
    X: ArrayLike,
    risk: RiskSets,
    replicates: int,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    method: str = "resample",
) -> CoxBootstrap:
    """Refit on resampled rows or clusters ("resample"), or with exponential weights on them ("multiplier").

    In float64, `jax.random.key(seed)` gives the replicates of `CoxModel.bootstrap(replicates, seed)`. They are not
    differentiable.

    Args:
        cluster: (n,) a number below n for each row.

    Other arguments are as in `cox_fit`.

    Source: Efron (1981).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> core.cox_bootstrap(jax.random.key(0), X, risk, 3, ridge=1.0).coef.shape
    (3, 1)
    """
    check_option("method", method, resampling.METHODS)
    check_option("ties", ties, TIES)
    if replicates < 1:
        raise ValueError(f"replicates must be at least 1, not {replicates}.")
    rule = needed_rule(risk, ties)
    data = lax.stop_gradient(cox_data(X, risk, weights, ties, ridge, offset))
    n, present = len(data.X), unsort_rows(data.weights != 0, risk)
    scheme = resampling.scheme_of_rows(key, present, cluster, method, (2 if cluster is None else 8) * n + 64)
    data, full, dfbeta, shares = _around_the_fit(data)
    diffuse = is_diffuse(jax.ops.segment_sum(shares, sort_rows(scheme.units, risk), n))
    coef, status = _in_blocks(bootstrap.resampled_block, replicates, n, scheme, dfbeta, data, full, ties, rule, diffuse)
    coef, status = redo_pending(
        (coef, status), (status != 0) | ~has_maximum(full.status), bootstrap.refit_cox, scheme, data, full, ties
    )
    return CoxBootstrap(jnp.where(status[:, None] == 0, coef, jnp.nan), status)
