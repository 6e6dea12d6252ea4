"""Upgrades of the three layouts of pickles that had no version. Each object becomes today's as it is loaded."""

from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import partialmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.parametric.form import Law, Spline
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import CauseValues
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.messages import silenced
from survjax.models.aft.estimator import AftEstimator
from survjax.models.aft.forecaster import AftForecaster
from survjax.models.aft.model import AftModel, aft_result
from survjax.models.contracts.forecaster import Forecaster
from survjax.models.cox.forecasters import StoredBaseline
from survjax.models.cox.model import CoxModel, cox_result
from survjax.models.cox.special.exact import exact_state
from survjax.models.cox.special.frailty import frailty_state
from survjax.models.cox.special.transformed import transformed_state
from survjax.models.cox.state import CoxState
from survjax.models.inference.estimates import Estimates
from survjax.models.many.groups import CoxByGroup
from survjax.models.many.pooling import Pooled, pooled_result
from survjax.models.multistate.causes import CauseCoefficients, SharedBaseline
from survjax.models.multistate.competing import MODELS, CompetingRisks, competing_result
from survjax.models.multistate.estimator import TransitionFits, TransitionsEstimator
from survjax.models.multistate.fine_gray import SUBDISTRIBUTION, FineGrayModel, Subdistribution
from survjax.models.multistate.forecasters import CauseForecaster, Causes, FineGrayForecaster, StateForecaster
from survjax.models.multistate.joint import JointEstimator, Options, parts_of
from survjax.models.multistate.model import MultiState, multistate_result
from survjax.models.multistate.piecewise import PiecewiseModel, period_hazards
from survjax.models.multistate.transitions import Transitions
from survjax.models.nonparametric.kaplan_meier import KaplanMeier
from survjax.models.parametric.estimator import ParametricEstimator
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.parametric.model import ParametricModel, parametric_result
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.parametric.solving import Task, form_of
from survjax.models.penalised.estimator import PathEstimator
from survjax.models.penalised.model import CoxNetPath, path_result
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards
from survjax.models.results.bootstrap import Bootstrap
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model, Stored
from survjax.storage.document import plain
from survjax.storage.first_coding import is_released, upgraded
from survjax.storage.loading import stored_result

State: TypeAlias = dict[str, Any]  # whatever a release pickled
Upgrade: TypeAlias = Callable[[State], object]  # to today's object, or to its fields


class ExtendedOptions(NamedTuple):
    """The options that a fit with exact ties, tt() or a frailty kept."""

    ties: str
    ridge: PerColumn
    max_iter: int
    tt: object


class Constraints(NamedTuple):
    """What limited a fit of `survreg`."""

    ridge: np.ndarray | None = None
    scale: float | None = None


class Joint(NamedTuple):
    """All the causes of a competing-risks fit."""

    fits: dict
    estimates: Estimates
    columns: np.ndarray
    loglik: float
    hazards: Any  # until the third layout, a partial whose arguments hold what the later fields do
    parts: tuple = ()
    loading: np.ndarray | None = None
    root: np.ndarray | None = None


class Fits(NamedTuple):
    """All the transitions of a multi-state fit."""

    models: list
    parts: tuple
    estimates: Estimates
    columns: np.ndarray
    intercepts: np.ndarray


def _frame(state: State) -> State:
    if is_released(state["coding"]):
        state["coding"] = upgraded(state["coding"], state["variables"], state["index"], state["X"])
    # As the fit took them, if it was not told otherwise.
    return state | {"rows_are_subjects": True, "correction": state.get("correction") or "none"}


def _curves(state: State) -> State:
    if "state" in state:
        fit, scale = state.pop("state"), state.pop("scale")
        state["index"] = LinearIndex(None, scale * fit.coef, fit.centre)
    return state


def _cox(state: State) -> CoxModel:
    own = state["_state"]
    if "_solution" in state:  # exact ties, a frailty or tt() had no state of their own
        frame, solution, names = state["_frame"], state["_solution"], state["_estimates"].names
        ties, ridge, *_ = state["_options"]
        if frame.frailty is not None:
            own = frailty_state(frame, ties, solution, state["_loglik"][1])
        elif frame.tt is not None:
            own = transformed_state(frame, ties, read_ridge(ridge, names), solution, names[len(frame.names) :], None)
        else:
            own = exact_state(frame, read_ridge(ridge, names), solution)
    return cox_result(own, state["_estimates"], state["robust"])


def _firth_state(state: State) -> CoxState:
    names = "frame", "sample", "ties", "ridge", "solution", "centre"
    return CoxState(*map(state.__getitem__, names), firth=True)


def _bootstrap(state: State) -> Bootstrap:
    with silenced():
        fit = state.get("_fit") or cox_result(state["_state"], state["_state"].estimates())
    return Bootstrap(state["method"], state["seed"], fit._model, state["_scheme"], state["_coef"], state["_status"])


def _path(state: State) -> CoxNetPath:
    state = {"_search": None} | state
    names = "table", "l1_ratio", "ties", "_chosen", "_frame", "_coef_path", "_centre", "_scale", "_folds", "_search"
    return path_result(PathEstimator(*map(state.__getitem__, names)))


