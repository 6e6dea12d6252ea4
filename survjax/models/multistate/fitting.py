"""`multistate`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from survjax.core.multistate.incidence import STEPS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.risk.terms import TIES
from survjax.frames.arguments import read_max_iter
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Label, Names, PerColumn, PerRow, Subjects, Table, Weights
from survjax.frames.response import merge_close_times
from survjax.frames.rows.histories import Graph, Histories, read_histories
from survjax.frames.rows.sampling import read_variance
from survjax.messages import show
from survjax.models.multistate.estimator import fit_transitions
from survjax.models.multistate.forecasters import Structure, titles_of
from survjax.models.multistate.joint import Options
from survjax.models.multistate.model import MultiState, multistate_result
from survjax.models.multistate.plan import Plan, read_terms, with_all_terms


def multistate(
    formula: str,
    data: Table,
    id: Subjects | None = None,
    state: PerRow | None = None,
    censored: Label | None = 0,
    *,
    ties: str = "efron",
    terms: Mapping[tuple, str] | None = None,
    common: Names | Mapping[str, tuple | list] | None = None,
    shared_baseline: tuple | list | None = None,
    clock: str = "forward",
    states: Iterable[Label] | None = None,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    ridge: PerColumn = 0.0,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    step: str = "product",
) -> MultiState:
    """Fit a Cox model for each transition between states. Options that are not listed here are those of `coxph`.

    A transition is a pair such as ("ill", "dead"), in which None stands for any state.

    Args:
        formula: such as "Surv(start, stop, to) ~ age", where `to` is the state entered at `stop`, or `censored`.
        id, state: the columns of the subject, and of the state in which each row is spent. Without the second, everyone
            begins in the state "start".
        terms: a dict from transitions to their own terms, such as {(None, "dead"): "age + sex"}.
        common: terms with one coefficient: a list, for all transitions; or a dict from each term to its group of them.
        shared_baseline: a group of transitions with proportional baselines. A group is a pair or a list of pairs; for
            several groups, give a list of lists.
        clock: "forward" takes hazards in the time since the origin, and "reset" in that since the last transition.
        states: their names, in the order to show them in.
        step: as in `competing_risks`.

    Source: Andersen and others (1993); Putter, Fiocco and Geskus (2007).

    >>> import survjax as sj
    >>> rows = sj.datasets.load("cgd").assign(to=lambda d: d["status"].map({0: "none", 1: "infected"}))
    >>> fit = sj.multistate("Surv(tstart, tstop, to) ~ treat", rows, "id", censored="none")
    >>> fit["start", "infected"].coef.round(2).tolist()
    [-1.09]
    """
    check_option("ties", ties, TIES)
    check_option("step", step, STEPS)
    check_option("clock", clock, ("forward", "reset"))
    frame = build_frame(
        with_all_terms(formula, terms), data, weights, cluster, merge_times=merge_times, causes=True, robust=robust
    )
    histories = read_histories(frame, data, id, state, censored, states)
    is_asked = bool(robust)
    frame, robust = read_variance(histories.frame, robust, correction)
    graph = histories.graph
    own: list[str | None] = [None] * len(graph.sources)
    for pair, text in (terms or {}).items():
        own = [text if is_named else before for before, is_named in zip(own, _named(graph, pair, "terms"))]
    chosen = tuple(read_terms(frame, data, formula, text) for text in own)
    plan = Plan(
        titles_of(graph), chosen, _read_common(frame, graph, common), _groups(graph, shared_baseline, "shared_baseline")
    )
    options = Options(ties, ridge, robust, read_max_iter(max_iter), None, None, plan, step)
    histories = histories._replace(frame=frame)
    fits = fit_transitions(_on_clock(histories, clock), options, [f"Transition {title}" for title in plan.titles])
    firsts = np.unique(histories.state[histories.is_first] if histories.is_first.any() else 0)
    places, end = (fits.estimator.columns, fits.estimator.intercepts), float(frame.time.max())
    return multistate_result(
        fits, histories, Structure(graph, clock, *places, tuple(graph.states[k] for k in firsts), end), is_asked
    )


def _on_clock(histories: Histories, clock: str) -> ModelFrame:
    """The rows in the time that the hazards are functions of."""
    frame = histories.frame
    if clock == "forward" or frame.start is None:
        return frame
    times = np.concatenate([frame.start - histories.entered, frame.time - histories.entered])
    # A difference is only as accurate as the times that it came from.
    grain = 2.0 ** np.ceil(np.log2(np.abs([frame.start, frame.time]).max())) * 2**-44
    start, time = np.split(merge_close_times(np.round(times / grain) * grain), 2)
    return replace(frame, start=start if start.any() else None, time=time)


def _named(graph: Graph, pair: int | tuple, argument: str) -> np.ndarray:
    """Marks the transitions that a pair stands for."""
    if isinstance(pair, tuple) and len(pair) == 2:
        marks = np.array([all(own in (None, state) for own, state in zip(pair, known)) for known in graph.pairs])
        if marks.any():
            return marks
    raise ValueError(f"{argument} names {pair!r}, but the transitions are {show(graph.pairs, 20)}. Use those.")


def _groups(graph: Graph, given: tuple | list | None, argument: str) -> np.ndarray:
    """Each transition's group, by its first member."""
    groups, is_taken = np.arange(len(graph.sources)), np.zeros(len(graph.sources), bool)
    is_several = isinstance(given, list) and all(isinstance(group, list) for group in given)
    if given is None:
        return groups
    for group in given if is_several else [given]:
        marks = np.any([_named(graph, pair, argument) for pair in (group if isinstance(group, list) else [group])], 0)
        if marks.sum() < 2 or (marks & is_taken).any():
            raise ValueError(f"Each group of {argument} needs two or more transitions of its own, not {group!r}.")
        groups[marks], is_taken = np.argmax(marks), is_taken | marks
    return groups


def _read_common(
    frame: ModelFrame, graph: Graph, common: Names | Mapping[str, tuple | list] | None
) -> dict[str, np.ndarray]:
    if not isinstance(common, Mapping):
        common = dict.fromkeys([common] if isinstance(common, str) else common or (), (None, None))
    known = {label.replace(" ", ""): label for label in frame.coding.design.term_columns}
    if unknown := [term for term in common if str(term).replace(" ", "") not in known]:
        raise ValueError(f"common names {show(unknown)}, but the terms are {show(known.values(), 20)}. Use those.")
    return {known[term.replace(" ", "")]: _groups(graph, group, "common") for term, group in common.items()}
