"""`case_cohort_weights`, and the weights of a user's own function."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax.core.inference.resampling import Program
from survjax.core.weights.programs import by_function, by_shares
from survjax.frames.inputs import Label, PerRow, Table, Weights
from survjax.frames.levels import find_levels
from survjax.frames.table import is_missing, read_argument
from survjax.messages import show, show_rows
from survjax.models.sample import pad
from survjax.models.weights.result import EstimatedWeights, Factor, assembled, with_given
from survjax.models.weights.source import Source
from survjax.runtime.padding import padded_size
from survjax.runtime.settings import own_settings

_MAX_COHORT = 10**7


def case_cohort_weights(
    data: Table,
    event: PerRow,
    subcohort: PerRow,
    cohort_size: int | Mapping[Label, int] | None = None,
    *,
    strata: PerRow | None = None,
    id: PerRow | None = None,
) -> EstimatedWeights:
    """The weights of a case-cohort sample, with which any fit has the variance of that design (Lin and Ying 1993).

    Every case has weight 1, and the subcohort's other members stand for all the cohort's non-cases.

    Args:
        data: the cases and the subcohort; or the whole cohort, whose other rows then get weight 0.
        event, subcohort: columns or arrays that mark the cases, of any cause that was sampled, and the subcohort.
        cohort_size: the subjects of the whole cohort, if the table is not that. With `strata`, a dict of each one's.
        strata: the groups within which the subcohort was drawn (Borgan and others 2000, estimator II).
        id: the subjects of (start, stop] rows.

    >>> import survjax as sj
    >>> data = {"status": [1, 0, 0], "drawn": [0, 1, 1]}
    >>> sj.case_cohort_weights(data, "status", "drawn", cohort_size=21).values.round(9).tolist()
    [1.0, 10.0, 10.0]
    """
    source = Source.of(data, id).reading([event, subcohort, strata])
    is_case, is_drawn = (_marks(source, key, own) for key, own in (("event", event), ("subcohort", subcohort)))
    stratum, labels = _strata(source, strata)
    seen, is_sampled = np.bincount(stratum), is_case | is_drawn
    if cohort_size is None and is_sampled.all():
        raise ValueError("Every row is a case or in the subcohort, so give cohort_size=, the size of the whole cohort.")
    unseen = np.zeros_like(seen) if cohort_size is None else _sizes(cohort_size, labels) - seen
    if (unseen < 0).any():
        raise ValueError(
            f"cohort_size is below the {show(seen[unseen < 0])} subjects that the table has. Check it; "
            "or if a subject has several rows, give id=."
        )
    if (
        is_empty := np.bincount(stratum, is_drawn & ~is_case) < np.minimum(np.bincount(stratum, ~is_case) + unseen, 2)
    ).any():
        where = "" if labels is None else f" in {show(labels[is_empty])}"
        raise ValueError(f"The subcohort has under two non-cases{where}. Check subcohort=, or merge strata.")
    # The cases are a stratum of their own, and the cohort's other members are subjects with no row.
    codes = np.append(np.where(is_case, 0, 1 + stratum), 1 + np.arange(len(seen)).repeat(unseen)).astype(np.int32)
    source = replace(source, n_subjects=len(codes))
    count, subject = padded_size(len(seen) + 2), pad(source.subject.astype(np.int32), source.size)
    own = Program(by_shares, (pad(codes, source.room, count - 1), pad(1.0 * is_sampled, source.room), count, subject))
    title = f"Case-cohort weights: {is_case.sum():,} cases, and a subcohort of {is_drawn.sum():,} of {len(codes):,}"
    factor = Factor("case-cohort weights", title, is_design=True)
    return assembled(source, own, 1.0 * is_sampled[source.subject], (factor,))


def _marks(source: Source, key: str, given: PerRow) -> np.ndarray:
    """Of the subjects who have a marked row."""
    name, column = read_argument(source.table, key, given)
    if (missing := is_missing(column)).any():
        raise ValueError(
            f"{name!r} is missing in {show_rows(source.table.index, missing)}. The design needs every one."
        )
    if not set(values := pd.unique(np.asarray(column)).tolist()) <= {0, 1}:
        raise ValueError(
            f"{name!r} must be 0 or 1, or False or True, but holds {show(values)}. Make such a column for {key}=."
        )
    return np.bincount(source.subject, np.asarray(column, float)) > 0


def _strata(source: Source, strata: PerRow | None) -> tuple[np.ndarray, pd.Index | None]:
    """Of the subjects."""
    found = np.zeros(source.n_subjects, int)
    if strata is None:
        return found, None
    name, column = read_argument(source.table, "strata", strata)
    codes, labels = pd.factorize(column, sort=True)
    found[source.subject] = codes
    if (faulty := (codes < 0) | (found[source.subject] != codes)).any():
        raise ValueError(
            f"{name!r} is missing, or changes within a subject, in {show_rows(source.table.index, faulty)}."
        )
    return found, pd.Index(list(labels))


def _sizes(given: int | Mapping[Label, int], labels: pd.Index | None) -> np.ndarray:
    if (labels is not None) != isinstance(given, Mapping | pd.Series):
        raise ValueError("cohort_size must be one number; or with strata=, a dict of each stratum's.")
    sizes = np.array([given])
    if labels is not None and isinstance(given, Mapping | pd.Series):
        keys, values = zip(*given.items())
        if len(keys) != len(labels) or ((places := find_levels(labels, keys)) < 0).any():
            raise ValueError(f"cohort_size names {show(keys)}, but the strata are {show(labels, 20)}. Name each.")
        sizes = np.array(values)[places]
    if sizes.dtype.kind not in "iuf" or (sizes % 1).any() or not sizes.sum() <= _MAX_COHORT:
        raise ValueError(f"cohort_size must count subjects, up to {_MAX_COHORT:,} in all; not {given!r}.")
    return sizes.astype(int)


class _Frozen:
    """A user's function as it computes now, whatever later happens to the names that it reads."""

    def __init__(self, function: Callable[[Array], Array], count: int):
        self._given = function, count
        with own_settings():
            self._traced = jax.closure_convert(partial(_as_weights, function), np.ones(count))[0]

    def __call__(self, weights: Array) -> Array:
        return self._traced(weights)

    def __reduce__(self) -> tuple:
        return _Frozen, self._given


