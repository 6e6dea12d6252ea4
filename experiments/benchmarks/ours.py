"""survjax's side of each benchmark, through the calls that a user would make."""

import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import survjax as sj
from experiments.benchmarks import harness, paper
from experiments.benchmarks.harness import compared_penalties, formula, path_problem, task

# Both sides simulate their own data for Table 2. Their answers are compared on one shared data set of each of these.
CHECKED_DESIGNS = [
    {"R": R, "tau": tau, "n": 500, "staggered": 1.0, "nodes": 24} for R, tau in ((2.0, 0.36), (64.0, 55.2))
]
AFT_CELL = {"n": 500, "censoring": 0, "f": "1 10%", "statistics": "plain", "methods": "corrected"}


def table2_answers(_: Any) -> list[float]:
    """The measures of the shared data sets."""
    from survjax.studies import schemper  # not at the top, where every job's process would pay for it

    with jax.enable_x64(True):
        found = [schemper.simulate(jax.random.key(0), design) for design in CHECKED_DESIGNS]
    return [measures[name] for measures in found for name in ("V", "Vw", "V1", "V2")]


def path_call(job: str, data: Any) -> Any:
    """From a matrix, as the peers start."""
    (X, penalties), folds = path_problem(data), data["fold"].to_numpy() if job.startswith("folds") else None
    return lambda: sj.coxnet(X, data[["time", "event"]], 1, penalties, folds, ties="breslow", progress=False).coef_path


def scan_call(job: str, data: Any, size: int) -> Any:
    """Of genotypes in memory. The answers are the z of each marker, or under the score test its size."""
    markers = np.fromfile(Path(sys.argv[3]) / "markers", np.int8).reshape(size, -1).T
    if job == "scan":
        return lambda: sj.cox_scan(formula(data), data, markers, progress=False)["z"]
    return lambda: sj.cox_scan(formula(data), data, markers, "score", progress=False)["z"].abs()


def score_call(data: Any) -> Any:
    """Of given risks."""
    times = np.linspace(0.2, 2, 10)
    risk = -np.expm1(-np.outer(np.exp(0.2 * data["x0"] + 0.2 * data["x1"]), times))

    def call() -> np.ndarray:
        table = sj.validate("Surv(time, event) ~ 1", data, risk, times, measures=["auc", "brier"]).table
        return np.append(table["estimate"], table["se"][len(times) :])

    return call


def standardize_call(data: Any) -> np.ndarray:
    """The differences in risk, with their standard errors."""
    found = sj.coxph(formula(data), data).standardize("x0", np.linspace(0.05, 0.9, 10), progress=False)
    return found.compare().loc["difference"][["estimate", "se"]].to_numpy().T * 100


def states_call(data: Any) -> np.ndarray:
    """The probabilities and their standard errors, in percent."""
    found = sj.aalen_johansen("Surv(start, time, to) ~ 1", data, id="id", state="state", merge_times=False)
    curves = found.predict_states(np.linspace(0.3, 3, 10))
    return 100 * np.array([[getattr(curves[state], name) for state in range(1, 5)] for name in ("estimate", "se")])


def merge_call(data: Any) -> Any:
    """Of one table of measurements. The answers are sums over the rows."""
    subjects, labs = data.drop_duplicates("id")[["id", "time", "event"]], data[["id", "day", "x0"]]

    def call() -> list[float]:
        rows = sj.merge_timeline(subjects, "id", "time", "event", measurements=(labs, "day"))
        return [len(rows), rows["event"].sum(), (rows["x0"] * (rows["stop"] - rows["start"])).sum()]

    return call


def first_calls() -> list[float]:
    """One call of each of the main methods, on the bundled tables."""
    gbsg, rats, mgus = map(sj.datasets.load, ("gbsg", "rats", "mgus2"))
    mgus["time"] = mgus["ptime"].where(mgus["pstat"] == 1, mgus["futime"])
    mgus["cause"] = np.where(mgus["pstat"] == 1, 1, 2 * mgus["death"])
    model = "Surv(rfstime, status) ~ hormon + age + log2(nodes) + size"
    found = [
        sj.kaplan_meier("Surv(rfstime, status) ~ hormon", gbsg).restricted_mean(1500)["estimate"],
        (fit := sj.coxph(model, gbsg)).loglik,
        fit.predict_survival(gbsg[:3], [500]).lower,
        fit.test_proportional_hazards()["chi2"],
        fit.explained_variation().V,
        fit.validate(None, [1000]).table["estimate"],
        sj.survreg(model, gbsg).loglik,
        sj.rank_aft(model, gbsg).coef,
        sj.coxph(f"{model} + tt(age)", gbsg, tt=lambda x, t: x * jnp.log(t)).loglik,
        sj.coxph("Surv(time, status) ~ rx + frailty(litter)", rats).loglik,
        sj.aalen_johansen("Surv(time, cause) ~ sex", mgus).gray_test()["chi2"],
        sj.competing_risks("Surv(time, cause) ~ sex + age", mgus, model="fine-gray").coef,
        sj.coxnet(model, gbsg, folds=None, progress=False).coef_path,
    ]
    return [np.asarray(values).sum() for values in found]


