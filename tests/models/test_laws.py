"""The four laws of weights, subjects and variances, and the jackknife, over every method that has standard errors.

A method joins by an entry in `METHODS`. docs/variances.md gives the reason for each of the `EXCEPTIONS`.
"""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close
from tests.models.families import FAMILIES, NEW, cause_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(so coarse|Censoring depends|fewer than 15 events|are 0 or 1)")
TIMES, CLUSTERS, N = [0.5, 1.0], 4, 120
DESIGNS = list(itertools.product([False, True], repeat=3))  # tied times, delayed entry, strata


def draw(seed):
    """A row a subject, the start of the response, and any strata."""
    (is_tied, enters, has_strata), rng = DESIGNS[seed % 8], np.random.default_rng(seed)
    x, z = rng.normal(size=N), 1.0 * rng.integers(0, 2, N)
    life, end = rng.exponential(2, N) * np.exp(-0.4 * x + 0.3 * z), rng.uniform(0.5, 6, N)
    time = np.ceil(np.minimum(life, end) * 8) / 8 if is_tied else np.minimum(life, end)
    rows = pd.DataFrame({"id": range(N), "x": x, "z": z, "time": time, "event": 1 * (life < end)})
    rows["entry"] = np.floor(time * rng.random(N) * 4) / 8 * (rng.random(N) < 0.4) * enters
    rows["cause"] = rows["event"] * rng.integers(1, 3, N)
    rows = rows.assign(s=rng.integers(0, 2, N), group=np.arange(N) % CLUSTERS)
    return (
        rows.assign(w=rng.uniform(0.5, 2, N), count=rng.integers(1, 4, N)),
        "entry, " * enters,
        " + strata(s)" * has_strata,
    )


def curves(*found):
    return [(own.estimate, own.se) for own in found]


def tables(*found):
    """Ratios on the log scale, which is that of their errors."""
    pairs = []
    for own in found:
        is_ratio = own.index.get_level_values(0) == "ratio"
        pairs.append((np.where(is_ratio, np.log(own["estimate"].where(is_ratio, 1)), own["estimate"]), own["se"]))
    return pairs


def model(name, has_strata=True, baseline=None, **fixed):
    def numbers(rows, start, strata, **options):
        fit = FAMILIES[name](rows, "x + z" + strata * has_strata, start, **fixed | options)
        cause, how = cause_of(fit), {"baseline": baseline} if baseline else {}
        found = [(fit.coef, fit.se), *curves(fit.predict_cumulative_hazard(NEW, TIMES, **cause, **how))]
        found += curves(fit.predict_incidence(NEW, TIMES)[1] if cause else fit.predict_survival(NEW, TIMES, **how))
        average = fit.standardize("z", TIMES, **cause)
        area = fit.standardize("z", 1, quantity="restricted_mean", **cause)
        return found + tables(fit.predict_mean(NEW, 1, **cause, **how), average.table, average.compare(), area.table)

    numbers.fit = lambda rows, start, **options: FAMILIES[name](rows, "x + z", start, **fixed | options)
    return numbers


def multistate(rows, start, strata, **options):
    fit = sj.multistate(f"Surv({start}time, cause) ~ x + z{strata}", rows, ties="breslow", **options)
    found = [(fit.coef, fit.se), *curves(*fit.predict_states(NEW, TIMES).values())]
    return found + tables(fit.time_in_states(NEW, 1), fit.standardize("z", TIMES, state=1).table)


def kaplan_meier(rows, start, strata, **options):
    km = sj.kaplan_meier(f"Surv({start}time, event) ~ z", rows, **options)
    found = curves(km.predict_survival(TIMES), km.predict_cumulative_hazard(TIMES))
    return found + tables(km.restricted_mean(1), km.compare_restricted_means(1), km.compare_survival(TIMES))


def aalen_johansen(rows, start, strata, **options):
    fit = sj.aalen_johansen(f"Surv({start}time, cause) ~ z", rows, **options)
    found = curves(*fit.predict_incidence(TIMES).values(), *fit.predict_states(TIMES).values())
    return found + tables(fit.compare_incidence(TIMES, 1), fit.time_in_states(1))


