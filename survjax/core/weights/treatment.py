"""Inverse probability of treatment weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import Carried
from survjax.core.numerics.arrays import EitherArray, as_float, check_option, safe_divide, weights_or_ones, with_ones
from survjax.core.weights.logistic import Choices, log_probabilities, of_chosen, solve_logistic

ESTIMANDS = "ate", "att", "overlap"


class Propensities(NamedTuple):
    """A model of treatment, and the weights that it gives."""

    weights: Array  #: (n,) without the rows' own weights, which they are to multiply
    probabilities: Array  #: (n, arms)
    coef: Array  #: (arms - 1, 1 + p) the log odds against the first arm, with the intercept first
    status: Array
    carried: Carried  #: what `estimated=` needs: the log weights' slopes, and the rows' influences on their model


def log_treatment_weights(log_p: Array, chosen: EitherArray, estimand: str, treated: int) -> Array:
    """The target population's tilt, over the probability of a row's own arm (Li and Li 2019)."""
    if estimand == "overlap":
        tilt = log_p[0] + log_p[1] if len(log_p) == 2 else -jax.nn.logsumexp(-log_p, axis=0)
    else:
        tilt = log_p[treated] if estimand == "att" else jnp.zeros_like(log_p[0])
    return tilt - of_chosen(log_p, chosen)


@public(
    *("estimand", "n_arms", "treated", "stabilize"),
    shapes={"arm": "n"},
    valid=lambda arm, n_arms, **_: is_code(arm, n_arms),
)
def treatment_weights(
    X: ArrayLike,
    arm: ArrayLike,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    *,
    n_arms: int = 2,
    treated: int = 1,
    stabilize: bool = False,
) -> Propensities:
    """Weights from a logistic or multinomial model of treatment, with an intercept. Check its `status`.

    They are differentiable in `weights`, so `infinitesimal_jackknife` of a whole analysis allows for their estimation.
    `cox_standardize` and `parametric_standardize` do so themselves, when given this result as `estimated`.

    Args:
        arm: (n,) numbers from 0, below `n_arms`.
        estimand: "ate" for everyone, "att" for those in the arm `treated`, or "overlap" (Li and Li 2019).
        stabilize: multiply each arm's weights by its share of the rows.

    >>> from survjax import core
    >>> found = core.treatment_weights(jnp.zeros((4, 0)), jnp.array([0, 1, 1, 1]))
    >>> [round(float(own), 2) for own in found.weights]
    [4.0, 1.33, 1.33, 1.33]
    """
    check_option("estimand", estimand, ESTIMANDS)
    if n_arms < 2 or not 0 <= treated < n_arms:
        raise ValueError(f"There must be two or more arms, of which treated is one; not {n_arms} and {treated}.")
    X = as_float(X)
    weights = weights_or_ones(weights, X.sum(axis=1))
    X, shares = jnp.where(weights[:, None] != 0, X, 0), safe_divide(weights, jnp.sum(weights))
    centre = shares @ X
    chosen = (jnp.asarray(arm)[None, :] == jnp.arange(1, n_arms)[:, None]).astype(X.dtype)
    found = solve_logistic(rows := Choices(with_ones(X - centre[None, :]).T, chosen, weights))

    def logs(parameters: Array) -> tuple[Array, Array]:
        """Each row's log weight and its log-likelihood, from the coefficients and then the arms' shares."""
        coef, arms = jnp.split(parameters, [len(found.coef)])
        log_p = log_probabilities(coef, rows.XT)
        own = log_treatment_weights(log_p, chosen, estimand, treated)
        own += jnp.log(of_chosen(jnp.append(1 - jnp.sum(arms), arms)[:, None], chosen)) if stabilize else 0
        return own, of_chosen(log_p, chosen)

    parameters = jnp.append(found.coef, arms := chosen @ shares)
    slopes, scores = jax.jacfwd(logs)(parameters)
    on_coef = weights[:, None] * scores[:, : len(found.coef)] @ found.covariance
    carried = Carried(
        jnp.where(weights[:, None] != 0, slopes, 0), jnp.hstack([on_coef, shares[:, None] * (chosen.T - arms[None, :])])
    )
    coef, present = found.coef.reshape(n_arms - 1, -1), weights != 0
    coef = jnp.column_stack([coef[:, 0] - coef[:, 1:] @ centre, coef[:, 1:]])
    probabilities = jnp.where(present[:, None], jnp.exp(log_probabilities(found.coef, rows.XT)).T, 0)
    return Propensities(jnp.where(present, jnp.exp(logs(parameters)[0]), 0), probabilities, coef, found.status, carried)
