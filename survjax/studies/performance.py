"""The performance of estimators over a study's replicates (Morris, White and Crowther 2019)."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference import tails
from survjax.messages import show
from survjax.studies.config import StudyError
from survjax.trees import Json

MEASURES = ("bias", "empirical_se", "model_se", "se_error", "mse", "coverage", "power")
NEED_TRUTH = ("bias", "mse", "coverage")
OWN_COLUMNS = ("design", "method", "replicates", "failed", *MEASURES)
SUMMARY_COLUMNS = ("design", "statistic", "mean", "sd", "mcse", "sd_mcse", "replicates", "failed")


class Sample(NamedTuple):
    """One method's usable replicates of one design."""

    labels: Json
    estimate: np.ndarray
    se: np.ndarray  # NaN if there are none
    truth: np.ndarray
    is_usable: np.ndarray  # marks them among all replicates


class _Method(NamedTuple):
    name: str
    estimate: str
    se: str | None
    status: str | None


def require_truth(measure: str, truth: object) -> None:
    """Refuse a measure that needs the true value, if that was not given."""
    if measure in NEED_TRUTH and truth is None:
        raise StudyError(f"The measure {measure!r} needs the true value. Give truth=: a number or a key of the design.")


def own_status(values: Mapping, status: str, statistic: str) -> str:
    """The name of a status; or if it and the statistic both have a row for each cause, that of the statistic's row."""
    stem, _, index = statistic.partition("[")
    row = re.match(r"\d*", index)[0]  # type: ignore[index]
    if f"{status}[{row}]" not in values:
        return status
    rows, own = (
        {re.split(r"[][,]", name)[1] for name in values if name.startswith(f"{start}[")} for start in (status, stem)
    )
    return f"{status}[{row}]" if rows == own else status


def _methods(values: Mapping, estimate: Any, se: Any, status: Any) -> list[_Method]:
    if isinstance(estimate, str) and estimate not in values:
        prefixes = [name.removesuffix(estimate) for name in values if name.endswith(f".{estimate}")]
        if not prefixes:
            raise StudyError(f"There is no statistic {estimate!r}. The statistics are {show(values, 20)}.")
        found = [[name and prefix + name for name in (estimate, se, status)] for prefix in prefixes]
    else:
        estimates = [estimate] if isinstance(estimate, str) else list(estimate)
        others = [[name] * len(estimates) if isinstance(name, str | None) else list(name) for name in (se, status)]
        if any(len(names) != len(estimates) for names in others):
            raise StudyError(f"Give one se, and one status if any, for each of the estimates {show(estimates)}.")
        found = [list(names) for names in zip(estimates, *others)]
    if unknown := [name for names in found for name in names if name is not None and name not in values]:
        raise StudyError(f"There is no statistic {show(unknown)}. The statistics are {show(values, 20)}.")
    owners = [own.partition("[")[0].rpartition(".")[0] for own, _, _ in found]
    labels = owners if all(owners) and len(set(owners)) == len(owners) else [own for own, _, _ in found]
    return [
        _Method(label, own, error, given or (f"{owner}.status" if f"{owner}.status" in values else None))
        for label, owner, (own, error, given) in zip(labels, owners, found)
    ]


def _truth(truth: Any, method: str, design: Mapping, values: Mapping) -> float:
    if isinstance(truth, Mapping):
        if method not in truth:
            raise StudyError(f"truth has no entry for the method {method!r}, only for {show(truth)}.")
        truth = truth[method]
    if isinstance(truth, str):
        if truth not in design and truth in values:
            return values[truth]
        if truth not in design:
            raise StudyError(f"truth={truth!r} is neither a statistic nor among the design's keys, {show(design, 20)}.")
        truth = design[truth]
    truth = truth(design) if callable(truth) else truth
    if np.ndim(truth) or isinstance(truth, str):
        raise StudyError(f"The truth must be one number, not {truth!r}. Pick it with truth=lambda design: ...")
    return float(truth)


def samples(
    designs: Sequence[Mapping],
    results: Sequence[Mapping],
    estimate: list | str,
    se: list | str | None,
    truth: object,
    status: str | None,
) -> list[Sample]:
    """A sample for each design and method."""
    found = []
    for number, (design, values) in enumerate(zip(designs, results)):
        keys = {f"design_{key}" if key in OWN_COLUMNS else key: value for key, value in design.items()}
        for method in _methods(values, estimate, se, status):
            own = values[method.estimate]
            errors = values[method.se] if method.se else np.full(len(own), np.nan)
            target = np.broadcast_to(_truth(truth, method.name, design, values), own.shape)
            good = np.isfinite(own + target)
            for name in filter(None, ("status", method.status)):
                good &= values.get(own_status(values, name, method.estimate), 0) == 0
            good &= np.isfinite(errors) | (method.se is None)
            labels = {"design": number, **keys, "method": method.name}
            found.append(Sample(labels, own[good], errors[good], target[good], good))
    return found


def critical_value(level: float) -> float:
    """The core's, with the error that studies raise."""
    try:
        return tails.critical_value(level)
    except ValueError as error:
        raise StudyError(str(error)) from None


def _measures(sample: Sample, z: float, null: float) -> dict[str, tuple[float, float]]:
    """Each measure with its Monte Carlo standard error."""
    n = len(sample.estimate)
    error = sample.estimate - sample.truth
    variances = sample.se**2
    if n < 2:
        return dict.fromkeys(MEASURES, (np.nan, np.nan))

    def share(marked: np.ndarray) -> tuple[float, float]:
        mean = np.nan if np.isnan(sample.se).any() else marked.mean()
        return mean, np.sqrt(mean * (1 - mean) / n)

    empirical, model = error.std(ddof=1), np.sqrt(variances.mean())
    with np.errstate(all="ignore"):
        relative = variances.var(ddof=1) / (4 * n * model**4), 1 / (2 * (n - 1))  # squared errors of those two
        return {
            "bias": (error.mean(), empirical / np.sqrt(n)),
            "empirical_se": (empirical, empirical * np.sqrt(relative[1])),
            "model_se": (model, model * np.sqrt(relative[0])),
            "se_error": (model / empirical - 1, model / empirical * np.sqrt(sum(relative))),
            "mse": (np.mean(error**2), np.std(error**2, ddof=1) / np.sqrt(n)),
            "coverage": share(np.abs(error) <= z * sample.se),
            "power": share(np.abs(sample.estimate - null) > z * sample.se),
        }


def table(found: list[Sample], level: float, null: float) -> pd.DataFrame:
    """A row for each sample."""
    rows = []
    for sample in found:
        row = sample.labels | {"replicates": len(sample.estimate), "failed": int((~sample.is_usable).sum())}
        for name, (value, error) in _measures(sample, critical_value(level), null).items():
            row |= {name: value, f"{name}_mcse": error}
        rows.append(row)
    return pd.DataFrame(rows)
