"""Pure JAX survival analysis: arrays in, NamedTuples out.

Every function works under `jit` and `vmap`, and every smooth one under `grad` and `hessian`. A row of weight zero is
absent in every respect. Results follow the dtype of the inputs.
"""

from survjax.core.accuracy.concordance import Concordance, concordance
from survjax.core.accuracy.curve_measures import curve_variation
from survjax.core.accuracy.explained import AccuracyCurve, ExplainedVariation, explained_variation
from survjax.core.accuracy.population import PopulationVariation, population_variation
from survjax.core.aft.fit import AftFit, aft_fit
from survjax.core.aft.goodness import AftTest, aft_p_value, aft_test
from survjax.core.aft.score import (
    AftData,
    ScoreProcess,
    aft_baseline,
    aft_data,
    aft_martingales,
    aft_score,
    aft_score_process,
    gehan_loss,
    transformed_time,
)
from survjax.core.aft.smooth import SmoothedFit, smoothed_aft_fit, smoothed_aft_score
from survjax.core.cox.adjusted import AdjustedTest, adjusted_logrank
from survjax.core.cox.exact import cox_exact_fit
from survjax.core.cox.fit import CoxFit, cox_fit, cox_loglik
from survjax.core.cox.frailty import FrailtyFit, frailty_fit
from survjax.core.cox.gaussian import gaussian_frailty_fit
from survjax.core.cox.new_rows import cox_survival
from survjax.core.cox.proportionality import ProportionalityTest, proportional_hazards_test
from survjax.core.cox.refits.batched import CoxBootstrap, cox_bootstrap, cox_leave_out
from survjax.core.cox.refits.leave_out import LeftOut
from survjax.core.cox.refits.shrinkage import Shrinkage, cox_shrinkage
from survjax.core.cox.residuals import Residuals, cox_residuals
from survjax.core.cox.sharded import sharded_cox_fit, sharded_cox_loglik
from survjax.core.cox.summaries import cox_predict, cox_standardize
from survjax.core.cox.transformed import cox_tt_fit
from survjax.core.cox.wide import WideFit, cox_fit_lbfgs
from survjax.core.curves.baseline import (
    NonparametricCurve,
    StepCurve,
    cox_baseline,
    kaplan_meier,
    nelson_aalen,
    step_at,
)
from survjax.core.curves.logrank import LogRank, MaxCombo, logrank, max_combo
from survjax.core.curves.pseudo import pseudo_values
from survjax.core.curves.restricted import RestrictedMean, restricted_mean
from survjax.core.curves.splines import spline_basis, spline_knots
from survjax.core.curves.sums import cumulative_sum, safe_divide, sum_at_risk, sum_events
from survjax.core.inference.averages import Averages
from survjax.core.inference.bands import Bands
from survjax.core.inference.bootstrap import Resampled, bootstrap
from survjax.core.inference.contrasts import Contrasts, contrast
from survjax.core.inference.influence import Jackknife, infinitesimal_jackknife, influence
from survjax.core.inference.quantiles import kaplan_meier_quantile
from survjax.core.inference.rubin import PooledEstimates, pool
from survjax.core.multistate.fine_gray import FineGrayFit, fine_gray_fit, fine_gray_loglik
from survjax.core.multistate.gray import GrayTest, gray_test
from survjax.core.multistate.incidence import Incidence, aalen_johansen, crude_probability, cumulative_incidence
from survjax.core.multistate.new_rows import cox_incidence, fine_gray_incidence
from survjax.core.multistate.periods import (
    discrete_hazard_curves,
    discrete_hazard_loglik,
    piecewise_hazard_curves,
    piecewise_hazard_loglik,
)
from survjax.core.multistate.piecewise import (
    PiecewiseFit,
    cause_probabilities,
    hazard_loglik,
    piecewise_fit,
    piecewise_loglik,
    simulate_piecewise,
)
from survjax.core.multistate.states import state_probabilities
from survjax.core.multistate.summaries import aalen_johansen_predict, cox_incidence_predict
from survjax.core.numerics.likelihood import LikelihoodFit, maximize_likelihood
from survjax.core.numerics.newton import Status
from survjax.core.parametric.fit import ParametricFit, parametric_fit
from survjax.core.parametric.likelihood import parametric_loglik, parametric_survival
from survjax.core.parametric.summaries import parametric_predict, parametric_standardize
from survjax.core.penalised.choice import ChosenPath, cox_path_cv
from survjax.core.penalised.path import CoxPath, cox_path
from survjax.core.risk.sets import RiskSets, risk_sets
from survjax.core.scan.markers import CoxScan, cox_scan
from survjax.core.simulation.baselines import Exponential, Gompertz, LogNormal, PiecewiseExponential, Weibull
from survjax.core.simulation.spending import spending_bounds
from survjax.core.simulation.times import Censored, censor, simulate_times
from survjax.core.simulation.trials import Trial, TrialData, cut_trial, simulate_trial
from survjax.core.validation.calibration import Calibration, calibration
from survjax.core.validation.concordance import TimeConcordance, time_concordance
from survjax.core.validation.outcomes import Measure
from survjax.core.validation.scores import PredictionScores, integrated_brier, net_benefit, prediction_scores
from survjax.core.weights.censoring import Uncensored, censoring_weights
from survjax.core.weights.treatment import Propensities, treatment_weights
from survjax.runtime.batch import batch_map

