"""What the table layer asks of a parametric model besides its fit."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.inference.resampling import Draw, Scheme
from survjax.core.numerics.newton import MAX_ITER, Start
from survjax.core.parametric.fit import scores_at, solve
from survjax.core.parametric.form import Form, Law
from survjax.core.parametric.likelihood import Lifetimes, checked_times
from survjax.core.parametric.objective import ParametricRows, row_derivatives
from survjax.core.parametric.summaries import hazards_of_rows


def predicted(law: Law, kind: str, errors: bool, at: Array, predictors: Array) -> Array:
    """A quantity, and with `errors` its derivatives in the linear predictors: (1 + predictors, n).

    Args: kind: "cumulative", "hazard" or "log_hazard"; or a closed form, "inverse" or "mean".
        at: times, or cumulative hazards to invert. predictors: the law's, and then any spline's slope.
    """

    def quantity(predictors: Array) -> Array:
        eta, slope = list(predictors[: len(law.links)]), jnp.prod(predictors[len(law.links) :], axis=0)
        if kind in ("hazard", "log_hazard"):
            _, log_rate, factor = law.hazard(at, eta)
            factor = slope if factor is None else factor
            return factor * jnp.exp(log_rate) if kind == "hazard" else jnp.log(factor) + log_rate
        if kind == "cumulative":
            return law.cumulative(at, eta)
        return law.closed(kind, eta, *([] if kind == "mean" else [at]))

    if not errors:
        return quantity(predictors)[None]
    moves = jnp.broadcast_to(jnp.eye(len(predictors))[:, :, None], (len(predictors), *predictors.shape))
    value, slopes = jax.vmap(lambda move: jax.jvp(quantity, (predictors,), (move,)), out_axes=(None, 0))(moves)
    return jnp.concatenate([value[None], slopes])


def centred_scores(rows: ParametricRows, form: Form, coef: Array) -> Array:
    """(rows, parameters)."""
    return scores_at(rows, form, coef)[1]


def unweighted_derivatives(law: Law, outcomes: Lifetimes, predictors: list[Array]) -> tuple[Array, Array, Array]:
    """`row_derivatives`, for residuals."""
    return row_derivatives(law, checked_times(outcomes._replace(weights=None), predictors[0], law), predictors)


def parametric_risks(
    number: Array, coef: Array, times: Array, scheme: Scheme, rows: ParametricRows, form: Form, init: Start | Array
) -> Array:
    """A replicate's risks: times x rows. The other parameters are not among `coef`, so it fits again."""
    theta, X = solve(rows, form, init, MAX_ITER, Draw(number, scheme)).coef, jnp.asarray(rows.XT).T
    hazards = hazards_of_rows(form, theta, X, rows.strata, rows.offset)
    return jax.lax.map(lambda time: -jnp.expm1(-hazards(time)), times)
