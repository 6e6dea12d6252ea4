"""Draw docs/weibull.png, from the code on the page about studies: python -m experiments.study_figure"""

import contextlib
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot

if __name__ == "__main__":
    docs, names = Path(__file__).resolve().parent.parent / "docs", {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"```python\n(.*?)```", (docs / "studies.md").read_text("utf-8"), re.S):
            exec(block, names)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10.5, 3.8), layout="constrained")
    names["result"].plot_performance("empirical_se", "censored", "b", "se", "beta", ax=left)
    names["result"].plot_zip(5, "aft.b", "aft.se", "beta", ax=right)
    figure.savefig(docs / "weibull.png", dpi=80)
