"""What the scripts for the papers' examples share."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd


def data_folder() -> Path:
    """The folder of the papers' data sets: the first argument, or else SURVJAX_PAPER_DATA."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else os.environ.get("SURVJAX_PAPER_DATA", "not set"))
    if not folder.is_dir():
        sys.exit("Give the folder of the papers' data sets. docs/reproduction.md says where they come from.")
    return folder


def beside(title: str, rows: dict, note: str = "") -> pd.DataFrame:
    """Print our values next to the published ones. `rows` maps a label to (ours, the published values as text)."""
    lines = []
    for label, (ours, published) in rows.items():
        for value, text in zip(np.ravel(ours), published.split(), strict=True):
            digits = len(text.partition(".")[2])
            lines.append((label, float(value), float(text), digits, f"{value:.{digits + 1}f}", text))
    table = pd.DataFrame(lines, columns=["label", "ours", "published", "digits", "ours_text", "published_text"])
    shown = table.groupby("label", sort=False)[["ours_text", "published_text"]].agg("  ".join)
    print(f"\n{title}\n{shown.set_axis(['ours', 'published'], axis=1).rename_axis(None).to_string()}\n{note}".rstrip())
    return table
