"""How often a scan rejects at 1e-4, with no true effects. Run: python -m experiments.research.scan_level"""

import warnings

import numpy as np
import pandas as pd

import survjax as sj
from survjax.core.inference.tails import critical_value

ROWS, LEVEL = 2000, 1e-4
DESIGNS = [(events, frequency) for events in (40, 400) for frequency in (0.002, 0.02, 0.3)]


def cohort(rng: np.random.Generator, events: int) -> pd.DataFrame:
    """Two covariates with effects, staggered entry, and an analysis at so many events."""
    X, entry = rng.normal(size=(ROWS, 2)), rng.random(ROWS)
    life = rng.exponential(ROWS / events, ROWS) * np.exp(-X.sum(axis=1) / 2)
    end = np.sort(entry + life)[events - 1]
    time = np.minimum(life, np.maximum(end - entry, 0))
    return pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "time": time, "event": entry + life <= end})


def genotypes(rng: np.random.Generator, frequency: float, count: int) -> np.ndarray:
    """In Hardy-Weinberg proportions."""
    draws = rng.integers(2**16, size=(ROWS, count), dtype=np.uint16)
    return np.add(
        draws < round(2**16 * frequency * (2 - frequency)), draws < round(2**16 * frequency**2), dtype=np.int8
    )


def main(cohorts: int = 40, markers: int = 25_000, designs: list = DESIGNS) -> pd.DataFrame:
    """Rejections as a multiple of the level. Whole fits get a tenth of the markers."""
    rng, rows = np.random.default_rng(0), []
    for events, frequency in designs:
        for _ in range(cohorts):
            data, G = cohort(rng, events), genotypes(rng, frequency, markers)
            with warnings.catch_warnings(action="ignore", category=sj.SurvjaxWarning):
                score = sj.cox_scan("Surv(time, event) ~ x0 + x1", data, G, "score", progress=False)
                wald = sj.cox_scan("Surv(time, event) ~ x0 + x1", data, G[:, : markers // 10], progress=False)
            rejected = {}
            for name, found in (("Wald", wald), ("score", score)):
                rejected[f"normal {name}"] = found["z"].abs() > critical_value(1 - LEVEL)
                rejected[name] = found["p_value"] < LEVEL
            rows.append({"events": events, "frequency": frequency} | {k: v.mean() / LEVEL for k, v in rejected.items()})
    table = pd.DataFrame(rows).groupby(["events", "frequency"]).mean()
    print(table.round(2))
    return table


if __name__ == "__main__":
    main()
