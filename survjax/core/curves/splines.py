"""The spline bases of formulas, for covariates that are simulated or learnt."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax import bases
from survjax.core.contract.public import public
from survjax.core.contract.weights import is_robust
from survjax.core.numerics.arrays import as_float, check_option, take, weights_or_ones

KINDS = ("ns", "bs", "rcs", "pspline")


@public("df", "log", shapes={"x": "n"}, derivatives_at="present rows")
def spline_knots(x: ArrayLike, df: int, weights: ArrayLike | None = None, *, log: bool = False) -> Array:
    """The df + 1 knots of a natural spline: the smallest and largest values, and evenly spaced quantiles between them.

    Args:
        weights: (n,). Rows of weight zero are left out, and whole weights count identical rows. As in a formula,
            fractional ones do not move the knots.
        log: take the quantiles of log x. `spline_knots(time, df, event, log=True)` gives the `knots` of
            `parametric_fit` that `royston_parmar` uses.

    >>> from survjax import core
    >>> core.spline_knots(jnp.arange(9.0), 2).tolist()
    [0.0, 4.0, 8.0]
    """
    if df < 1:
        raise ValueError(f"df must be at least 1, not {df}.")
    x = as_float(x)
    counts = weights_or_ones(weights, x)
    counts = jnp.where(is_robust(weights, None, None), counts != 0, counts)
    x = jnp.where(counts != 0, x, 1)
    order = jnp.argsort(x)
    values, through = take(jnp.log(x) if log else x, order), jnp.cumsum(take(counts, order))
    places = (through[-1] - 1) * jnp.arange(df + 1) / df
    low, high = (
        values[jnp.searchsorted(through, own(places), "right", method="compare_all")] for own in (jnp.floor, jnp.ceil)
    )
    knots = jnp.where(through[-1] > 0, low + (high - low) * (places % 1), jnp.nan)
    return jnp.exp(knots) if log else bases.off_the_top(knots)


@public("kind", "degree", "intercept", shapes={"x": "m", "knots": "j"}, row_by_row=True)
def spline_basis(
    x: ArrayLike, knots: ArrayLike, kind: str = "ns", *, degree: int = 3, intercept: bool = False
) -> Array:
    """The columns that a formula's spline of x has, as rows x columns.

    Args:
        knots: in rising order, with both boundaries, as from `spline_knots`. Otherwise the columns are NaN.
        kind: "ns" for R's natural cubic spline, "bs" for its B-splines, or "rcs" for Harrell's restricted cubic spline.
            "pspline" needs evenly spaced knots, and its penalty is an equal `ridge` on all its columns but the first.
        degree: of "bs" or "pspline".
        intercept: for "ns" or "bs", keep the column that an intercept would make redundant.

    >>> from survjax import core
    >>> core.spline_basis(jnp.array([0.5, 2.0]), jnp.array([0.0, 1, 2]), "bs", degree=1).tolist()
    [[0.5, 0.0], [0.0, 1.0]]
    """
    check_option("kind", kind, KINDS)
    if (degree != 3 and kind in ("ns", "rcs")) or degree < 1 or (intercept and kind in ("rcs", "pspline")):
        raise ValueError("degree= is at least 1 and goes with 'bs' or 'pspline', and intercept= with 'ns' or 'bs'.")
    x = as_float(x)
    if len(knots := jnp.asarray(knots, x.dtype)) < (least := 3 if kind == "rcs" else 2):
        raise ValueError(f"Give at least {least} knots, of which the first and the last are the boundaries.")
    gaps = jnp.diff(knots)
    is_sound = jnp.all(gaps >= 0) & (gaps[-1] > 0)
    if kind == "pspline":
        found = bases.penalised_basis(x, knots[0], knots[-1], len(gaps), degree)
        is_sound &= jnp.ptp(gaps) < 1e-3 * gaps[0]
    elif kind == "bs":
        found = bases.b_spline_basis(x, knots, degree, intercept)
        is_sound &= gaps[0] > 0
    else:
        found = bases.natural_basis(x, knots, intercept) if kind == "ns" else bases.restricted_basis(x, knots)
    return jnp.where(is_sound, found, jnp.nan)