def recurrent(rows, start, strata, id="id", **options):
    return curves(sj.mean_cumulative_function("Surv(entry, time, event) ~ z", rows, id, TIMES, **options))


def concordance(rows, start, strata, **options):
    fit = sj.coxph(f"Surv({start}time, event) ~ x{strata}", rows, **options)
    return [(fit.concordance, fit.concordance_se)]


def validation(rows, start, strata, id=None, **options):
    measures = ["concordance", "uno_concordance", "observed_expected"]
    found = sj.validate("Surv(time, event) ~ 1", rows, 1 / (1 + np.exp(-rows["x"])), 1.0, measures=measures, **options)
    return tables(found.table, found.net_benefit(0.4))


METHODS = {
    "Cox, Efron": model("Cox"),
    "Cox, Breslow": model("Cox", ties="breslow"),
    "Cox, Kalbfleisch-Prentice": model("Cox", ties="breslow", baseline="kalbfleisch-prentice"),
    "tt(), Efron": model("tt()"),
    "tt(), Breslow": model("tt()", ties="breslow"),
    "Parametric": model("Parametric"),
    "Royston-Parmar": model("Royston-Parmar", False, df=2),
    "Rank AFT": model("Rank AFT", False, unit=0),
    "Cause-specific, Efron": model("Cause-specific"),
    "Cause-specific, Breslow": model("Cause-specific", ties="breslow"),
    "Cause-specific, exponential, Efron": model("Cause-specific", step="exponential"),
    "Piecewise": model("Piecewise", False),
    "Shared baseline": model("Shared baseline", ties="breslow"),
    "Fine-Gray": model("Fine-Gray"),
    "Multi-state": multistate,
    "Kaplan-Meier": kaplan_meier,
    "Aalen-Johansen": aalen_johansen,
    "Recurrent events": recurrent,
    "Concordance": concordance,
    "Validation": validation,
    "Gamma": model("Parametric", False, dist="gamma", covariates={"shape": "~ z"}),
}
# Patterns of "law: method".
EXCEPTIONS = {
    r"counts: .*Efron": "a row's copies are tied deaths under Efron's rule, and its weight is not",
    r"subjects: (Fine-Gray|Validation)": "they take one row a subject",
    r"derivative: Rank AFT": "its estimate moves in steps",
    r"(counts|jackknife): Cox, Kalbfleisch-Prentice": "unless it is robust, its bands are R's approximation",
    r"jackknife: (Concordance|Validation)": "they take the risks as given, so nothing is refitted",
}
# An estimate on a kink of the score has a slope that rounding moves. The published variances under weights for
# censoring take only their large-sample influence, or none.
TOLERANCES = {r".*: Rank AFT": 0.05, r"derivative: (Fine-Gray|Validation)": 0.05}


def cases(law, count=2):
    """Each method with designs that are each other's opposites, so that it meets every feature."""
    names = [name for name in METHODS if not any(re.fullmatch(rule, f"{law}: {name}") for rule in EXCEPTIONS)]
    pairs = [(name, seed) for k, name in enumerate(names) for seed in (8 * k + k % 8, 8 * k + 7 - k % 8)[:count]]
    return pytest.mark.parametrize("name, seed", pairs)


def tolerance(law, name, usual):
    return next((own for rule, own in TOLERANCES.items() if re.fullmatch(rule, f"{law}: {name}")), usual)


def numbers(name, rows, start, strata, **options):
    """Estimates and their errors, (2, all)."""
    if name == "Rank AFT":  # it takes whole histories, and no clusters of them
        start = start if rows["id"].duplicated().any() else ""
        options = options | {"cluster": None} if start else options
    pairs = METHODS[name](rows, start, strata, **{"id": "id"} | options)
    found = np.array([np.concatenate([np.ravel(part) for part in side]) for side in zip(*pairs)])
    assert np.isfinite(found).all() and found[1].any()
    return found


