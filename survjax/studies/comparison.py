"""Paired differences between two methods that saw the same data sets."""

import numpy as np
import pandas as pd

from survjax.messages import show
from survjax.studies.config import StudyError
from survjax.studies.performance import MEASURES, Sample, critical_value, require_truth

_COLUMNS = ("first", "second", "difference", "mcse", "lower", "upper")
_NEEDS_SE = ("model_se", "se_error", "coverage", "power")


def _contributions(measure: str, sample: Sample, rows: np.ndarray, z: float, null: float) -> np.ndarray:
    """A value for each replicate, whose mean is the measure. A measure that is no mean is linearised."""
    estimate, se = sample.estimate[rows], sample.se[rows]
    error = estimate - sample.truth[rows]

    def root(squares: np.ndarray) -> np.ndarray:
        size = np.sqrt(squares.mean())
        return (size + squares / size) / 2 if size else squares

    if measure in ("empirical_se", "model_se", "se_error"):
        empirical = root((error - error.mean()) ** 2 * len(error) / (len(error) - 1))
        model = root(se**2)
        with np.errstate(all="ignore"):
            ratio = model.mean() / empirical.mean()
            se_error = ratio - 1 + (model - ratio * empirical) / empirical.mean()
        return {"empirical_se": empirical, "model_se": model, "se_error": se_error}[measure]
    marks = {"coverage": np.abs(error) <= z * se, "power": np.abs(estimate - null) > z * se}
    return {"mean": estimate, "bias": error, "mse": error**2, **marks}[measure].astype(float)


def check_measure(measure: str, se: str | None, truth: str | None, null: float) -> None:
    """Refuse a measure that lacks an argument, or that would ignore one."""
    if measure not in ("mean", *MEASURES):
        raise StudyError(f"measure must be one of {show(('mean', *MEASURES), 20)}, not {measure!r}.")
    if measure in _NEEDS_SE and se is None:
        raise StudyError(f"The measure {measure!r} needs standard errors. Name the two, as in se=['a.se', 'b.se'].")
    require_truth(measure, truth)
    if measure == "mean" and (se is not None or truth is not None or null != 0):
        raise StudyError("Means use no se, truth or null. Name the measure to compare, such as 'mse' or 'coverage'.")


def paired_table(pairs: list[tuple[Sample, Sample]], measure: str, level: float, null: float) -> pd.DataFrame:
    """A row for each pair, from the replicates in which neither failed."""
    rows, z = [], critical_value(level)
    for pair in pairs:
        both = pair[0].is_usable & pair[1].is_usable
        numbers: tuple = (np.nan,) * len(_COLUMNS)
        if (count := int(both.sum())) > 1:
            first, second = (_contributions(measure, sample, both[sample.is_usable], z, null) for sample in pair)
            difference = np.mean(first - second)
            mcse = np.std(first - second, ddof=1) / np.sqrt(count)
            margin = critical_value(0.95) * mcse
            numbers = first.mean(), second.mean(), difference, mcse, difference - margin, difference + margin
        keys = {f"design_{key}" if key in _COLUMNS else key: value for key, value in pair[0].labels.items()}
        del keys["method"]
        rows.append(keys | dict(zip(_COLUMNS, numbers)) | {"replicates": count, "failed": len(both) - count})
    return pd.DataFrame(rows)
