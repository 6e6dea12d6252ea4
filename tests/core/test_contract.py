"""Every public core function under jit, vmap, grad and hessian, with and without padded rows."""

import inspect
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from tests.core.contract import ROUGH, SMOOTH, flat, rows
from tests.helpers import close

THETA, STEP = np.array([0.3, -0.2]), 1e-3
STENCIL = THETA + STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
# These take longest to compile. Their solver and their rule for derivatives are those of the other fits.
LONG = {"cox_exact_fit", "cox_tt_fit", "frailty_fit", "smoothed_aft_fit", "cox_leave_out", "fine_gray_fit"}
LONG |= {"cox_bootstrap", "calibration", "aft_test", "cox_fit_lbfgs", "piecewise_fit", "parametric_fit"}
LONG |= {"cox_path_cv", "cox_scan", "cox_shrinkage", "gaussian_frailty_fit", "parametric_standardize"}
LONG |= {"cox_predict", "cox_incidence_predict", "cox_standardize", "proportional_hazards_test"}


# These hold a whole fit and its variance, so their Hessians are fourth derivatives. test_strict.py has their gradients.
WITH_A_FIT = {"cox_predict", "cox_incidence_predict", "cox_standardize", "parametric_standardize"}
WITH_A_FIT |= {"proportional_hazards_test", "gaussian_frailty_fit"}


def each(names, quick=None, exhaustive=()):
    slow = LONG if quick is None else set(names) - set(quick)
    marks = {n: [pytest.mark.slow] * (n in slow) + [pytest.mark.exhaustive] * (n in exhaustive) for n in names}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks[n]) for n in names])


def test_the_contract_covers_every_public_function():
    assert set(SMOOTH | ROUGH) == {name for name in core.__all__ if not inspect.isclass(getattr(core, name))}


@cache
def on_stencil(name):
    return np.asarray(jax.jit(jax.vmap(flat(name), (0, None)))(STENCIL, rows(padding=6)))


@each(SMOOTH | ROUGH)
def test_a_padded_batch_equals_one_plain_call(name):
    batch = on_stencil(name)
    assert np.isfinite(batch).all()
    # Rank estimates sit on a kink, where rounding decides on which side the search stops.
    close(batch[0], jax.jit(flat(name))(THETA, rows()), 1e-2 if name == "aft_test" else 1e-6)


@each(SMOOTH, quick=("cox_loglik", "cox_fit", "kaplan_meier", "parametric_loglik"), exhaustive=WITH_A_FIT)
def test_derivatives_equal_differences(name):
    function, batch = flat(name), on_stencil(name)
    mix = np.cos(np.arange(batch.shape[1]))
    gradient = jax.grad(lambda theta, rows: function(theta, rows) @ mix)
    hessian, slope = jax.jit(jax.jacfwd(lambda *args: (gradient(*args),) * 2, has_aux=True))(THETA, rows(padding=6))
    centre, right, left, up, down, both, neither = batch @ mix
    across, along = right - 2 * centre + left, up - 2 * centre + down
    mixed = (both - 2 * centre + neither - across - along) / 2
    assert jnp.abs(slope).max() > 1e-4
    close(slope, np.array([right - left, up - down]) / (2 * STEP), floor=1e-4 * np.abs(slope).max())
    close(hessian, np.array([[across, mixed], [mixed, along]]) / STEP**2, floor=2e-2 * np.abs(hessian).max())
