"""A Cox model's bootstrap replicates: in blocks by quasi-Newton steps, or singly by Newton's method."""

from jax import Array

from survjax.core.cox.fit import CoxData, solve_cox
from survjax.core.cox.refits.blocks import refit_block
from survjax.core.cox.refits.by_array import cross
from survjax.core.cox.refits.weightings import Weightings
from survjax.core.inference.resampling import Draw, Scheme, row_draws
from survjax.core.numerics.newton import Solution, refit_status


def resampled_block(
    numbers: Array,
    scheme: Scheme,
    dfbeta: Array,
    data: CoxData,
    full: Solution,
    ties: str,
    row_ties: str,
    diffuse: bool,
) -> tuple[Array, Array]:
    """A block of replicates' coefficients and status. `row_ties` is `ties`, or UNTIED if the original rows are."""
    counts, factors = (own.astype(data.X.dtype) for own in row_draws(numbers, scheme.reordered(data.risk.order)))
    copies = counts if ties == "efron" and scheme.repeats_rows else None
    start = full.coef[None, :] + cross(dfbeta, factors - 1)
    return refit_block(Weightings(factors * data.weights[:, None], copies, row_ties), start, data, full, diffuse)


def with_draw(data: CoxData, ties: str, draw: Draw) -> CoxData:
    """The data of a replicate, from data that were prepared under Breslow's rule."""
    weights, terms = draw.terms(data.risk, data.weights, ties)
    return data._replace(weights=weights, terms=terms)


def refit_cox(number: Array, scheme: Scheme, data: CoxData, full: Solution, ties: str) -> tuple[Array, Array]:
    """One replicate's coefficients and status, by Newton's method from the solution for all rows."""
    solution = solve_cox(with_draw(data, ties, Draw(number, scheme)), full.coef)
    return solution.coef, refit_status(solution, full.aliased)
