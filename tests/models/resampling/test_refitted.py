"""Each family's bootstrap equals fits of the drawn rows, and its intervals are the published ones."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats

import survjax as sj
from tests.helpers import close
from tests.models.families import DATA, FAMILIES, cause_of, family

FITS = FAMILIES | {
    "Cause-specific": partial(FAMILIES["Cause-specific"], terms="x + z + strata(s)"),
    "Shared rates": partial(FAMILIES["Shared baseline"], cuts=[0.6]),
    "Parametric": partial(FAMILIES["Parametric"], terms="x + z + strata(s)"),
    "tt()": partial(FAMILIES["tt()"], ties="breslow", terms="x + z + strata(s)"),
    "Lasso": partial(FAMILIES["Lasso"], penalties=[0.2, 0.1, 0.05, 0.02], folds="fold", rule="one-se"),
    # Replicates keep the fit's knots and penalty.
    "Penalised spline": family(sj.coxph, " + pspline(w, theta=0.9, Boundary.knots=c(0.5, 2))"),
    "Royston-Parmar": partial(FAMILIES["Royston-Parmar"], df=1, scale="odds", varying="z"),
}


def drawn(data, counts):
    """A group's copies are groups of their own."""
    rows = data.loc[data.index.repeat(counts.astype(int))]
    return rows.assign(family=rows["family"] + 30 * rows.groupby(level=0).cumcount())


@pytest.mark.parametrize("name", FITS)
def test_replicates_and_their_optimism_equal_a_loop(name):
    data = DATA.assign(fold=DATA.index % 3)
    fit = FITS[name](data)
    boot, tolerance = fit.bootstrap(2, seed=3), 0.03 if name == "Rank AFT" else 1e-5  # a rank score can be flat at zero
    refits = [FITS[name](drawn(data, boot.weights(k))) for k in range(2)]
    close(pickle.loads(pickle.dumps(boot)).coef, [own.coef for own in refits], tolerance)
    assert "percentile" in str(boot)
    if name == "Gaussian frailty":  # whose replicates have no curves
        return
    options = {"measures": "brier"} | ({"cause": 2} if cause_of(fit) else {})
    own, original = (sum(own.validate(rows, 1, **options).table["estimate"] for own in refits) for rows in (None, data))
    close(boot.validate(1, **options).table["optimism"], (own - original) / 2, 3 * tolerance)
    if name != "Fine-Gray":
        own, original = (sum(own.explained_variation(2, data=rows).Dx for own in refits) for rows in (None, data))
        close(boot.explained_variation(2)["optimism"]["Dx"], (own - original) / 2, 3 * tolerance)


def test_the_lasso_chooses_its_penalty_again_unless_one_was_picked():
    data = DATA.assign(fold=DATA.index % 3)
    path = FITS["Lasso"](data, rule="best")
    boot, fixed = path.bootstrap(6), path.at(0.05).bootstrap(6)
    refits = [FITS["Lasso"](drawn(data, boot.weights(k)), rule="best") for k in range(6)]
    assert len({own.penalty for own in refits}) > 1
    close(boot.coef, [own.coef for own in refits], 1e-5)
    close(fixed.coef, [own.at(0.05).coef for own in refits], 1e-5)


def test_matched_sets_are_drawn_whole():
    data, formula = DATA.assign(time=1, event=DATA["time"] < 0.7), "Surv(time, event) ~ x + strata(family)"
    boot = sj.coxph(formula, data, "exact").bootstrap(2)
    close(boot.coef, [sj.coxph(formula, drawn(data, boot.weights(k)), "exact").coef for k in range(2)])


def test_intervals_are_the_published_ones():
    fit = FAMILIES["Cox"](cluster="family")
    boot, estimate, z = fit.bootstrap(199), fit.coef.to_numpy(), stats.norm.ppf([[0.1], [0.9]])
    draws, influence = boot.coef.to_numpy(), fit.influence().groupby(DATA["family"]).sum().to_numpy()
    bias, a = stats.norm.ppf((draws < estimate).mean(0)), (influence**3).sum(0) / 6 / (influence**2).sum(0) ** 1.5
    tails = stats.norm.cdf(bias + (bias + z) / (1 - a * (bias + z)))
    expected = {
        "percentile": np.quantile(draws, [0.1, 0.9], axis=0),
        "basic": 2 * estimate - np.quantile(draws, [0.9, 0.1], axis=0),
        "normal": 2 * estimate - draws.mean(0) + z * draws.std(0, ddof=1),
        "bca": np.transpose([np.quantile(own, shares) for own, shares in zip(draws.T, tails.T)]),
    }
    for method, limits in expected.items():
        table = boot.intervals(0.8, method=method)
        close(table[["lower", "upper"]].T, limits)
        assert table.columns.name == f"80% {method}"


@pytest.mark.parametrize("method", ["resample", "multiplier"])
def test_the_same_replicates_give_the_same_intervals(method):
    fits = FAMILIES["Cox"](), sj.competing_risks("Surv(time, event) ~ x + z", DATA)
    close(*(fit.bootstrap(50, method=method).intervals() for fit in fits))


@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_a_rare_cause_leaves_the_percentiles_alone():
    data = DATA.assign(cause=DATA["event"] * (1 + (DATA.index < 9)))
    boot = FAMILIES["Cause-specific"](data, "x + z + s + w + entry").bootstrap(100)
    for level in (0.8, 0.95):
        close(boot.intervals(level)["upper"], boot.coef.quantile((1 + level) / 2))