def _aft(state: State) -> AftModel:
    rows = state["_rows"]
    estimator = AftEstimator(state["_frame"], rows, state["weight"], state["_fit"])
    robust = state.get("robust", rows.cluster is not None and rows.start is None)
    return aft_result(estimator, state["_estimates"], state.get("unit"), robust)


def _smooth(
    state: State, law: Law, spline: Spline | None, parameters: np.ndarray, root: np.ndarray, **own: Any
) -> ParametricModel:
    """Args: own: the fields of its `Task`, and how it `ended`."""
    estimates, frame, ended = state["_estimates"], own.pop("frame", None), own.pop("ended", {})
    coding = state.get("_stored_coding") or frame.coding
    times, fit = ParametricTimes(form := form_of(coding, law, spline), parameters, root), None
    infinite = np.pad(estimates.infinite, (0, form.size - form.n_coef))
    if frame is not None:
        task = Task(frame, form, **own)
        ended |= {"coef": parameters, "infinite": infinite}
        fit = ParametricEstimator(frame, task, task.solve(parameters, 0)._replace(**ended))
    flags = state.get("_has_entry", False), state.get("_is_relative", own.get("background") is not None)
    forecaster = ParametricForecaster(coding, times, infinite[form.n_coef :], *flags)
    return parametric_result(estimates, forecaster, fit, state.get("robust", False))


def _parametric(state: State) -> ParametricModel:
    root = covariance_root(state["_covariance"]) if state.get("_root") is None else state["_root"]
    own = {"frame": state.get("_frame"), "ended": {key: state.get(key) for key in ("status", "loglik")}}
    own |= state.get("_constraints", Constraints())._asdict()
    return _smooth(
        state, Law(state["dist"]), None, np.append(state["_estimates"].coef, state["_log_scales"]), root, **own
    )


def _flexible(state: State) -> ParametricModel:
    times, own = state["_times"], {}
    if fit := state.get("_own"):
        own = {"frame": fit.frame, "background": fit.background}
        own["ended"] = {"status": fit.solution.status, "loglik": fit.solution.value}
    return _smooth(state, Law(times.scale), times.layout, times.parameters, times.root, **own)


def _fine_gray(state: State) -> FineGrayModel:
    estimates, frame = state["_estimates"], state.get("_frame")
    labels = Labels(frame and frame.coding, words=SUBDISTRIBUTION)
    model: Model = Model(estimates, labels, (frame,) if frame else (), True, state.get("_own"))
    rows = state["_sample"], state["_competing"], state.get("_groups"), state.get("_clustered")
    return FineGrayModel(model, state["loglik"], state["n_events"], Subdistribution(estimates, *rows))


def _piecewise(state: State) -> PiecewiseModel:
    own = state.get("_own")
    labels = Labels(own and own.frame.coding, first=len(state["_periods"]))
    model: Model = Model(state["_estimates"], labels, (own.frame,) if own else (), state.get("robust", False), own)
    return PiecewiseModel(model, state["loglik"], state["n_events"], state["_periods"])


def _causes(state: State, columns: np.ndarray) -> Causes:
    values = state.get("_values") or CauseValues(0, {cause: cause for cause in state["causes"]})
    return Causes(state["model"], state["causes"], state["_cuts"], values, columns)


def _competing(state: State) -> CompetingRisks:
    frame, joint, options, estimates = state["_frame"], state["_joint"], state.get("_options"), state["_estimates"]
    causes, results = _causes(state, joint.columns), list(joint.fits.values())
    count, robust = len(results), options.robust if options else state["robust"]
    estimator: JointEstimator | None = None
    hazards: TransitionsEstimator | Transitions | list[Subdistribution]
    if causes.model == "fine-gray" or causes.has_rates:
        if options:  # not every layout kept the causes' rows
            with silenced():
                estimator = MODELS[causes.model][0](frame, causes.names, options).estimator
        if causes.has_rates:
            cuts = np.zeros(0) if causes.cuts is None else causes.cuts
            loading = joint.hazards.args[2] if joint.loading is None else joint.loading
            root = covariance_root(estimates.covariance) if joint.root is None else joint.root
            hazards = period_hazards(frame, cuts, estimates.coef, joint.columns, loading, root)
        else:
            hazards = [own._baseline for own in results]
    else:
        is_shared = causes.model != "cox"
        parts = joint.parts or [own._model.fitted for own in ([joint.hazards.args[1]] if is_shared else results)]
        ridge = parts[0].ridge[len(parts[0].ridge) - len(frame.names) :]
        options = options or Options(parts[0].ties, ridge, robust, MAX_ITER, None, None)
        places = (np.zeros(count, int), np.arange(count) - 1) if is_shared else (np.arange(count), np.full(count, -1))
        kind = SharedBaseline if is_shared else TransitionsEstimator
        estimator = hazards = kind(frame, parts_of(parts, len(frame)), joint.columns, options, *places)
    return competing_result(frame, causes, robust, estimator, estimates, results, hazards, float(joint.loglik))


