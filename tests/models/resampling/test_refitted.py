"""Each family's bootstrap equals fits of the drawn rows."""

import pickle

import numpy as np
import pytest
from scipy import stats

import survjax as sj
from tests.helpers import close, trial

DATA = trial().assign(cause=lambda d: d["status"] * (1 + d.index % 2))


def competing(model, **options):
    return lambda data: sj.competing_risks("Surv(time, cause) ~ karno", data, 0, model, **options)


FITS = {
    "parametric": lambda data: sj.survreg("Surv(time, status) ~ karno + celltype", data),
    "aft": lambda data: sj.rank_aft("Surv(time, status) ~ karno", data),
    "cox": competing("cox"),
    "piecewise": competing("piecewise", cuts=[60]),
    "shared": competing("shared-baseline"),
    "shared with cuts": competing("shared-baseline", cuts=[60]),
    "fine-gray": competing("fine-gray"),
}


@pytest.mark.parametrize("name", FITS)
def test_replicates_equal_a_loop(name):
    boot = pickle.loads(pickle.dumps(FITS[name](DATA).bootstrap(2, seed=3)))
    refits = [FITS[name](DATA.loc[DATA.index.repeat(boot.weights(k))]) for k in range(2)]
    close(boot.coef, [fit.coef for fit in refits], 0.01 if name == "aft" else 1e-6)  # a rank score can be flat at zero
    assert "karno" in str(boot)
    if name in ("parametric", "fine-gray"):
        options = {"measures": "brier", "cause": 1 if name == "fine-gray" else None}
        own, original = (
            sum(fit.validate(rows, 90, **options).table["estimate"] for fit in refits) for rows in (None, DATA)
        )
        close(boot.validate(90, **options).table["optimism"], (own - original) / 2)


@pytest.mark.parametrize(("name", "columns", "is_stretched"), [("parametric", 4, True), ("cox", 1, False)])
def test_percentiles_are_expanded(name, columns, is_stretched):
    boot = FITS[name](DATA).bootstrap(99, seed=3)
    events = DATA["status"].sum() if name == "parametric" else min((DATA["cause"] == k).sum() for k in (1, 2))
    df = events - columns - 1
    tail = stats.norm.sf(stats.t.ppf(0.9, df) * (np.sqrt(events / df) if is_stretched else 1))
    close(boot.intervals(0.8)[["lower", "upper"]].T, np.quantile(boot.coef, [tail, 1 - tail], 0, method="weibull"))