def as_in_a_long_loop(call: Any) -> None:
    """Compile every program, as enough calls would by themselves."""
    os.environ["SURVJAX_COMPILE"] = "always"
    call()


report = partial(harness.report, warm_up=as_in_a_long_loop)


def main() -> None:
    """Time the job named on the command line."""
    job, contender, size, data = task()
    model = formula(data, "time, cause" if "cause" in data else "time, event")
    fit = sj.coxph(model, data) if job in ("cvl", "one_step", "variation") else None

    def script() -> Any:
        print(fit := sj.coxph(model, data))
        return fit.coef

    def weighted(is_known: bool = False) -> sj.CoxModel:
        weights = sj.treatment_weights(f"arm ~ {model.partition('~')[2]}", data)
        return sj.coxph("Surv(time, event) ~ arm", data, weights=weights.values if is_known else weights)

    calls = {
        "weighted": lambda: weighted().bootstrap(size, progress=False).se,
        "corrected": lambda: weighted(contender != "survjax").coef,
        "table2": lambda: sj.studies.table2(replicates=size // 36, progress=False),
        **dict.fromkeys(("paper", "paper_formulas"), lambda: paper.means(job, size)),
        "first_calls": first_calls,
        "script": script,
        "many": lambda: [sj.coxph(model, data[: int(n)]).coef for n in np.linspace(100, 5075, size)][-1],
        "cvl": lambda: fit.cross_validate(progress=False).cvl,
        "one_step": lambda: fit.cross_validate("one-step").cvl,
        "variation": lambda: fit.explained_variation().V,
        "bootstrap": lambda: sj.coxph(model, data).bootstrap(size, progress=False).se,
        "groups": lambda: sj.coxph_by(model, data, "group", progress=False).coef,
        "aft": lambda: sj.rank_aft(model, data).goodness_of_fit(200).p_value,
        "aft_cell": lambda: sj.studies.aft_power(AFT_CELL, replicates=size, progress=False).table["corrected"],
        "aft_large": lambda: sj.rank_aft(model, data).coef,
        "piecewise": lambda: sj.competing_risks(model, data, model="piecewise").coef,
        "fine_gray": lambda: sj.competing_risks(model, data, model="fine-gray")[1].summary()[["coef", "se"]].T,
        "optimism": lambda: sj.coxph(model, data).bootstrap(size).validate(1, progress=False).table["optimism"],
        "standardize": lambda: standardize_call(data),
        "states": lambda: states_call(data),
        "genes": lambda: sj.coxnet("Surv(time, event) ~ .", data, progress=False).penalty,
        "pspline": lambda: sj.coxph(model.replace("x0", "pspline(x0)"), data).coef[-4:],
        "flexible": lambda: sj.royston_parmar(model, data).coef,
        "gengamma": lambda: sj.survreg(model, data, "gengamma").coef[1:],
        "distributions": lambda: sj.compare_distributions(model, data, tau=30).table["aic"],
        "survreg": lambda: sj.survreg(model, data).coef,
        "frailty": lambda: sj.coxph(f"{model} + frailty(group)", data).coef,
        "tt": lambda: sj.coxph(f"{model} + tt(x0)", data, tt=lambda x, t: x * jnp.log(t + 1)).coef,
    }
    calls["bootstrap_large"] = calls["bootstrap"]
    if job.startswith("scan"):
        report(scan_call(job, data, size), job)
    elif job in ("score", "merge"):
        report((score_call if job == "score" else merge_call)(data), job)
    elif job.startswith(("path", "folds")):
        report(path_call(job, data), job, lambda coef: coef.iloc[compared_penalties(job)].to_numpy().ravel())
    elif job == "table2":
        report(calls[job], job, table2_answers)
    else:
        report(calls.get(job, lambda: sj.coxph(model, data).coef), job)


if __name__ == "__main__":
    main()
