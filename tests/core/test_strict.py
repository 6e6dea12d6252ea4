"""The core is strict. Every call of the contract is tried with wrong shapes, NaN and bad codes, and differentiated."""

import inspect
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from tests.core.contract import ROUGH, SMOOTH, rows
from tests.core.test_contract import THETA, each
from tests.helpers import close

# These pass any arrays on to the caller's function. Risk sets are judged through the functions that take them.
NAMES = sorted(
    {*SMOOTH, *ROUGH}
    - {"bootstrap", "batch_map", "influence", "infinitesimal_jackknife", "maximize_likelihood", "risk_sets"}
)
FEW = ("cox_loglik", "kaplan_meier", "logrank", "parametric_loglik")  # the others are among the slow tests
ROWS, N = rows(), 30
OPTIONAL = {"offset": np.cos(np.arange(N)) / 9, "cluster": np.arange(N) // 2, "strata": np.arange(N) % 2}
OPTIONAL |= {"folds": np.arange(N) % 3, "n_folds": 3, "n_strata": 2}
CODES = ("cause", "cluster", "folds", "groups", "period", "strata")
FLAGS = (*CODES, "subject", "event", "competing", "is_cause")
ANY_SHAPE = {("step_at", "times"), ("step_at", "values"), ("censor", "times"), ("hazard_loglik", "X")}
ANY_SHAPE |= {("safe_divide", "numerator"), ("safe_divide", "denominator")}
NO_DERIVATIVES = [
    "aft_fit",
    "aft_test",
    "cox_bootstrap",
    "cox_path",
    "cox_path_cv",
    "cox_scan",
    "cut_trial",
    "max_combo",
]
NONE_AT_ZERO = ("aft_data", "hazard_loglik", "sharded", "spline_knots", "proportional_hazards_test", "adjusted_logrank")
NONE_AT_ZERO += tuple(name for name in NAMES if name.endswith(("_predict", "_standardize")))


class Reached(Exception):
    pass


def is_array(value):
    return isinstance(value, np.ndarray | jax.Array) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


@cache
def arguments(name):
    """Those of the contract's call, and the optional ones that many functions share. Every array holds floats."""
    signature = inspect.signature(getattr(core, name))
    with mock.patch.object(core, name, side_effect=Reached) as function, pytest.raises(Reached):
        (SMOOTH | ROUGH)[name](jnp.asarray(THETA), ROWS)
    given = {key: value for key, value in OPTIONAL.items() if key in signature.parameters}
    given |= {"strata": np.zeros(N)} if name.startswith("sharded") else {}  # their rows must stay in order
    given |= signature.bind(*function.call_args.args, **function.call_args.kwargs).arguments
    return {key: np.asarray(value, float) if is_array(value) else value for key, value in given.items()}


def arrays(name):
    return {key: value for key, value in arguments(name).items() if is_array(value) and value.size}


def result(name, **changes):
    return getattr(core, name)(**arguments(name) | changes)


def numbers(found):
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(found)]
    return jnp.concatenate([leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)])


def is_flagged(found):
    return bool(np.isnan(numbers(found)).any() or np.any(getattr(found, "status", 0) != 0))


def changed(values, value, row=3):
    values = np.array(values, float)
    values[(min(row, len(values) - 1),) + (0,) * (values.ndim - 1) if values.ndim else ()] = value
    return values


def spoilt_inputs(name, row):
    """Each input with one NaN in it."""
    given = arguments(name)
    yield from ((key, changed(value, np.nan, row)) for key, value in arrays(name).items())
    yield from ((key, np.nan) for key, value in given.items() if isinstance(value, float))
    if "risk" in given and name != "step_at":
        event = np.asarray(given["risk"].event)[np.argsort(given["risk"].order)]
        yield "risk", core.risk_sets(changed(ROWS.time, np.nan, row), event)
        yield "risk", core.risk_sets(ROWS.time, changed(event, np.nan, row))
    for part in ("X", "width", "weights") if "data" in given else ():
        yield "data", given["data"]._replace(**{part: changed(getattr(given["data"], part), np.nan, row)})


@each(NAMES, quick=FEW)
def test_a_wrong_shape_raises(name):
    given = arrays(name)
    has_rows = sum(value.shape[:1] == (N,) for value in given.values()) + len({"risk", "data"} & set(arguments(name)))
    for key, value in given.items():
        wrong = [] if (name, key) in ANY_SHAPE else [value[..., None], np.stack([value, value])[..., None]]
        for shaped in wrong + ([value[:-1]] if value.shape[:1] == (N,) and has_rows > 1 else []):
            try:
                found = result(name, **{key: shaped})
            except ValueError as error:
                assert "shape" in str(error), key
            else:  # one column is a documented form of some
                assert shaped.size == value.size, key
                close(numbers(found), numbers(result(name)))


