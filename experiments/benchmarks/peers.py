"""The Python peers' Cox fits, with Efron's rule, and lasso paths. This runs in the peers' own environment."""

from typing import Any

import numpy as np

from experiments.benchmarks.harness import compared_penalties, formula, path_problem, report, task

job, contender, _, data = task()


def lifelines() -> Any:
    """A script also prints the summary."""
    from lifelines import CoxPHFitter

    def call() -> Any:
        fit = CoxPHFitter().fit(data, "time", "event")
        if job == "script":
            fit.print_summary()
        return fit.params_

    return call


def greenwood() -> Any:
    """A script that fits and prints."""
    from greenwood import CoxPH

    def call() -> Any:
        print(fit := CoxPH().fit(formula(data), data=data))
        return fit.coef_

    return call


def scikit_survival() -> Any:
    """The response is built ahead of the timing."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    X, y = data.filter(like="x").to_numpy(), Surv.from_arrays(data["event"] > 0, data["time"])
    return lambda: CoxPHSurvivalAnalysis(ties="efron").fit(X, y).coef_


def rust_survival() -> Any:
    """Its formula interface."""
    import survival

    return lambda: survival.coxph(formula(data), data).coefficients


def path() -> Any:
    """The path of all rows, and of those outside each fold. The folds are not scored, which favours the peer."""
    (X, penalties), time, event = path_problem(data), data["time"].to_numpy(), data["event"].to_numpy() > 0
    if contender == "adelie":
        import adelie
    else:
        from sksurv.linear_model import CoxnetSurvivalAnalysis
        from sksurv.util import Surv

    def fit(rows: Any) -> np.ndarray:
        columns = np.asfortranarray((X[rows] - X[rows].mean(axis=0)) / (scale := X[rows].std(axis=0)))
        if contender == "adelie":
            family = adelie.glm.cox(np.zeros(len(columns)), time[rows], event[rows] * 1.0, tie_method="breslow")
            options = {"early_exit": False, "intercept": False, "progress_bar": False}
            return adelie.grpnet(columns, family, lmda_path=penalties, **options).betas.toarray() / scale
        model = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=penalties, tol=1e-7 if job.endswith("wide") else 1e-9)
        return model.fit(columns, Surv.from_arrays(event[rows], time[rows])).coef_.T / scale

    def call() -> np.ndarray:
        for fold in range(10 * job.startswith("folds")):
            fit((data["fold"] != fold).to_numpy())
        return fit(slice(None))

    return call


if job.startswith(("path", "folds")):
    # scikit-survival stops once the deviance has settled, so only the penalties that it reached are compared.
    report(path(), job, lambda coef: coef[[k for k in compared_penalties(job) if k < len(coef)]].ravel())
else:
    fits = {"lifelines": lifelines, "greenwood": greenwood, "scikit-survival": scikit_survival}
    report((fits | {"Rust survival": rust_survival})[contender](), job)