def _multistate(state: State) -> MultiState:
    fits, own = state["_fits"], state["_own"]
    estimator = TransitionsEstimator(
        own.frame, own.parts, fits.columns, state["_options"], own.baselines, fits.intercepts
    )
    return multistate_result(
        TransitionFits(estimator, fits.estimates, fits.models), state["_histories"], state["_structure"]
    )


def _saved(forecaster: Callable[[State], Forecaster]) -> Upgrade:
    """A model that had been loaded from a file is read from that file's content again."""

    def upgrade(state: State) -> object:
        content = plain(forecaster(state).to_json())
        stored = Stored(content["model"], state["n"], state["times"], False)
        return stored_result(content, state["_estimates"], state["_stored_coding"], stored)

    return upgrade


def _saved_competing(state: State) -> Forecaster:
    causes, baseline = _causes(state, state["_stored_columns"]), state["_baseline"]
    if causes.model == "fine-gray":
        return FineGrayForecaster(baseline, causes)
    return CauseForecaster(Transitions(*baseline), state["_estimates"], causes)


def _load(old: object, upgrade: Upgrade, state: State) -> None:
    options = state.get("_options")
    is_robust = getattr(options, "robust", state.get("robust", state.get("_clustered") is not None))
    # Weights were counts unless the fit was robust, which its frames now have to know.
    if not is_robust and ("_estimates" in state or isinstance(old, CoxNetPath | KaplanMeier)) and "fits" not in state:
        for frame in _frames_in(state):
            vars(frame)["weights_are_counts"] = True
    if not isinstance(new := upgrade(state), dict):
        object.__setattr__(old, "__class__", type(new))
    vars(old).update(new if isinstance(new, dict) else vars(new))


def _frames_in(value: object, depth: int = 6) -> Iterator[ModelFrame]:
    if isinstance(value, ModelFrame):
        yield value
    elif depth and (isinstance(value, dict | tuple | list) or is_dataclass(value)):
        parts = (
            value if isinstance(value, tuple | list) else (value if isinstance(value, dict) else vars(value)).values()
        )
        for part in parts:
            yield from _frames_in(part, depth - 1)


_UPGRADES: dict[type, Upgrade] = {
    ModelFrame: _frame,
    ProportionalHazards: _curves,
    KaplanMeier: dict,
    CoxByGroup: lambda state: {"_t_df": np.full(1, np.inf)} | state,
    CoxModel: _cox,
    CoxNetPath: _path,
    AftModel: _aft,
    ParametricModel: lambda state: _parametric(state) if "dist" in state else _flexible(state),
    FineGrayModel: _fine_gray,
    PiecewiseModel: _piecewise,
    CauseCoefficients: lambda state: CauseCoefficients(Model(state["_estimates"], Labels(None))),
    CompetingRisks: _competing,
    MultiState: _multistate,
    Pooled: lambda state: pooled_result(state["_estimates"], state["fits"], state["_complete_df"]),
    Bootstrap: _bootstrap,
}
_GONE: dict[str, Upgrade] = {
    **dict.fromkeys(("ExactCox", "FirthCox", "FrailtyCox", "TransformedCox"), _cox),
    **dict.fromkeys(("StateBootstrap", "ModelBootstrap"), _bootstrap),
    **dict.fromkeys(("_NoState", "FlexibleEstimator", "FlexibleTimes"), dict),
    "SavedCox": _saved(lambda own: StoredBaseline("Cox", own["_stored_curves"], own["_stored_reference"])),
    "SavedCoxNet": _saved(lambda own: StoredBaseline("penalised Cox", own["_stored_curves"], own["_stored_reference"])),
    "SavedParametric": _saved(lambda own: _parametric(own)._model.curves),
    "SavedFlexible": _saved(lambda own: _flexible(own)._model.curves),
    "SavedAft": _saved(lambda own: AftForecaster(own["_stored_coding"].formula, own["unit"], own["_stored_baseline"])),
    "SavedCompetingRisks": _saved(_saved_competing),
    "SavedMultiState": _saved(
        lambda own: StateForecaster(own["_stored_hazards"], own["_estimates"], own["_structure"])
    ),
}
# For the names that today's code lacks. Of the three functions, only the partials' arguments are read.
STAND_INS: dict[str, object] = {
    **{name: type(name, (), {"__setstate__": partialmethod(_load, upgrade)}) for name, upgrade in _GONE.items()},
    **dict.fromkeys(("cox_hazards", "period_hazards", "shared_hazards"), dict),
    "FirthState": type("FirthState", (CoxState,), {"__setstate__": partialmethod(_load, _firth_state)}),
    "CoxCurves": ProportionalHazards,
    "RoystonParmar": ParametricModel,
    "SplineLayout": Spline,
    "Constraints": Constraints,
    "Joint": Joint,
    "Fits": Fits,
}


def upgrade_on_loading() -> None:
    """Only those layouts call `__setstate__`, so that is where their upgrades go."""
    for kind, upgrade in _UPGRADES.items():
        kind.__setstate__ = partialmethod(_load, upgrade)  # type: ignore[attr-defined]
