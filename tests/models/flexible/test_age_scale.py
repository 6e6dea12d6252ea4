"""Under delayed entry a Royston-Parmar likelihood may have several maxima, or rise towards an edge."""

import numpy as np
import pytest
from scipy.optimize import minimize

import survjax as sj
from tests.helpers import close, table

GBSG = table("gbsg").eval("exit = age + rfstime / 365.25")
FORMULA, EDGE = "Surv(age, exit, status) ~ hormon", "do not identify survival up to the first entry"
ON_AGE = {
    "pbc": "Surv(age, age + time / 365.25, status == 2) ~ sex",
    "veteran": "Surv(age, age + time / 365.25, status) ~ karno",
    "gbsg": "Surv(age, age + rfstime / 365.25, status) ~ nodes",
}


def test_the_higher_of_two_maxima_is_found():
    fit = sj.royston_parmar(ON_AGE["pbc"], table("pbc"), df=2)
    close([fit.loglik, *fit.coef], [-566.855, -0.295], 0, floor=5e-4)


@pytest.mark.filterwarnings(f"ignore:.*({EDGE}|is negative|is infinite)")
@pytest.mark.parametrize("scale", ["hazard", "odds"])
@pytest.mark.parametrize("name", ON_AGE)
def test_a_model_ends_no_lower_than_one_that_it_contains(name, scale):
    logliks = [sj.royston_parmar(ON_AGE[name], table(name), df, scale).loglik for df in (1, 2, 4)]
    assert (np.diff(logliks) > -1e-6).all()


@pytest.fixture(scope="module")
def at_edge():
    with pytest.warns(sj.SurvjaxWarning, match=EDGE):
        return sj.royston_parmar(FORMULA, GBSG, df=4)


def test_at_the_edge_it_is_the_model_whose_cumulative_hazard_is_itself_a_spline(at_edge):
    knots, x, died = np.log(at_edge.knots), GBSG["hormon"].to_numpy(), GBSG["status"].to_numpy() == 1
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])

    def basis(time, power=3):
        u = np.log(np.asarray(time, float))[:, None]
        cubes = np.maximum(u - knots, 0) ** power * (1 if power == 3 else 3)
        return np.hstack([u ** (power - 2), cubes[:, 1:-1] - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]])

    gained, rates = basis(GBSG["exit"]) - basis(GBSG["age"]), basis(GBSG["exit"], 2) / GBSG[["exit"]].to_numpy()

    def loss(theta):
        hazards = np.maximum(rates[died] @ theta[1:], 1e-300)
        return np.exp(theta[0] * x) @ gained @ theta[1:] - np.sum(theta[0] * x[died] + np.log(hazards))

    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 20_000, "maxiter": 20_000, "adaptive": True}
    best = minimize(loss, [0, 8, 1, 1, 1], method="Nelder-Mead", options=options)
    close([at_edge.loglik, *at_edge.coef], [-best.fun, best.x[0]], 0, floor=1e-3)
    close([*at_edge.coef, *at_edge.se], [-0.430, 0.129], 0, floor=5e-4)
    survival = np.exp(-np.diff(basis([50, 55]) @ best.x[1:]))
    close(at_edge.predict_survival({"hormon": 0}, 55, after=50).estimate, survival, 1e-3)


def test_at_the_edge_only_conditional_predictions_are_made(at_edge, tmp_path):
    at_edge.save(tmp_path / "model.json")
    for model in at_edge, sj.load_model(tmp_path / "model.json"):
        for job in lambda new: model.predict_survival(new, 55), model.predict_median:  # noqa: B023
            with pytest.raises(ValueError, match="Give after="):
                job({"hormon": 0})
        close(model.predict_expected(GBSG).sum(), GBSG["status"].sum(), 1e-3)
    with pytest.raises(ValueError, match="Give after="):
        at_edge.standardize("hormon", 55)
    assert EDGE in str(at_edge) and at_edge.spline["se"].isna().all()


def test_at_the_edge_replicates_and_robust_errors_agree_with_the_model_s(at_edge):
    boot = at_edge.bootstrap(200)
    assert boot.n_failed == 0
    close(boot.se, at_edge.se, 0.15)
    with pytest.warns(sj.SurvjaxWarning, match=EDGE):
        robust = sj.royston_parmar(FORMULA, GBSG, df=4, robust=True, id=False)
    own, other = (fit.predict_survival({"hormon": 0}, 55, after=50).se for fit in (at_edge, robust))
    close([*robust.se, own.item()], [*at_edge.se, other.item()], 0.15)
