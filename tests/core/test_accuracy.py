import numpy as np
import pytest

from survjax import core
from survjax.core.numerics.interpolation import nodes_needed
from tests import literal
from tests.helpers import close, simulated

DATA = simulated(70, digits=1)
TIME, EVENT, ETA = DATA["time"].to_numpy(), DATA["event"].to_numpy(), DATA["x0"].to_numpy()


def fitted_curve(eta, risk, strata, baseline):
    times = np.unique(TIME)
    stratum = None if strata is None else strata[:, None]
    hazard = core.step_at(
        core.cox_baseline(eta, risk, method=baseline).cumulative_hazard, risk, times[None, :], stratum
    )
    survival = np.exp(-np.exp(eta)[:, None] * np.asarray(hazard))
    return survival, lambda t: survival[:, np.searchsorted(times, t)]


@pytest.mark.parametrize("strata", [None, np.arange(70) % 3], ids=["plain", "strata"])
@pytest.mark.parametrize("baseline, grid", [("kalbfleisch-prentice", "deaths"), ("efron", "all")])
def test_measures_equal_the_papers_sums(strata, baseline, grid):
    risk = core.risk_sets(TIME, EVENT, strata=strata)
    survival, curve = fitted_curve(ETA, risk, strata, baseline)
    expected = literal.explained_variation(curve, TIME, EVENT, grid)
    close(core.explained_variation(ETA, risk, baseline=baseline, grid=grid)[:6], expected, 1e-9)
    close(core.curve_variation(survival, np.unique(TIME), core.risk_sets(TIME, EVENT), grid=grid)[:6], expected, 1e-10)


def test_curves_on_a_coarse_grid_are_read_as_steps():
    times = np.array([0.35, 0.9, 2.0])
    survival = np.exp(-np.outer(np.exp(ETA), np.append(0, times)))
    expected = literal.explained_variation(lambda t: survival[:, np.searchsorted(times, t, "right")], TIME, EVENT)
    close(core.curve_variation(survival[:, 1:], times, core.risk_sets(TIME, EVENT))[:6], expected, 1e-10)


def test_nothing_is_explained_without_covariates():
    close(core.explained_variation(0 * ETA, core.risk_sets(TIME, EVENT))[2:6], np.zeros(4), floor=1e-12)


def test_weights_count_as_repeated_rows():
    counts = np.arange(70) % 3
    repeated = core.explained_variation(ETA.repeat(counts), core.risk_sets(TIME.repeat(counts), EVENT.repeat(counts)))
    close(core.explained_variation(ETA, core.risk_sets(TIME, EVENT), counts)[:6], repeated[:6], 1e-9)


@pytest.mark.parametrize("span, nodes", [(4, 16), (16, 32), (40, nodes_needed(40))])
def test_the_error_bound_holds(span, nodes):
    eta, risk = ETA / np.ptp(ETA) * span, core.risk_sets(TIME, EVENT)
    found = core.explained_variation(eta, risk, baseline="breslow", nodes=nodes)
    exact = literal.explained_variation(fitted_curve(eta, risk, None, "breslow")[1], TIME, EVENT)[1]
    assert abs(found.Dx - exact) <= found.error_bound + 1e-14
    assert found.error_bound < (1e-9 if span == 40 else 0.2)


@pytest.mark.parametrize(
    "R, V, Vw", [(2, 0.0494, 0.0441), (4, 0.1624, 0.1409), (16, 0.3879, 0.3321), (64, 0.5368, 0.4638)]
)
def test_population_values(R, V, Vw):
    nodes, weights = np.polynomial.legendre.leggauss(64)
    found = core.population_variation(-np.log(R) * (nodes + 1) / 2 * 3**0.5, weights)
    close([found.D, found.V, found.Vw], [1 / 3, V, Vw], floor=6e-5)
