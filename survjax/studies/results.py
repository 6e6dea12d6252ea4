"""The results of a study: every replicate's statistics, and their means with Monte Carlo errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from survjax.studies.store import Values

_SUMMARY_COLUMNS = ("design", "statistic", "mean", "sd", "mcse", "sd_mcse", "replicates", "failed")


def succeeded(values: Values) -> np.ndarray:
    """A replicate has failed if its `status` is not zero or any statistic is not finite."""
    return np.isfinite(np.stack(list(values.values()))).all(axis=0) & (values.get("status", 0) == 0)


def describe(sample: np.ndarray) -> dict[str, float]:
    """Mean and standard deviation, each with its Monte Carlo standard error."""
    n = len(sample)
    if n < 2:
        return {"mean": sample[0] if n else np.nan, "sd": np.nan, "mcse": np.nan, "sd_mcse": np.nan}
    sd, squares = sample.std(ddof=1), (sample - sample.mean()) ** 2
    sd_mcse = squares.std(ddof=1) / (2 * sd * n**0.5) if sd else 0.0
    return {"mean": sample.mean(), "sd": sd, "mcse": sd / n**0.5, "sd_mcse": sd_mcse}


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult:
    """What `run` returns. Failed replicates are counted, and left out of the means."""

    designs: tuple[dict[str, Any], ...]
    seed: int
    _values: tuple[Values, ...] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each design and statistic: mean, sd, their Monte Carlo errors, and the counts of replicates."""
        rows = []
        for number, (design, values) in enumerate(zip(self.designs, self._values)):
            good = succeeded(values)
            counts = {"replicates": int(good.sum()), "failed": int((~good).sum())}
            design = {f"design_{key}" if key in _SUMMARY_COLUMNS else key: value for key, value in design.items()}
            rows += [
                {"design": number, **design, "statistic": name, **describe(sample[good]), **counts}
                for name, sample in values.items()
                if name != "status"
            ]
        return pd.DataFrame(rows)

    @property
    def n_failed(self) -> int:
        """The number of failed replicates in all designs."""
        return sum(int((~succeeded(values)).sum()) for values in self._values)

    def values(self, design: int = 0) -> pd.DataFrame:
        """Every replicate of one design, with a column `failed`."""
        values = self._values[design]
        return pd.DataFrame(values | {"failed": ~succeeded(values)}).rename_axis("replicate")

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.4g}".format)


@dataclass(frozen=True, repr=False, eq=False)
class StudyReport:
    """What a built-in study returns: its table, the checked config, and the runner's result. Print it."""

    table: pd.DataFrame
    config: dict[str, Any]
    result: StudyResult
    _text: str

    def __repr__(self) -> str:
        return self._text