@each(NAMES, quick=FEW)
def test_nan_and_bad_codes_show_unless_their_row_is_absent(name):
    assert not is_flagged(result(name))
    given, weights = arrays(name), arguments(name).get("weights")
    bad = [(key, changed(given[key], code)) for key in CODES if key in given for code in (-1, 99)]
    negative = [("weights", changed(weights, -0.1))] if weights is not None and "risk" in arguments(name) else []
    for key, value in [*spoilt_inputs(name, 3), *bad, *negative]:
        is_read_in_part = (name, key) == ("step_at", "values")
        assert is_flagged(result(name, **{key: np.nan * value if is_read_in_part else value})), key
    if weights is not None:
        weights = changed(weights, 0)
        expected = result(name, weights=weights)
        for key, value in [*spoilt_inputs(name, 3), *bad]:
            if key == "risk":
                assert not is_flagged(without_times(result(name, risk=value, weights=weights)))
            elif key != "weights" and np.shape(value)[:1] == (N,):
                close(numbers(result(name, **{key: value, "weights": weights})), numbers(expected))


def without_times(found):
    """An absent row's own time is passed on as it is."""
    if hasattr(found, "curve") and hasattr(found.curve, "time"):
        return found._replace(curve=without_times(found.curve))
    return found._replace(time=0.0) if hasattr(found, "time") else found


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_gradient_equals_differences_unless_the_manual_says_that_there_is_none(name):
    given = {key: value for key, value in arrays(name).items() if key not in FLAGS}
    if "data" in arguments(name):
        given |= {part: np.asarray(getattr(arguments(name)["data"], part)) for part in ("X", "width")}
    absent = [3, 7, 12] if "weights" in given else []
    given |= {"weights": given["weights"] * ~np.isin(np.arange(N), absent)} if absent else {}

    def total(point):
        if "data" in arguments(name):
            point = dict(point)
            point["data"] = arguments(name)["data"]._replace(X=point.pop("X"), width=point.pop("width"))
        values = numbers(result(name, **point))
        return jnp.where(jnp.isfinite(values), values, 0) @ jnp.cos(jnp.arange(len(values)))

    if not given:
        return pytest.skip("it takes no numbers")
    if name in NO_DERIVATIVES:
        with pytest.raises(TypeError, match="has no derivatives"):
            jax.grad(total)(given)
        return None
    gradient = jax.grad(total)(given)
    assert total(given) != 0  # as it would be if the result were all NaN
    for key, value in given.items():
        mixed = np.sin(1 + np.arange(value.size)).reshape(value.shape) * (value != 0 if key == "weights" else 1)
        for direction in [mixed, *(np.eye(N)[absent] if key == "weights" else [])]:
            slope = np.sum(np.where(direction != 0, gradient[key], 0) * direction)
            near, far = (float(total(given | {key: value + h * direction}) - total(given)) / h for h in (1e-6, 1e-5))
            is_smooth = abs(near - far) < 1e-2 * (1 + abs(near))
            if np.isnan(slope):  # only in a weight of zero
                assert direction is not mixed and (not is_smooth or name.startswith(NONE_AT_ZERO)), key
            # Where tied times part, a result jumps. No gradient can show that, but one in a weight of zero must.
            elif is_smooth or direction is not mixed:
                assert slope == pytest.approx(near, rel=2e-3, abs=2e-3), key
    return None


RISK = (np.arange(1.0, 7), [1, 1, 1, 1, 0, 1])
X, LEFT_OUT = np.array([[1.0], [0], [1], [0], [1], [0]]), np.array([1.0, 0, 1, 1, 1, 1])
OF_WEIGHTS = {
    "cox_fit": lambda w, r: core.cox_fit(X, r, w, "breslow").coef[0],
    "cox_loglik": lambda w, r: core.cox_loglik(X[:, 0], r, w),
    "logrank": lambda w, r: core.logrank(np.hstack([X, 1 - X]), r, w).chi2,
    "parametric_loglik": lambda w, r: core.parametric_loglik(X[:, 0], 0.0, *RISK, w),
    "piecewise_fit": lambda w, r: core.piecewise_fit(X, *RISK, 1, w).coef[0, 0],
}


