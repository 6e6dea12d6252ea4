"""Tests of a fit's terms: by the likelihood ratio where that holds, and otherwise Wald's."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.formula.terms import Term, part_of
from survjax.messages import silenced
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import require_convergence
from survjax.models.inference.nonlinearity import linear_hypotheses
from survjax.models.inference.smoothing import Smooth, smooth_table, smooths_of
from survjax.models.results.model import Model

COLUMNS = ["chi2", "df", "p_value"]


def test_table(tests: Mapping[str, ChiSquareTest]) -> pd.DataFrame:
    """A row for each test."""
    return pd.DataFrame(list(tests.values()), list(tests), COLUMNS)


def read_test(model: Model, test: str | None) -> str:
    """The test that was asked for, or this model's default."""
    model.require_errors("tests")
    estimator = model.estimator
    require_convergence(estimator.status if estimator else Status.CONVERGED)
    holds = bool(estimator and estimator.has_likelihood) and not model.robust
    test = test or ("likelihood-ratio" if holds and not model.fitted.prefers_wald else "wald")
    check_option("test", test, ("likelihood-ratio", "wald"))
    if test != "wald" and not holds:
        raise ValueError("A likelihood-ratio test needs a likelihood, and assumes independent rows. Use test='wald'.")
    return test


def droppable_terms(model: Model) -> dict[str, tuple[Term | None, np.ndarray]]:
    """Each term that no interaction holds, with the places of its coefficients and of any change with time.

    A term that has only a Wald test is None.
    """
    labels, formula = model.labels, model.rows.coding.formula
    found: dict[str, tuple[Term | None, np.ndarray]] = {}
    for term in formula.terms:
        if not any(set(term) < set(other) and part_of(term) == part_of(other) for other in formula.terms):
            columns = model.coding.design.term_columns[label := formula.label(":".join(term))]
            changes = [labels.varying[column] for column in columns if column in labels.varying]
            found[label] = term, np.concatenate([labels.places(list(columns)), *changes])
    return found | {label: (None, places) for label, places in labels.timed.items()}


def test_of_term(model: Model, term: Term | None, places: np.ndarray, test: str | None) -> ChiSquareTest:
    """The test for dropping one of the `droppable_terms`."""
    if read_test(model, test) == "wald" or term is None:
        return model.estimates.wald_test(places)
    return model.fitted.likelihood_ratio([other for other in model.coding.formula.terms if other != term])


def overall_wald_test(model: Model) -> ChiSquareTest:
    """The test that all the terms' coefficients are zero."""
    return model.estimates.wald_test(np.unique(np.concatenate([model.labels.places(), *model.labels.timed.values()])))


def wald_line(model: Model) -> str:
    """The test that a printed fit shows, where the likelihood ratio does not hold."""
    if model.estimator and model.estimator.status == Status.ITERATION_LIMIT:
        return ""
    with silenced():
        test = overall_wald_test(model)
    name = "Robust Wald" if model.robust else "Wald"
    return f"{name} test: {test}" if test.df and not (model.robust and np.isnan(test.chi2)) else ""


def loglik_line(loglik: float, test: str) -> str:
    """The last line of a printed fit."""
    return f"Log-likelihood {loglik:.2f}. {test}" if test else f"Log-likelihood {loglik:.2f}"


def smooths_in(model: Model) -> list[Smooth]:
    """The model's pspline() terms."""
    return smooths_of(model.coding, model.labels.first)


def nonlinearity_tests(model: Model, test: str | None) -> dict[str, ChiSquareTest]:
    """For each spline, the test that a straight line would do."""
    smooths, estimates = [smooth.label for smooth in smooths_in(model)], model.estimates
    is_wald = read_test(model, test or ("wald" if smooths else None)) == "wald"
    fitted = estimates._replace(null_space=estimates.null_space[:, :0])
    tests = {
        label: fitted.test(line.contrasts) if is_wald else model.fitted.likelihood_ratio(line.terms)
        for label, line in linear_hypotheses(model.rows, estimates, model.labels.columns).items()
        if not (is_wald and label in smooths)
    }
    if is_wald and smooths:
        for label, row in smooth_table(smooths_in(model), estimates, model.fitted.penalties).iterrows():
            tests[label] = ChiSquareTest(row["nonlinear_chi2"], row["df"] - 1, row["nonlinear_p"])
    return tests
