"""Write one job's table as raw float64 columns, which R and every Python read alike."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import survjax as sj
from experiments.benchmarks import paper
from experiments.benchmarks.harness import formula
from experiments.benchmarks.ours import CHECKED_DESIGNS
from survjax.studies import schemper

COLUMNS = {
    "pspline": 5,
    "flexible": 5,
    "gengamma": 5,
    "bootstrap": 5,
    "bootstrap_large": 20,
    "weighted": 5,
    "corrected": 5,
    "groups": 5,
    "scan": 5,
    "scan_score": 5,
    "aft": 2,
    "aft_large": 5,
    "fine_gray": 5,
    "many": 5,
    "score": 2,
    "standardize": 5,
    "optimism": 5,
    "frailty": 5,
    "tt": 2,
}


def simulated(n: int, p: int, rng: np.random.Generator) -> pd.DataFrame:
    """Unsorted Cox data with about 30% censored."""
    X = rng.normal(size=(p, n))
    life, follow_up = rng.exponential(size=n) * np.exp(-0.2 * X.sum(axis=0)), rng.exponential(2.5, n)
    columns = {f"x{k}": values for k, values in enumerate(X)}
    return pd.DataFrame(columns | {"time": np.minimum(life, follow_up), "event": life <= follow_up})


def sparse(n: int, p: int, rng: np.random.Generator) -> pd.DataFrame:
    """Neighbouring columns have a correlation of 0.5, and ten have effects."""
    X = rng.normal(size=(p, n))
    for k in range(1, p):
        X[k] = 0.5 * X[k - 1] + 0.75**0.5 * X[k]
    life = rng.exponential(size=n) * np.exp(-0.4 * (-1.0) ** np.arange(10) @ X[:: p // 10][:10])
    follow_up = rng.exponential(3, n)
    outcomes = pd.DataFrame({"time": np.minimum(life, follow_up), "event": life <= follow_up})
    return pd.concat([pd.DataFrame(X.T).add_prefix("x"), outcomes], axis=1)


def histories(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Subjects who move among the states 1 to 3, until they die in state 4 or are censored."""
    now, parts = pd.DataFrame({"id": range(n), "start": 0.0, "state": 1, "end": rng.uniform(1, 4, n)}), []
    while len(now):
        time = now["start"] + rng.exponential(size=len(now))
        to = np.where(rng.random(len(now)) < 0.3, 4, 1 + (now["state"] + rng.integers(2, size=len(now))) % 3)
        parts.append(now := now.assign(time=np.minimum(time, now["end"]), to=to * (time < now["end"])))
        now = now.assign(start=now["time"], state=now["to"]).query("0 < state < 4")
    return pd.concat(parts).assign(x0=0, event=0)


def table(job: str, size: int, folder: Path) -> pd.DataFrame:
    """The job's data."""
    rng = np.random.default_rng(0)
    if job == "table2":
        with jax.enable_x64(True):
            sets = [np.column_stack(schemper.draw(jax.random.key(0), design)) for design in CHECKED_DESIGNS]
        return pd.DataFrame(np.vstack(sets), columns=["x", "time", "event"]).assign(
            set=np.arange(len(sets)).repeat(len(sets[0]))
        )
    if job.startswith("paper"):
        return paper.data_sets(job, size)
    if job == "first_calls":
        return pd.DataFrame()
    if job == "analysis":
        # The run that fills the cache gets another table of about the same size.
        pbc = sj.datasets.load("pbc").dropna(subset=["protime"]).sample(400, replace=True, random_state=0)
        other = pbc[["time", "status", "sex", "age", "bili", "albumin", "edema", "protime"]]
        other.set_axis(["time", "cause", "g", "x1", "x2", "x3", "x4", "x5"], axis=1).to_csv(folder / "other.csv")
        return pd.DataFrame()
    if job in ("script", "small"):
        data = sj.datasets.load("veteran").iloc[np.arange(size) % 137]
        X = pd.get_dummies(data[["trt", "age", "karno", "celltype"]], drop_first=True)
        return X.set_axis([f"x{k}" for k in range(6)], axis=1).assign(time=data["time"], event=data["status"])
    if job == "distributions":
        data = sj.datasets.load("gbsg").iloc[np.arange(size) % 686]
        return pd.DataFrame({"x0": data["hormon"], "time": data["rfstime"] / 365.25, "event": data["status"]})
    if job == "states":
        return histories(size, rng)
    if job == "merge":
        ids, ends = rng.integers(size // 10, size=size), rng.uniform(100, 1000, size // 10)
        return pd.DataFrame({"id": ids, "time": ends[ids], "event": ids % 2, "x0": rng.normal(size=size)}).assign(
            day=ends[ids] * rng.uniform(-0.1, 1, size)
        )
    if job == "genes":
        return sparse(1000, size, rng)
    if job == "folds_correlated":
        np.geomspace(0.3, 0.02, 100).tofile(folder / "penalties")
        return sparse(350, size, rng).assign(fold=np.arange(350) % 10)
    if job.startswith(("path", "folds")):
        data = sparse(*((300, size) if job.endswith("wide") else (size, 100)), rng)
        sj.coxnet(formula(data), data, folds=None, progress=False).penalties.tofile(folder / "penalties")
        return data.assign(fold=np.arange(len(data)) % 10)
    rows = {"bootstrap": 500, "bootstrap_large": 20_000, "optimism": 2000, "many": 5100, "groups": 200 * size}
    rows["weighted"] = 20_000
    data = simulated(2000 if job.startswith("scan") else rows.get(job, size), COLUMNS.get(job, 10), rng)
    if job == "tied":
        data["time"] = np.ceil(data["time"] * 365)
    elif job == "intervals":
        data["start"] = data["time"] * rng.uniform(0, 0.9, size) * (rng.random(size) < 0.5)
    elif job == "standardize":  # distinct times, since ate's errors are wrong with ties
        data["x0"], data["time"] = data["x0"] > 0, data["time"].rank() / size
    elif job == "strata":
        data["stratum"] = rng.permutation(size) // 10
    elif job in ("piecewise", "fine_gray"):
        data["cause"] = data["event"] * rng.integers(1, 4 if job == "piecewise" else 3, size)
    elif job == "frailty":
        data["group"] = np.arange(size) // 50
        data["time"] /= rng.gamma(2, 0.5, size // 50 + 1)[data["group"]]
    elif job == "groups":
        data["group"] = rng.permutation(len(data)) % size
    elif job.startswith("scan"):  # genotypes, marker by marker
        rng.binomial(2, rng.uniform(0.05, 0.5, (size, 1)), (size, len(data))).astype(np.int8).tofile(folder / "markers")
    elif job in ("weighted", "corrected"):
        data["arm"] = 1 * (rng.logistic(size=len(data)) < 0.3 * data.filter(like="x").sum(axis=1))
    if job in ("bootstrap", "bootstrap_large", "optimism", "weighted"):
        # R refits the very same resamples.
        boot = sj.coxph(formula(data), data).bootstrap(size, progress=False)
        np.array([boot.weights(replicate) for replicate in range(size)]).tofile(folder / "counts")
    return data


if __name__ == "__main__":
    job, size, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    data = table(job, size, folder)
    for name in data:
        data[name].to_numpy(float).tofile(folder / name)
    (folder / "header.json").write_text(json.dumps({"size": size, "rows": len(data), "columns": list(data)}))