__all__ = [
    "AccuracyCurve",
    "AdjustedTest",
    "AftData",
    "AftFit",
    "AftTest",
    "Averages",
    "Bands",
    "Calibration",
    "Censored",
    "ChosenPath",
    "Concordance",
    "Contrasts",
    "CoxBootstrap",
    "CoxFit",
    "CoxPath",
    "CoxScan",
    "ExplainedVariation",
    "Exponential",
    "FineGrayFit",
    "FrailtyFit",
    "Gompertz",
    "GrayTest",
    "Incidence",
    "Jackknife",
    "LeftOut",
    "LikelihoodFit",
    "LogNormal",
    "LogRank",
    "MaxCombo",
    "Measure",
    "NonparametricCurve",
    "ParametricFit",
    "PiecewiseExponential",
    "PiecewiseFit",
    "PooledEstimates",
    "PopulationVariation",
    "PredictionScores",
    "Propensities",
    "ProportionalityTest",
    "Resampled",
    "Residuals",
    "RestrictedMean",
    "RiskSets",
    "ScoreProcess",
    "Shrinkage",
    "SmoothedFit",
    "Status",
    "StepCurve",
    "TimeConcordance",
    "Trial",
    "TrialData",
    "Uncensored",
    "Weibull",
    "WideFit",
    "aalen_johansen",
    "aalen_johansen_predict",
    "adjusted_logrank",
    "aft_baseline",
    "aft_data",
    "aft_fit",
    "aft_martingales",
    "aft_p_value",
    "aft_score",
    "aft_score_process",
    "aft_test",
    "batch_map",
    "bootstrap",
    "calibration",
    "cause_probabilities",
    "censor",
    "censoring_weights",
    "concordance",
    "contrast",
    "cox_baseline",
    "cox_bootstrap",
    "cox_exact_fit",
    "cox_fit",
    "cox_fit_lbfgs",
    "cox_incidence",
    "cox_incidence_predict",
    "cox_leave_out",
    "cox_loglik",
    "cox_path",
    "cox_path_cv",
    "cox_predict",
    "cox_residuals",
    "cox_scan",
    "cox_shrinkage",
    "cox_standardize",
    "cox_survival",
    "cox_tt_fit",
    "crude_probability",
    "cumulative_incidence",
    "cumulative_sum",
    "curve_variation",
    "cut_trial",
    "discrete_hazard_curves",
    "discrete_hazard_loglik",
    "explained_variation",
    "fine_gray_fit",
    "fine_gray_incidence",
    "fine_gray_loglik",
    "frailty_fit",
    "gaussian_frailty_fit",
    "gehan_loss",
    "gray_test",
    "hazard_loglik",
    "infinitesimal_jackknife",
    "influence",
    "integrated_brier",
    "kaplan_meier",
    "kaplan_meier_quantile",
    "logrank",
    "max_combo",
    "maximize_likelihood",
    "nelson_aalen",
    "net_benefit",
    "parametric_fit",
    "parametric_loglik",
    "parametric_predict",
    "parametric_standardize",
    "parametric_survival",
    "piecewise_fit",
    "piecewise_hazard_curves",
    "piecewise_hazard_loglik",
    "piecewise_loglik",
    "pool",
    "population_variation",
    "prediction_scores",
    "proportional_hazards_test",
    "pseudo_values",
    "restricted_mean",
    "risk_sets",
    "safe_divide",
    "sharded_cox_fit",
    "sharded_cox_loglik",
    "simulate_piecewise",
    "simulate_times",
    "simulate_trial",
    "smoothed_aft_fit",
    "smoothed_aft_score",
    "spending_bounds",
    "spline_basis",
    "spline_knots",
    "state_probabilities",
    "step_at",
    "sum_at_risk",
    "sum_events",
    "time_concordance",
    "transformed_time",
    "treatment_weights",
]