def repeated(rows):
    return rows.loc[rows.index.repeat(rows["count"])].reset_index(drop=True).assign(id=lambda own: own.index)


def split(rows, seed):
    cut = np.floor((rows["entry"] + (rows["time"] - rows["entry"]) * np.random.default_rng(seed).random(N)) * 8) / 8
    first = rows.assign(time=cut, event=0, cause=0)[cut > rows["entry"]]
    pieces = pd.concat([first, rows.assign(entry=np.maximum(cut, rows["entry"]))])
    return pieces.sample(frac=1, random_state=seed).reset_index(drop=True)


@cases("counts")
def test_whole_weights_give_what_the_repeated_rows_give(name, seed):
    rows, *form = draw(seed)
    options = {"cluster": "group"} if seed % 2 and name != "Rank AFT" else {}
    found, expected = (
        numbers(name, rows, *form, weights="count", **options),
        numbers(name, repeated(rows), *form, **options),
    )
    close(found, expected, tolerance("counts", name, 1e-6), 1e-8)


@pytest.mark.parametrize("method", ["resample", "multiplier"])
@pytest.mark.parametrize(
    "name", ["Cox, Breslow", "Parametric", "Royston-Parmar", "Piecewise", "Shared baseline", "Fine-Gray"]
)
def test_and_the_same_bootstrap(name, method):
    rows, start, _ = draw(7)
    fits = METHODS[name].fit(rows, start, weights="count", id="id"), METHODS[name].fit(repeated(rows), start, id="id")
    close(*(fit.bootstrap(8, method=method).intervals(0.5, "bca") for fit in fits), 1e-5)


def test_and_the_same_knots_and_scales():
    rows, formula = draw(0)[0], "Surv(time, event) ~ ns(x, df=3) + scale(z) + poly(w, 2) + rcs(id, 3)"
    fit, whole = (
        sj.survreg(formula, rows, weights="count"),
        sj.survreg(formula, repeated(rows).assign(id=rows["id"].repeat(rows["count"]).to_numpy())),
    )
    close([fit.coef, fit.se], [whole.coef, whole.se])


@cases("scale")
def test_the_scale_of_sampling_weights_changes_nothing(name, seed):
    rows, *form = draw(seed)
    options = {"cluster": "group"} if seed % 2 else {}
    found, expected = (numbers(name, rows, *form, weights=rows["w"] * scale, **options) for scale in (0.013, 1))
    close(found, expected, tolerance("scale", name, 1e-6), 1e-8)


@cases("subjects")
def test_splitting_a_row_changes_nothing(name, seed):
    rows, _, strata = draw(seed)
    options = [{"weights": "w"}, {"weights": "count"}, {"weights": "w", "cluster": "group"}][seed % 3]
    if name == "Rank AFT":
        rows, options = rows.assign(entry=0.0), {"weights": options["weights"]}
    found, expected = (numbers(name, own, "entry, ", strata, **options) for own in (split(rows, seed), rows))
    close(found, expected, tolerance("subjects", name, 1e-6), 1e-8)


@cases("derivative")
def test_a_robust_error_is_that_of_the_derivative_in_the_weights(name, seed):
    rows, *form = draw(seed)

    def moved(group, step):
        weights = rows["w"] * (1 + step * (rows["group"] == group))
        return numbers(name, rows, *form, weights=weights, cluster="group", correction="none")

    slopes = [(moved(group, 1e-4)[0] - moved(group, -1e-4)[0]) / 2e-4 for group in range(CLUSTERS - 1)]
    expected = np.linalg.norm([*slopes, np.sum(slopes, axis=0)], axis=0)  # by the law of scale they sum to zero
    close(moved(0, 0)[1], expected, tolerance("derivative", name, 1e-4), 1e-7)


