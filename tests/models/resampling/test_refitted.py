"""Each family's bootstrap equals fits of the drawn rows."""

import pickle

import pytest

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
