"""The Python peers' Cox fits, all with Efron's rule for ties. This runs in the peers' own environment."""

from typing import Any

from experiments.benchmarks.harness import formula, report, task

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


report({"lifelines": lifelines, "scikit-survival": scikit_survival, "Rust survival": rust_survival}[contender](), job)