@cases("jackknife", 1)
def test_few_clusters_get_the_jackknife(name, seed):
    """Coefficients, and curves with no model, are refitted. A model's curves are linear in the refits."""
    rows, *form = draw(seed)
    rows["group"] = np.arange(N) % 8
    options = {"weights": "w", "cluster": "group"} | ({"knots": 0.7, "df": None} if name == "Royston-Parmar" else {})
    estimate, se = numbers(name, rows, *form, **options)
    if name == "Royston-Parmar":  # its outer knots must stay
        without = [rows.assign(w=rows["w"] * np.where(rows["group"] == group, 1e-9, 1)) for group in range(8)]
    else:
        without = [rows[rows["group"] != group] for group in range(8)]
    refits = np.array([numbers(name, own, *form, **options, correction="none")[0] for own in without])
    expected = np.sqrt(7 / 8 * np.sum((refits - estimate) ** 2, axis=0))
    exact = slice(2) if hasattr(METHODS[name], "fit") or name == "Multi-state" else slice(None)
    is_near = np.isclose(se[exact], expected[exact], tolerance("jackknife", name, 1e-5), 1e-8)
    assert np.sum(~is_near) <= {"Kaplan-Meier": 3, "Aalen-Johansen": 2}.get(name, 0)  # ratios take the delta method
    if name != "Rank AFT":  # whose curves keep the sandwich
        close(se, expected, 0.2, 1e-8)


def estimated(name, rows, start, strata, given="w", of=None, **options):
    """`numbers` under treatment weights, whose model has some rows that the fit lacks."""
    weights = sj.treatment_weights("z ~ x + s", rows if of is None else of, weights=given, id="id")
    return numbers(
        name, rows.assign(time=rows["time"].where(rows["key"] % 13 > 0)), start, strata, weights=weights, **options
    )


def keyed(seed):
    rows, *form = draw(seed)
    return rows.assign(key=rows["id"]), *form


drops_rows = pytest.mark.filterwarnings("ignore:Dropped")


@drops_rows
@cases("derivative", 1)
def test_under_estimated_weights_it_is_that_of_the_whole_analysis(name, seed):
    rows, *form = keyed(seed)

    def moved(group, step):
        given = rows["w"] * (1 + step * (rows["group"] == group))
        return estimated(name, rows, *form, given, cluster="group", correction="none")

    slopes = [(moved(group, 1e-4)[0] - moved(group, -1e-4)[0]) / 2e-4 for group in range(CLUSTERS - 1)]
    expected = np.linalg.norm([*slopes, np.sum(slopes, axis=0)], axis=0)
    close(moved(0, 0)[1], expected, tolerance("derivative", name, 1e-4), 1e-7)


@drops_rows
@cases("counts", 1)
def test_estimated_weights_keep_the_laws_of_counts_and_of_subjects(name, seed):
    rows, start, strata = keyed(seed)
    rows, given = (rows.assign(entry=0.0), None) if name == "Rank AFT" else (rows, "count")  # which refuses counts
    found = estimated(name, rows, start, strata, given)
    if given:
        close(found, estimated(name, repeated(rows), start, strata, None), tolerance("counts", name, 1e-6), 1e-8)
    if name not in ("Fine-Gray", "Validation"):
        pieces = estimated(name, split(rows, seed), "entry, ", strata, given, rows)
        close(found, pieces, tolerance("subjects", name, 1e-6), 1e-8)


@drops_rows
@pytest.mark.parametrize("name", ["Cox, Efron", "Parametric", "Cause-specific, Breslow", "Fine-Gray", "Kaplan-Meier"])
def test_the_jackknife_fits_the_weights_again(name):
    rows, *form = keyed(5)
    rows["group"] = np.arange(N) % 8
    estimate, se = estimated(name, rows, *form, cluster="group")
    without = (rows[rows["group"] != group] for group in range(8))
    refits = np.array([estimated(name, own, *form, cluster="group", correction="none")[0] for own in without])
    expected, exact = np.sqrt(7 / 8 * np.sum((refits - estimate) ** 2, axis=0)), 8 if name == "Kaplan-Meier" else 2
    close(se[:exact], expected[:exact], 1e-5)
    close(se, expected, 0.2, 1e-8)
