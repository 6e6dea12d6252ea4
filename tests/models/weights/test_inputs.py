"""Rows are matched to their weights or refused, and what weights cannot do is said."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars
import pytest
from matplotlib import pyplot

import survjax as sj
from survjax import core
from survjax.core.weights import logistic
from tests.helpers import close, is_refusal
from tests.models.weights.test_derivatives import numbers, subjects, visits

pytestmark = pytest.mark.quick
DATA, ROWS, FORMULA, LOST = subjects(120), visits(), "Surv(time, event) ~ a", "Surv(start, time, lost) ~ u"


def weights(data=DATA, formula="a ~ x + u", **options):
    return sj.treatment_weights(formula, data, **options)


def cox(data=DATA, **options):
    return sj.coxph(FORMULA, data, **{"weights": weights()} | options)


def robust(fit=None, values="a", **options):
    return (fit or sj.coxph(FORMULA, DATA)).standardize(
        values, 1, **{"treatment": weights(), "censoring": "~ u"} | options
    )


def adjusted(covariates="~ x", formula=FORMULA, **options):
    return sj.kaplan_meier(formula, DATA, **options).logrank(covariates=covariates)


def test_a_table_in_another_order_or_form_gets_its_own_weights():
    expected = numbers(DATA, weights())
    close(numbers(DATA.sample(frac=1, random_state=1), weights()), expected)
    close(numbers(DATA.sort_values("time", ignore_index=True), weights(id="id")), expected)
    close(numbers(DATA.astype({"a": float}), weights()), expected)
    close(numbers(own := polars.DataFrame(DATA.to_dict("list")), weights(own)), expected)
    close(weights(DATA.assign(a=np.where(DATA["a"], "new", "control"))).values, weights().values)


def test_a_row_with_no_weight_is_dropped():
    data = DATA.assign(u=DATA["u"].where(DATA["id"] > 4))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 5 rows") as said:
        found = numbers(data, own := weights(data))
    assert own.values.isna().sum() == 5 and len(said) == 3
    close(found, numbers(data[5:], weights(data[5:])))


def test_and_so_are_its_subjects_later_rows():
    rows = ROWS.assign(u=ROWS["u"].mask((ROWS["start"] == 0.2) & (ROWS["id"] < 9)))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped"):
        found = sj.censoring_weights(LOST, rows, "id") * sj.treatment_weights("dose ~ u", rows, id="id", time="start")
    assert found.values.isna().equals((rows["start"] >= 0.2) & (rows["id"] < 9))


def test_weights_over_time_are_products_of_their_rows():
    found = sj.treatment_weights("dose ~ u", ROWS[::-1], id="id", time="start", stabilize=True)
    own = weights(ROWS, "dose ~ u").values * ROWS.groupby("dose")["id"].transform("size") / len(ROWS)
    close(found.values[ROWS.index], own.groupby(ROWS["id"]).cumprod())


def test_balance_and_the_effective_size():
    found, (control, treated) = weights(estimand="att"), (own for _, own in DATA.groupby("a"))
    odds = found.values[control.index]
    expected = [
        (treated["x"].mean() - np.average(control["x"], weights=own)) / treated["x"].std(ddof=0) for own in (None, odds)
    ]
    close(found.balance().loc["x"], expected)
    close(found.effective_size, [odds.sum() ** 2 / (odds**2).sum(), len(treated)])
    exact = weights(formula="a ~ x + three", estimand="overlap").balance()  # which balances its own columns exactly
    assert len(exact) == 4 and exact["after"].abs().max() < 1e-9 < exact["before"].abs().max()
    assert [len(found.plot(kind=kind).lines) for kind in ("balance", "overlap")] == [3, 2]
    pyplot.close("all")


def test_separation_and_poor_overlap_are_reported_with_their_rows():
    data = DATA.assign(never=(DATA["a"] == 0) & (DATA["id"] < 9), far=DATA["a"] * 2.5 + DATA["u"])
    first = data.index[data["never"]][0]
    with pytest.raises(ValueError, match=rf"'never' decides the treatment in \d rows \({first},"):
        weights(data, "a ~ x + never")
    for estimand in "att", "overlap":
        with pytest.warns(sj.SurvjaxWarning, match="no weight to speak of"):
            found = weights(data, "a ~ x + never", estimand=estimand)
        rest = data[~data["never"]]
        pairs = (data, found), (rest, weights(rest, "a ~ x", estimand=estimand))
        close(*(cox(rows, weights=own, ties="breslow").se for rows, own in pairs), 1e-5)
        assert not cox(data, weights=found).bootstrap(40).n_failed
    with pytest.warns(sj.SurvjaxWarning, match=r"overlap poorly.* rows \("):
        weights(data, "a ~ far")


REFUSALS = {
    "is not as it was": lambda: cox(DATA.sort_values("time", ignore_index=True)),
    "'x' is not as it was": lambda: cox(DATA.assign(x=DATA["x"] * 2)),
    "lacks 'u'": lambda: cox(DATA.drop(columns="u")),
    "from a table without 20 rows": lambda: cox(weights=weights(DATA[:100])),
    "labels repeat": lambda: cox(pd.concat([DATA, DATA])),
    "therefore unknown": lambda: cox(DATA[:100], cluster="group"),
    "cannot leave those out": lambda: cox(DATA.assign(time=DATA["time"].where(DATA["group"] > 0)), cluster="group"),
    "Name the subjects with id=": lambda: sj.coxph(
        "Surv(start, time, event) ~ a", ROWS, weights=weights(ROWS, id="id", formula="a ~ x"), id=False
    ),
    "robust=False": lambda: cox(robust=False),
    "takes no weights": lambda: cox(ties="exact"),
    "are estimated": lambda: sj.person_years(FORMULA, DATA, weights()),
    "no robust variance": lambda: sj.cox_scan(FORMULA, DATA, DATA[["x"]], weights=weights()),
    "no published form": lambda: sj.rank_aft(
        "Surv(time + id / 1000, event) ~ a", DATA, weights=weights()
    ).goodness_of_fit(),
    "give .values": lambda: cox().standardize("a", 1, DATA, weights=weights()),
    "from 2 to 10 values": lambda: weights(formula="x ~ u"),
    "treatment on its left": lambda: weights(formula="~ u"),
    "outcome too": lambda: weights(formula="a ~ ."),
    "Give treated=": lambda: weights(formula="three ~ x", estimand="att"),
    "go with estimand='ate'": lambda: weights(estimand="att", stabilize=True),
    "stabilize must be": lambda: weights(stabilize="x"),
    "share at each end": lambda: weights(truncate=0.99),
    "give time=": lambda: weights(ROWS, "dose ~ x", id="id"),
    "needs id=": lambda: weights(ROWS, time="start"),
    "twice": lambda: weights(ROWS, id="id", time="a"),
    "from a table without 20 rows (100": lambda: weights() * weights(DATA[:100]),
    "'id' is not as it was": lambda: cox(
        DATA.sort_values("time", ignore_index=True), weights=sj.case_cohort_weights(DATA, DATA["event"], DATA["a"])
    ),
    "'a' is not as it was": lambda: cox(DATA[::-1].assign(id=range(120)), weights=weights(formula="a ~ 1", id="id")),
    "no subject whose 'id' is '0'": lambda: cox(DATA.astype({"id": str}), weights=weights(id="id")),
    "must be 0 or 1": lambda: sj.case_cohort_weights(DATA, "cause", "a"),
    "are 'a'. A fit keeps only": lambda: sj.coxph(FORMULA, DATA).validate(None, 1, censoring="~ u"),
    "same id=": lambda: weights() * weights(id="id"),
    "Give both the same.": lambda: weights() * weights(weights="w"),
    "multiply only each other": lambda: DATA["w"] * weights(),
    "split_intervals": lambda: sj.censoring_weights("Surv(time, event == 0) ~ u", DATA, "id"),
    "too long": lambda: sj.censoring_weights(
        LOST, sj.split_intervals(DATA.assign(lost=1 - DATA["event"]), [2], stop="time", status="lost"), "id"
    ),
    "events for censorings": lambda: sj.coxph(LOST, ROWS, weights=sj.censoring_weights(LOST, ROWS, "id")),
    "only the last row": lambda: sj.censoring_weights("Surv(start, time, event == 0) ~ u", ROWS, "id"),
    "give cohort_size=": lambda: sj.case_cohort_weights(DATA, "event", DATA["id"] >= 0),
    "cohort_size is below": lambda: sj.case_cohort_weights(DATA, "event", "a", 50),
    "under two non-cases": lambda: sj.case_cohort_weights(DATA, "event", "event"),
    "needs its weights": lambda: weights() * sj.case_cohort_weights(DATA, "event", "a", 500),
    "needs both": lambda: robust(censoring=None),
    "for the ATE": lambda: robust(treatment=weights(estimand="att")),
    "Standardise over that": lambda: robust(sj.coxph(f"{FORMULA} + three", DATA), "three"),
    "needs a Cox model": lambda: robust(sj.survreg(FORMULA, DATA)),
    "not those that have the same labels": lambda: robust(treatment=weights(DATA.sort_values("x", ignore_index=True))),
    "no estimated weights": lambda: robust(cox()),
    "all the fitted subjects": lambda: robust(among={"a": 1}),
    "takes no model of censoring": lambda: sj.coxph(FORMULA, DATA).validate(DATA, 1, measures="slope", censoring="~ u"),
    "no left side": lambda: sj.competing_risks("Surv(time, cause) ~ a", DATA, model="fine-gray", censoring="u"),
    "randomised one by one": lambda: adjusted(weights="w"),
    "compares two groups": lambda: adjusted(formula="Surv(time, event) ~ three"),
    "tell the arms apart": lambda: adjusted("~ x + a"),
    "part of the outcome": lambda: adjusted("~ time"),
}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    with pytest.raises((ValueError, TypeError)) as error:
        REFUSALS[words]()
    assert words in str(error.value) and is_refusal(error.value)


@pytest.mark.parametrize("arms", [2, 3])
def test_the_score_in_closed_form_is_jaxs(arms):
    rng = np.random.default_rng(0)
    chosen = 1.0 * (rng.integers(arms, size=20) == np.arange(1, arms)[:, None])
    rows, coef = (
        logistic.Choices(rng.normal(size=(3, 20)), chosen, rng.random(20)),
        jnp.array(rng.normal(size=3 * arms - 3)),
    )
    close(logistic.logistic_score(coef, rows), jax.grad(logistic.logistic_loglik)(coef, rows), 1e-4)


def test_the_cores_weights_are_the_tables():
    found = core.treatment_weights(DATA[["x", "u"]].to_numpy(), DATA["a"], stabilize=True)
    close(found.weights, weights(stabilize=True).values, 1e-4)
    close(found.coef, weights().coef, 1e-4)
    drops_out = (ROWS["lost"] == 1) & (ROWS["time"] < 4)
    ends_otherwise = ~ROWS["id"].duplicated(keep="last") & ~drops_out
    risk = core.risk_sets(ROWS["time"] - 0.01 * ends_otherwise, drops_out, ROWS["start"])
    close(
        core.censoring_weights(ROWS[["u"]].to_numpy(), risk, ROWS["id"]).weights,
        sj.censoring_weights(LOST, ROWS, "id").values,
        1e-4,
    )


def test_the_stratified_adjusted_test_is_the_literal_one():
    data = DATA.assign(time=DATA["time"] + DATA["id"] * 1e-4)
    found = sj.kaplan_meier(f"{FORMULA} + strata(group)", data).logrank(covariates="~ x + u")
    score = variance = 0
    for _, own in data.groupby("group"):
        for row in own.query("event == 1").itertuples():
            at_risk = own[own["time"] >= row.time]
            share, dies = at_risk["a"].mean(), at_risk.index == row.Index
            data.loc[at_risk.index, "part"] = data.get("part", 0 * data["x"]).fillna(0)[at_risk.index] + abs(
                at_risk["a"] - share
            ) * (dies - 1 / len(at_risk))
            score, variance = score + row.a - share, variance + share * (1 - share)
    X = data[["x", "u"]]
    within, centred = (
        X - X.groupby([data[name] for name in by]).transform("mean") for by in (["group", "a"], ["group"])
    )
    slopes = [np.linalg.lstsq(within[data["a"] == k], data["part"].fillna(0)[data["a"] == k])[0] for k in (0, 1)]
    score -= centred[data["a"] == 1].sum() @ slopes[1] - centred[data["a"] == 0].sum() @ slopes[0]
    spread = sum(len(own) * own.cov() for _, own in X.groupby(data["group"]))
    variance -= data["a"].var(ddof=0) * (sum(slopes) @ spread @ sum(slopes))
    close(found.z, score / variance**0.5)
    twice = (
        sj.kaplan_meier(FORMULA, *given).logrank(covariates="~ x")
        for given in ((data, np.full(120, 2)), (pd.concat([data] * 2),))
    )
    close(*([own.z, *own.hazard_ratio] for own in twice))


@pytest.mark.parametrize(
    "term", ["offset(u)", "cluster(id)", "jump(u)", "tt(u)", "frailty(id)", "pspline(u)", "strata(a)"]
)
def test_a_special_term_is_refused(term):
    with pytest.raises(ValueError, match=term.partition("(")[0]):
        weights(formula=f"a ~ x + {term}")
    with pytest.raises(ValueError, match=term.partition("(")[0]):
        sj.censoring_weights(f"{LOST} + {term}", ROWS, "id", "logistic")


def test_weights_at_baseline_multiply_those_of_other_rows():
    rows, people = ROWS[ROWS["id"] > 3], subjects().assign(u=lambda own: own["u"] + 1)[::-1]
    first, lost = weights(people, id="id"), sj.censoring_weights(LOST, rows, "id")
    both = first * lost
    close(both.values, lost.values * first.values[rows["id"]].to_numpy())
    close((lost * first).values, both.values)
    # The same from one table, in which those who have no follow-up lack their outcome.
    whole = ROWS.assign(base=people["u"][ROWS["id"]].to_numpy(), lost=ROWS["lost"].where(ROWS["id"] > 3))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped"):
        same = weights(whole, "a ~ x + base", id="id") * sj.censoring_weights(LOST, whole, "id")
        expected = numbers(whole, same, "start, time, event")
    close(numbers(rows, both, "start, time, event"), expected)
    nested = sj.censoring_weights(LOST, rows, "id", weights=first)
    assert not sj.coxph("Surv(start, time, event) ~ a", rows, weights=nested).bootstrap(4).n_failed


def test_a_doubly_robust_estimate_finds_its_treatment_however_it_is_written():
    expected = robust().table[["estimate", "se"]]
    for formula in "factor(a) ~ x + u", "a == 0 ~ x + u":
        close(robust(treatment=weights(formula=formula)).table[["estimate", "se"]], expected)
    data = DATA.rename(columns={"a": "my arm"})
    fit = sj.coxph("Surv(time, event) ~ `my arm`", data.sort_values("x", ignore_index=True), id="id")
    close(
        robust(fit, "my arm", treatment=weights(data, "`my arm` ~ x + u", id="id")).table[["estimate", "se"]], expected
    )


def test_the_close_of_a_study_is_no_dropout():
    """Censoring everyone who is left at time 4 changes nothing before then, though it depends on no covariate."""
    rng, n = np.random.default_rng(0), 400
    high = rng.integers(0, 2, n)
    life, end = np.ceil(rng.exponential(np.where(high, 3, 20), (2, n)))
    data = pd.DataFrame(
        {"id": range(n), "high": high, "stop": np.minimum(life, end).clip(max=4), "dies": life <= end.clip(max=4)}
    )
    data["lost"], data["dropout"] = ~data["dies"], ~data["dies"] & (data["stop"] < 4)
    for model in "cox", "logistic":
        found = [
            sj.censoring_weights(
                f"Surv(start, stop, {name}) ~ high", sj.split_intervals(data, [1, 2, 3], status=name), "id", model
            )
            for name in ("lost", "dropout")
        ]
        close(*(own.values for own in found))
    early = data.query("high == 1").assign(stop=lambda own: own["stop"] - own["dies"] * (own["stop"] < 4))
    close(1 / (1 + np.exp(-found[0].coef.sum())), early["dropout"].sum() / early["stop"].clip(upper=3).sum())
    risk, options = 0.2 + 0.5 * high, {"measures": "observed_expected"}
    modelled, by_strata = (
        sj.validate("Surv(stop, dies) ~ 1", data, risk, 3, censoring=own, **options)
        for own in ("~ high", "~ strata(high)")
    )
    close(modelled.table["estimate"], by_strata.table["estimate"], 0.01)
