"""Each method of the formula layer has a function in the core, or a reason. This prints the manual's table."""

import inspect

import survjax as sj
from survjax import core
from tests.helpers import ROOT

RESULTS = sj.CoxModel, sj.ParametricModel, sj.AftModel, sj.CoxNetPath, sj.CompetingRisks, sj.MultiState
RESULTS += sj.KaplanMeier, sj.AalenJohansen, sj.StateCurves, sj.Turnbull
# The method in words, its names in the formula layer, those in the core, and what more there is to say.
ROWS = [
    (
        "Columns from a formula",
        "design",
        "spline_knots spline_basis",
        "`sj.design` codes a real table; these serve simulated covariates",
    ),
    ("Kaplan-Meier", "kaplan_meier to_frame", "kaplan_meier nelson_aalen step_at", ""),
    ("Its medians and means", "median restricted_mean", "kaplan_meier_quantile restricted_mean", ""),
    (
        "Differences between curves",
        "compare_survival compare_restricted_means compare_incidence compare_time_in_state",
        "infinitesimal_jackknife",
        "Give it the difference, as a function of the weights",
    ),
    (
        "Tests of curves",
        "logrank pairwise_logrank max_combo gray_test",
        "logrank adjusted_logrank max_combo gray_test",
        "",
    ),
    ("Cumulative incidence", "aalen_johansen", "aalen_johansen aalen_johansen_predict", ""),
    (
        "Recurrent events",
        "mean_cumulative_function",
        "nelson_aalen",
        "On start-stop rows; its errors are `infinitesimal_jackknife`'s, by subject",
    ),
    ("Pseudo-values", "pseudo_values", "pseudo_values", ""),
    ("Rates", "person_years", "piecewise_fit", "A table of person-years has a shape that depends on the data"),
    ("Cox models", "coxph", "cox_fit cox_exact_fit cox_tt_fit", "`firth=True` gives Firth's fit"),
    ("Frailty", "test_frailty", "frailty_fit gaussian_frailty_fit", "The test compares `loglik` with `loglik_without`"),
    (
        "Penalised splines",
        "smooth_terms",
        "spline_basis cox_fit",
        "With a given `ridge`. The search for a df or an AIC decides on the host",
    ),
    ("Lasso", "coxnet at", "cox_path cox_path_cv", ""),
    ("Parametric and Royston-Parmar models", "survreg royston_parmar", "parametric_fit", ""),
    ("Rank AFT", "rank_aft goodness_of_fit", "aft_fit aft_test aft_baseline", ""),
    (
        "Competing risks",
        "competing_risks cause_probabilities crude_probability",
        "cox_fit fine_gray_fit piecewise_fit cause_probabilities crude_probability",
        "",
    ),
    (
        "Several states",
        "multistate predict_states time_in_states",
        "cox_fit state_probabilities",
        "One fit for each transition. The errors of states are `infinitesimal_jackknife`'s",
    ),
    (
        "Estimated weights",
        "treatment_weights censoring_weights case_cohort_weights estimated_weights",
        "treatment_weights censoring_weights infinitesimal_jackknife",
        "The last allows for any weights that are a function of the rows' own",
    ),
    (
        "Contrasts and Wald tests",
        "contrast summary tests test_terms test_nonlinearity test_equal_effects "
        "hazard_ratio hazard_ratio_table time_ratio time_ratio_table",
        "contrast",
        "A likelihood-ratio test takes two fits' `loglik`",
    ),
    ("Residuals", "residuals influence predict_expected", "cox_residuals aft_martingales influence", ""),
    ("The test of proportional hazards", "test_proportional_hazards", "proportional_hazards_test", ""),
    (
        "Curves, quantiles and restricted means",
        "predict_survival predict_median predict_mean predict_cumulative_hazard predict_net_survival baseline",
        "cox_predict parametric_predict cox_baseline",
        "With standard errors and limits",
    ),
    (
        "Predicted incidences",
        "predict_incidence",
        "cox_incidence_predict fine_gray_incidence piecewise_hazard_curves",
        "The errors of the last two are `infinitesimal_jackknife`'s",
    ),
    (
        "Standardised risks and means",
        "standardize compare_means",
        "cox_standardize parametric_standardize",
        "For other models, average their predictions in `infinitesimal_jackknife`. There is no doubly robust one",
    ),
    ("The bootstrap", "bootstrap", "bootstrap cox_bootstrap", ""),
    ("Cross-validated likelihood", "cross_validate select_ridge", "cox_leave_out cox_shrinkage", ""),
    (
        "Explained variation",
        "explained_variation explained_variation_by_term",
        "explained_variation curve_variation",
        "",
    ),
    ("Validation", "validate", "prediction_scores calibration time_concordance net_benefit", ""),
    ("Many models", "coxph_by subgroups cox_scan pool", "batch_map cox_scan pool", ""),
    ("Simulated lives", "simulate", "simulate_times", ""),
    (
        "Linear predictors and parameters",
        "predict_linear predict_terms parameters predict_cured draws predict_draws",
        "",
        "None: these are products of a fit's `coef`, or draws from its `covariance`",
    ),
    (
        "Hazards",
        "predict_hazard conditional_density smoothed_hazard",
        "",
        "None: differentiate a parametric curve in time. A smoothed hazard chooses its bandwidth on the host",
    ),
    ("Profile limits", "profile_intervals", "", "None: their search decides on the host which fit comes next"),
    (
        "Choosing a model",
        "anova compare_models compare_distributions forward_select",
        "",
        "None: the models differ in shape, so fit each and compare their `loglik`",
    ),
    (
        "Extrapolation",
        "life_table with_population with_waning",
        "",
        "None: they match rows to a table. `parametric_fit` takes the rates as `background`",
    ),
    (
        "Other measures of dispersion",
        "dispersion_measures",
        "",
        "None is exported; nor is Turnbull's estimate, whose intervals depend on the data",
    ),
    (
        "Rows from records",
        "merge_timeline visits_to_intervals split_intervals",
        "",
        "None: the number of rows depends on the data",
    ),
    ("Reports, figures and files", "report plot save load_model", "", "None: they give no numbers"),
]


def table():
    def listed(names):
        return ", ".join(f"`{name}`" for name in names.split())

    lines = [f"| {method} | {listed(ours)} | {listed(pure)} | {note} |" for method, ours, pure, note in ROWS]
    return "\n".join(["| Method | With formulas | In `core` | Notes |", "|---|---|---|---|", *lines])


def test_every_method_has_a_function_or_a_reason_and_the_manual_lists_them():
    names = {name for name in sj.__all__ if inspect.isfunction(getattr(sj, name))}
    names |= {name for kind in RESULTS for name in dir(kind) if inspect.isfunction(inspect.getattr_static(kind, name))}
    names = {name for name in names if not name.startswith(("_", "plot_"))}
    assert {name for row in ROWS for name in row[1].split()} == names
    assert all(set(pure.split()) <= set(core.__all__) and (pure or note.startswith("None")) for *_, pure, note in ROWS)
    assert table() in (ROOT / "docs" / "counterparts.md").read_text("utf-8")


if __name__ == "__main__":
    print(table())
