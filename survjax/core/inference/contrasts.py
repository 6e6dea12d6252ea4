"""Combinations of any fit's coefficients, with the delta method's errors and Wald's test."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.curves.logrank import chi2_tail
from survjax.core.inference.linear import quadratic_form
from survjax.core.numerics.newton import has_maximum


class Fitted(Protocol):
    """The result of a fit, such as a `CoxFit` or a `ParametricFit`."""

    @property
    def coef(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def se(self) -> Array: ...
    @property
    def status(self) -> Array: ...


class Contrasts(NamedTuple):
    """Some combinations of coefficients, and the test that all of them are zero."""

    estimate: Array
    se: Array  #: in the shape of `estimate`
    covariance: Array  #: of its elements, in one row
    chi2: Array
    df: Array  #: the rank of the covariance
    p_value: Array


@public(
    jit=False,
    shapes={"L": None},
    row_by_row=True,
    implied=lambda L, **_: {"L": jax.tree_util.Partial(L)} if callable(L) else {},
)
def contrast(L: ArrayLike | Callable[[Array], Array], fit: Fitted) -> Contrasts:
    """L coef, with its standard errors and Wald's test that it is zero, as a model's `contrast` gives them.

    A combination is NaN if it holds an aliased coefficient, or if the fit found no maximum.

    Args:
        L: a vector (p,) or a matrix (k, p). Or any smooth function of `coef`, whose errors are the delta method's.
        fit: any that has a vector `coef` with its `covariance`, `se` and `status`.

    >>> from survjax import core
    >>> fit = core.cox_fit(jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0]))
    >>> round(float(core.contrast(jnp.array([2.0]), fit).estimate), 2)
    1.88
    """
    if not hasattr(fit, "covariance") or jnp.ndim(fit.coef) != 1 or fit.covariance.shape != fit.coef.shape * 2:
        raise TypeError("Give the combinations, and then one fit whose coef is a vector. For a batch, use vmap.")
    if not callable(L) and (jnp.ndim(L := jnp.asarray(L)) not in (1, 2) or jnp.shape(L)[-1] != len(fit.coef)):
        raise ValueError(
            f"L has shape {jnp.shape(L)}, but needs a column for each of the {len(fit.coef)} coefficients."
        )
    function = L if callable(L) else lambda coef: jnp.asarray(L, coef.dtype) @ coef
    estimate = jnp.asarray(function(fit.coef))
    slopes = jax.jacfwd(lambda coef: jnp.asarray(function(coef)).ravel())(fit.coef)
    is_lost = jnp.any((slopes != 0) & jnp.isnan(fit.se)[None, :], axis=1) | ~has_maximum(fit.status)
    slopes, values = jnp.where(is_lost[:, None], jnp.nan, slopes), jnp.where(is_lost, jnp.nan, estimate.ravel())
    covariance = slopes @ fit.covariance @ slopes.T
    chi2, df = quadratic_form(values, covariance)
    se = jnp.sqrt(jnp.diagonal(covariance)).reshape(estimate.shape)
    return Contrasts(values.reshape(estimate.shape), se, covariance, chi2, df, chi2_tail(chi2, df))
