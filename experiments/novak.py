"""Novak's Tab. 1 to 4, whole, into docs/novak.csv. Run: python -m experiments.novak [CONFIG ...]

Finished cells are kept in results/novak, so a stopped run resumes.
"""

import sys
from pathlib import Path

import pandas as pd

import survjax as sj

CONFIGS = ("aft-tab1", "aft-tab2", "aft-tab3", "aft-tab4", "aft-slips")
CSV = Path(__file__).resolve().parent.parent / "docs" / "novak.csv"
COLUMNS = [
    "truth",
    "n",
    "censoring",
    "f",
    "statistic",
    "paper",
    "published",
    "published-raw-time",
    "corrected",
    "failed",
]


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """How far the printed procedure's rejections are from the paper's, and the range of the corrected test's."""
    gap = (table["published"].fillna(table["published-raw-time"]) - table["paper"]).abs()
    groups = table.assign(gap=gap).groupby(["config", "truth", "censoring"], sort=False)
    return groups.agg(
        cells=("gap", "size"),
        mean_gap=("gap", "mean"),
        largest_gap=("gap", "max"),
        corrected_least=("corrected", "min"),
        corrected_most=("corrected", "max"),
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CONFIGS:
        table = sj.studies.aft_power(name, out=f"results/novak/{name}").table.reindex(columns=COLUMNS)
        table.insert(0, "config", name)
        others = [pd.read_csv(CSV).query("config != @name")] if CSV.exists() else []
        pd.concat([*others, table.round(3)]).sort_values("config", kind="stable").to_csv(CSV, index=False)
    print(summary(pd.read_csv(CSV)).round(3).to_string())