@each(OF_WEIGHTS, quick=("cox_fit",))
def test_the_derivative_in_a_weight_of_zero_is_the_one_sided_one(name):
    function, risk, unit = OF_WEIGHTS[name], core.risk_sets(*RISK), np.eye(6)[1]
    slope = jax.grad(function)(LEFT_OUT, risk)[1]
    close(slope, (function(LEFT_OUT + 1e-7 * unit, risk) - function(LEFT_OUT, risk)) / 1e-7, 1e-4)
    close(jax.jvp(lambda w: function(w, risk), (LEFT_OUT,), (unit,))[1], slope)
    assert name != "cox_fit" or slope == pytest.approx(-0.954, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_derivative_in_the_weights_has_derivatives_in_other_numbers(outer, inner):
    risk = core.risk_sets(*RISK)

    def slopes(theta, weights):
        """One parameter enters the fit, and one comes after it."""
        return inner(lambda w: jnp.exp(theta[1] * core.cox_fit(X, risk, w, ridge=theta[0]).coef[0]))(weights)

    theta, function, derivative = np.array([0.5, 0.7]), jax.jit(slopes), jax.jit(outer(slopes))
    for weights in (np.ones(6), LEFT_OUT):
        expected = [(function(theta + h, weights) - function(theta - h, weights)) / 2e-5 for h in 1e-5 * np.eye(2)]
        close(derivative(theta, weights).T, expected, 1e-5)


def test_there_is_none_for_a_tied_death_under_efron_and_no_second_one():
    risk = core.risk_sets([1.0, 1, 3, 4, 5, 6], RISK[1])
    for derivative in (jax.grad, jax.jacfwd):
        slopes = derivative(OF_WEIGHTS["cox_loglik"])(LEFT_OUT, risk)
        assert list(np.isnan(slopes)) == list(LEFT_OUT == 0)
    masked = jax.grad(lambda w: OF_WEIGHTS["cox_loglik"](jnp.where(LEFT_OUT > 0, w, 0), risk))(np.ones(6))
    close(masked, np.nan_to_num(slopes))
    mixed = jax.jacfwd(jax.grad(lambda b, w: core.cox_loglik(b * X[:, 0], risk, w, "breslow")), 1)(0.3, LEFT_OUT)
    assert np.isfinite(mixed[LEFT_OUT > 0]).all() and np.isnan(mixed[1])


def test_a_path_has_no_derivative_but_can_be_a_constant():
    def first(X):
        return core.cox_path(X, core.risk_sets(*RISK), penalties=[0.1]).coef[0, 0]

    with pytest.raises(TypeError, match="cox_path has no derivatives"):
        jax.grad(first)(X)
    close(jax.grad(lambda X: X[0, 0] * first(jax.lax.stop_gradient(X)))(X)[0, 0], first(X))


def test_options_follow_from_the_inputs():
    risk = core.risk_sets(*RISK, strata=X[:, 0])
    alone = [core.restricted_mean(core.risk_sets(*RISK), 5.0, 1.0 * (X[:, 0] == k)).estimate for k in (0, 1)]
    close(core.restricted_mean(risk, 5.0).estimate, alone)
    assert np.isnan(jax.jit(core.restricted_mean)(risk, 5.0).estimate).all()
    assert core.parametric_fit(X[:, :0], *RISK, strata=X[:, 0].astype(int)).coef.shape == (3,)
    data = ROWS.aft()
    fit = jax.tree.map(lambda leaf: leaf[None][0], core.aft_fit(data, "logrank"))
    given = jax.random.key(0), ROWS.X[:, :1] <= 0, fit, data
    assert fit.weight == "logrank" and isinstance(fit, core.AftFit)
    with mock.patch("survjax.core.aft.goodness.aft_tests", side_effect=Reached) as tests, pytest.raises(Reached):
        core.aft_test(*given)
    assert tests.call_args.args[4] == "logrank"
    with pytest.raises(ValueError, match="has the weight 'logrank'"):
        core.aft_test(*given, "gehan")


def test_steps_start_where_their_curve_does():
    risk = core.risk_sets(*RISK)
    km = core.kaplan_meier(risk)
    starts = [core.step_at(values, risk, 0.0) for values in (km.survival, km.cumulative_hazard, np.full(6, 0.5))]
    close([*starts, core.step_at(km.survival, risk, 0.0, before=0.0)], [1, 0, np.nan, 0])
    risk = core.risk_sets(*RISK, strata=X[:, 0])
    close(core.step_at(core.kaplan_meier(risk), risk, [0.0, 0, np.nan], [1, 2, 0]).survival, [1, np.nan, np.nan])


def test_inputs_that_do_not_go_together():
    cause = np.array([1, 2, 1, 2, 0, 1])
    assert np.isnan(core.aalen_johansen(core.risk_sets(RISK[0], cause == 1), cause, 2).incidence).all()
    with pytest.raises(ValueError, match="groups has shape"):
        core.logrank([1, 1, 1, 0, 0, 0], core.risk_sets(*RISK))
    with pytest.raises(ValueError, match="jump has shape"):
        core.simulate_times(jax.random.key(0), core.Exponential(), X, jump=RISK[0])


def test_censoring_at_zero_and_half_precision():
    close(core.parametric_loglik(np.zeros(2), 0.0, np.array([0.0, 1]), np.array([0, 1])), -1)
    eta, risk = jnp.sin(jnp.arange(137.0)).astype(jnp.bfloat16), core.risk_sets(np.arange(137.0), np.ones(137))
    close(core.cox_loglik(eta, risk), core.cox_loglik(eta.astype(float), risk), 1e-5)


def test_ways_to_write_an_option_share_one_program(caplog):
    risk = core.risk_sets(*RISK)
    calls = (
        lambda ridge, limit: core.cox_fit(X, risk, ridge=ridge, max_iter=limit),
        lambda ridge, limit: core.cox_tt_fit(X[:, :0], X[:, 0], jnp.multiply, risk, ridge=ridge, max_iter=limit),
        lambda ridge, limit: core.maximize_likelihood(jnp.cos, 0.1, max_iter=limit),
    )
    for call in calls:
        call(2, 50)
        with jax.log_compiles():
            call(2.0, 51), call(np.float32(2), np.int64(52))
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        core.cox_fit(X[:, [0, 0, 0]], risk)
    assert "Compiling" in caplog.text