def _as_weights(function: Callable[[Array], Array], weights: Array) -> Array:
    if (found := jnp.asarray(function(weights), weights.dtype)).shape != weights.shape:
        raise ValueError(f"It gives the shape {found.shape} for {len(weights):,} rows.")
    return found


def estimated_weights(
    function: Callable[[Array], Array], data: Table, *, id: PerRow | None = None, weights: Weights | None = None
) -> EstimatedWeights:
    """Weights from a model of your own, which standard errors and bootstraps then allow for.

    Args:
        function: from a weight for each row of `data`, to each row's estimated weight when the model is fitted under
            those. Write it with `jax.numpy` and `survjax.core`, so that JAX can differentiate it. The result is
            multiplied by the weights that it was given, so it should not hold them itself.
        id, weights: as in `treatment_weights`.

    >>> import jax.numpy as jnp, survjax as sj
    >>> treated = jnp.array([1, 0, 0, 0])
    >>> def inverse(w): return jnp.where(treated, w.sum() / (w @ treated), w.sum() / (w @ (1 - treated)))
    >>> sj.estimated_weights(inverse, {"trt": [1, 0, 0, 0]}).values.round(2).tolist()
    [4.0, 1.33, 1.33, 1.33]
    """
    if not callable(function):
        raise TypeError("The function comes first, and then the table. Known weights go straight into weights=.")
    source, given, inner = with_given(Source.of(data, id), weights)
    source, given = source.reading([function]), np.nan_to_num(given)
    try:
        frozen = _Frozen(function, len(given))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"JAX cannot trace the function: {str(error).splitlines()[0]} It must give a number for each row. Use "
            "jax.numpy in place of numpy or pandas, and jnp.where in place of if."
        ) from error
    with own_settings():
        values = np.asarray(frozen(jnp.asarray(given)))
        if (faulty := ~(np.isfinite(values) & (values >= 0)) & (given > 0)).any() or not values.any():
            raise ValueError(
                f"The weight is negative or not finite in {show_rows(source.table.index, faulty)}, or 0 in all."
            )
        first = np.argmax(given * values > 0)
        if frozen(jnp.asarray(np.where(np.arange(len(given)) == first, 1e-4, 1) * given))[first] < 1e-2 * values[first]:
            raise ValueError(
                "The function's result holds the weights that it was given. Return the other factor alone."
            )
    own = Program(by_function, (source.counted(given > 0), frozen, len(given)))
    return assembled(source, own, 1.0 * (values > 0), (*inner, Factor("estimated weights", "Weights from a function")))
