"""A fit of each kind that can be saved. To store a format's files: python -m tests.models.saving.specimens FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np

import survjax as sj

DATA = sj.datasets.load("veteran")
DATA = DATA.assign(cause=DATA["status"] * (1 + DATA.index % 2), wait=DATA["diagtime"] * 9.0)
DATA = DATA.assign(family=[f"patient{k % 40}" for k in DATA.index]).set_axis([f"patient{k}" for k in DATA.index])
NEW, TIMES = DATA.iloc[[0, 80]], [30, 90]


def competing(model, terms="karno", **options):
    return sj.competing_risks(f"Surv(time, cause) ~ {terms}", DATA, 0, model, causes={1: "a", 2: "b"}, **options)


FITS = {
    "cox": lambda: sj.coxph("Surv(time, status) ~ ns(karno, 2) + celltype + strata(trt) + cluster(family)", DATA),
    "lasso": lambda: sj.coxnet("Surv(time, status) ~ age + karno + celltype", DATA, 1, [0.1], None),
    "exact": lambda: sj.coxph("Surv(time, status) ~ karno", DATA, "exact"),
    "frailty": lambda: sj.coxph("Surv(time, status) ~ karno + frailty(celltype)", DATA),
    "parametric": lambda: sj.survreg("Surv(time, status) ~ karno + strata(trt)", DATA),
    "aft": lambda: sj.rank_aft("Surv(time, status) ~ karno + age", DATA, cluster="family"),
    "aft-jump": lambda: sj.rank_aft("Surv(time, status) ~ karno + jump(wait)", DATA),
    "competing-cox": lambda: competing("cox", "karno + strata(trt)", cluster="family"),
    "competing-shared": lambda: competing("shared-baseline"),
    "competing-piecewise": lambda: competing("piecewise", cuts=[60]),
    "competing-fine-gray": lambda: competing("fine-gray"),
}


def predictions(model):
    if hasattr(model, "causes"):
        curves = model.predict_incidence(NEW, TIMES)["b"]
    else:
        scale = "standard" if hasattr(model, "dist") else "log"
        curves = model.predict_survival(NEW, TIMES, interval=scale)
    return np.nan_to_num([curves.estimate, curves.lower, curves.upper], nan=-1)


if __name__ == "__main__":
    folder, numbers = Path(sys.argv[1]), {}
    for name, fit in FITS.items():
        fit().save(folder / f"{name}.json", np.arange(15, 105, 15))
        numbers[name] = predictions(sj.load_model(folder / f"{name}.json")).tolist()
    (folder / "numbers.json").write_text(json.dumps(numbers) + "\n")
