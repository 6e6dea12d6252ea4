"""What the Python contenders share: reading a job's data, and timing a call."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def task() -> tuple[str, str, int, Any]:
    """The job, the contender, the size and the table."""
    import pandas as pd

    job, contender, folder = sys.argv[1:]
    header = json.loads((Path(folder) / "header.json").read_text())
    columns = {name: np.fromfile(Path(folder) / name) for name in header["columns"]}
    return job, contender, header["size"], pd.DataFrame(columns, copy=False)


def formula(data: Any, response: str = "time, event") -> str:
    """A model of all the columns x0, x1, ..."""
    terms = [name for name in data if name.startswith("x")] + ["strata(stratum)"] * ("stratum" in data)
    return f"Surv({'start, ' * ('start' in data)}{response}) ~ {' + '.join(terms)}"


def report(call: Callable[[], Any], job: str, answer: Callable[[Any], Any] = np.ravel) -> None:
    """Time the first call, then take the median of as many more as fit in a few seconds. A script makes one call."""
    times: list[float] = []
    while len(times) < (1 if job.endswith("script") else 4) or (not job.endswith("script") and sum(times[1:]) < 2):
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
        timing = {"first": times[0], "warm": float(np.median(times[1:])) if times[1:] else None}
        if sum(times[1:]) > 20:
            break
    print(json.dumps(timing | {"answer": np.asarray(answer(result), float).tolist()}))
