"""Every family crossed with every capability. `python -m tests.models.test_capabilities` prints the docs' table."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import survjax as sj
from tests.helpers import ROOT, close, is_refusal
from tests.models.families import DATA, FAMILIES, NEW, PATH, TIMES, cause_of


@cache
def fitted(name):
    return FAMILIES[name]()


@cache
def resampled(name):
    return fitted(name).bootstrap(4)


def curve(fit, *arguments, **options):
    if hasattr(fit, "causes"):
        return fit.predict_incidence(*arguments, **options)[1]
    return fit.predict_survival(*arguments, **options)


class NoBands(Exception):
    pass


def with_bands(found):
    if np.isnan(found.lower).all():
        raise NoBands
    assert (found.lower < found.estimate).all() and (found.estimate < found.upper).all()
    return found.se


def ratio(name):
    fit = fitted(name)
    found = fit.time_ratio("z") if "time_ratio" in fit.summary() else fit.hazard_ratio("z", **cause_of(fit))
    close(np.log(found.estimate), fit.coef["1: z" if cause_of(fit) else "z"])
    return found.estimate


def robust(name):
    plain, corrected = (FAMILIES[name](weights="w", cluster="family", correction=own) for own in (None, "cr1p"))
    sums = plain.influence().groupby(DATA["family"]).sum()
    if name == "Penalised spline":  # its variance allows for the penalty's bias too
        assert (np.diag(sums.T @ sums) < plain.se**2).all() and (plain.se < corrected.se).all()
        return with_bands(curve(corrected, NEW, TIMES))
    close(plain.vcov, sums.T @ sums, 1e-5)
    factor = np.sqrt(30 / (30 - {"tt()": 3}.get(name, 2)))
    close(corrected.se, factor * plain.se)
    close(curve(corrected, NEW, TIMES).se, factor * curve(plain, NEW, TIMES).se, 0.3 if name == "Rank AFT" else 1e-6)
    assert "plain sandwich" in str(plain) and "G / (G - p)" in str(corrected) and "Robust Wald test" in str(plain)
    assert "Likelihood ratio" not in str(plain)
    return plain.se


def saved(name):
    with tempfile.TemporaryDirectory() as folder:
        fitted(name).save(Path(folder) / "model.json")
        pooled = sj.load_model(Path(folder) / "model.json")
        fitted(name).save(Path(folder) / "model.json", exact=True)
        model = sj.load_model(Path(folder) / "model.json")
    own, other = (curve(fit, NEW, TIMES) for fit in (fitted(name), model))
    close([own.estimate, own.upper], [other.estimate, other.upper])
    return pooled.predict_median(NEW, q=0.2, **cause_of(model))["estimate"]


def after(name):
    found = curve(fitted(name), NEW, TIMES, after="since")
    for row, since in enumerate(NEW["since"]):
        alone = curve(fitted(name), NEW[row : row + 1], TIMES, after=since)
        close([found.estimate[row], found.se[row]], [alone.estimate[0], alone.se[0]])
    return found.estimate


def path(name):
    level = curve(fitted(name), PATH | {"x": 0.3}, TIMES, path="day")
    alone = curve(fitted(name), {"x": 0.3, "z": 0.4, "w": 1.0}, TIMES)
    close([level.estimate, level.se], [alone.estimate, alone.se])
    return curve(fitted(name), PATH, TIMES, path="day").estimate


def standardized(name):
    return fitted(name).standardize({"z": [0, 1]}, TIMES, **cause_of(fitted(name))).table


def predicted(method, *arguments, **options):
    return lambda name: getattr(fitted(name), method)(NEW, *arguments, **options, **cause_of(fitted(name)))


CAPABILITIES = {
    "`influence()`": lambda name: fitted(name).influence(),
    "`weights=`, `cluster=`, `correction=`": robust,
    "`residuals()`": lambda name: fitted(name).residuals("deviance"),
    "`concordance`": lambda name: [fitted(name).concordance, fitted(name).concordance_se],
    "`test_terms()`": lambda name: fitted(name).test_terms(),
    "`hazard_ratio()` or `time_ratio()`": ratio,
    "`predict_survival()`": lambda name: fitted(name).predict_survival(NEW, TIMES).estimate,
    "`predict_cumulative_hazard()`": lambda name: predicted("predict_cumulative_hazard", TIMES)(name).estimate,
    "`predict_hazard()`": lambda name: predicted("predict_hazard", TIMES)(name).estimate,
    "`predict_median()`": lambda name: predicted("predict_median", q=[0.1, 0.2])(name)["estimate"],
    "`predict_mean()`": lambda name: predicted("predict_mean", 1)(name)["estimate"],
    "`predict_expected()`": lambda name: fitted(name).predict_expected(DATA[:3], **cause_of(fitted(name))),
    "Intervals of curves": lambda name: with_bands(curve(fitted(name), NEW, TIMES)),
    "Intervals of means": lambda name: with_bands(predicted("predict_mean", 1)(name)),
    "Intervals of the hazard": lambda name: with_bands(predicted("predict_hazard", TIMES)(name)),
    "`after=`": after,
    "`path=`": path,
    "`standardize()`": lambda name: standardized(name)["estimate"],
    "Intervals of standardised curves": lambda name: with_bands(standardized(name)),
    "`report()`": lambda name: fitted(name).report().table.shape,
    "`sj.pool()`": lambda name: sj.pool([fitted(name)] * 2).se,
    "`bootstrap()`": lambda name: [resampled(name).intervals(0.5, own) for own in ("percentile", "basic", "normal")],
    "BCa intervals": lambda name: resampled(name).intervals(0.5, "bca"),
    "`validate()`, with optimism": lambda name: (
        resampled(name).validate(1, measures="brier", **cause_of(fitted(name))).table.drop(columns="measure")
    ),
    "`explained_variation()`, with optimism": lambda name: resampled(name).explained_variation(2),
    "`save()`": saved,
}
NO_CORRECTION = "coxnet() got an unexpected keyword argument 'correction'"
SMOOTH = ("Parametric", "Royston-Parmar", "Piecewise")
# What is lacking and why: the reason, the families, and the capabilities by their first letters.
LACKING = [
    ("The exact likelihood has no weights to differentiate in.", ["Exact ties"], ("`infl", "`weights", "BCa")),
    (
        "The frailty is itself the model of the clusters, and its likelihood has no weights.",
        ["Frailty", "Gaussian frailty"],
        ("`weights",),
    ),
    (
        "Coefficients that enter and leave with a chosen penalty are not smooth in the data, and have no normal "
        "approximation. Use the bootstrap. `weights=` is taken, and `cluster=` keeps folds whole.",
        ["Lasso"],
        ("`infl", "`weights", "`test", "Intervals of c", "Intervals of m", "Intervals of s", "`sj.pool", "BCa"),
    ),
    (
        "One step of a free baseline is no consistent estimate of a hazard.",
        [name for name in FAMILIES if name not in SMOOTH],
        ("Intervals of the h",),
    ),
    (
        "The causes' models need not add up, so there is no probability of being free of failure; and after a "
        "competing failure a covariate has no path. The other predictions take `cause=`.",
        ["Fine-Gray"],
        ("`predict_s", "`after", "`path", "`expl"),
    ),
    ("The `tt=` function is code, and a saved file holds none.", ["tt()"], ("`save",)),
    (
        "Its replicates are fitted in turn and keep no curves. `validate()` on new rows works.",
        ["Gaussian frailty"],
        ("`validate", "`expl"),
    ),
    ("Its limits assume independent rows. Weights that are counts are taken.", ["Firth"], ("`weights",)),
    ("Rubin's tests do not allow for a penalty.", ["Firth", "Penalised spline"], ("`sj.pool",)),
]


def reason(name, capability):
    found = (k for k, (_, names, starts) in enumerate(LACKING, 1) if name in names and capability.startswith(starts))
    return next(found, None)


def docs_table():
    rows = [["", *FAMILIES], ["---"] * (len(FAMILIES) + 1)]
    for own in CAPABILITIES:
        rows.append([own, *(f"({k})" if (k := reason(name, own)) else "yes" for name in FAMILIES)])
    reasons = [f"{k}. {text}" for k, (text, _, _) in enumerate(LACKING, 1)]
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", *reasons])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_every_capability_or_a_reason(name):
    for capability, use in CAPABILITIES.items():
        if reason(name, capability):
            with pytest.raises((ValueError, TypeError, AttributeError, NoBands)) as refusal:
                use(name)
            is_no_argument = (name, str(refusal.value)) == ("Lasso", NO_CORRECTION)
            assert refusal.type is NoBands or is_refusal(refusal.value) or is_no_argument, capability
        else:
            assert np.isfinite(np.asarray(use(name), float)).all(), capability


def test_the_docs_show_this_table():
    assert " ".join(docs_table().split()) in " ".join((ROOT / "docs" / "models.md").read_text("utf-8").split())


if __name__ == "__main__":
    print(docs_table())
