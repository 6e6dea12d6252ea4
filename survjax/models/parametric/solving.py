"""From a frame to the core's maximum of a parametric likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from survjax.core.numerics.newton import MAX_ITER, Start, Status, has_maximum
from survjax.core.parametric.fit import Maximum, solve
from survjax.core.parametric.form import Form, Law, Spline
from survjax.core.parametric.likelihood import Lifetimes
from survjax.core.parametric.objective import ParametricRows
from survjax.core.parametric.starts import has_several_maxima
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import Term, part_of
from survjax.frames.frame import ModelFrame
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size, thinning
from survjax.runtime.programs import run

_SUBSAMPLE_FROM, _EVERY = 2**18, 32
_SEARCHED_ROWS = 12288  # by a fit that takes several searches, or sums a series in each row
_CLEAR_LEAD = 50  # in log-likelihood: about five times the spread of such a lead between subsamples
_FAR, _EDGE_GAP = 12.0, 1e-2  # further out, predictions lose digits; and how far short of the limit this may be


def form_of(coding: Coding, law: Law, spline: Spline | None) -> Form:
    """The columns of each parameter's terms lie together, in the parameters' order."""
    widths, formula = [0] * len(law.links), coding.formula
    for term in formula.terms:
        widths[part_of(term)] += len(coding.design.term_columns[formula.label(":".join(term))])
    return Form(law, tuple(widths), formula.has_intercept, 1 if coding.strata is None else len(coding.strata), spline)


def parameter_names(coding: Coding, form: Form) -> tuple[str, ...]:
    """Of all the parameters."""
    names = ["Intercept"] * form.first + list(coding.design.names)
    if (spline := form.spline) is not None:
        names += [f"{names[j]}:time[{k}]" for j in spline.varying for k in range(1, len(spline.varying_knots))]
        names += [f"gamma{k}" for k in range(len(spline.knots))]
    for k, ((name, link), block) in enumerate(list(zip(form.law.links.items(), form.blocks))[1:]):
        name = name if link == "identity" else f"{link.capitalize()}({name})"
        strata = [""] if k or coding.strata is None else [f": {label}" for label in coding.strata.labels()]
        names += [name + label for label in strata[: len(block.intercepts)]]
    return tuple(names)


def varying_terms(coding: Coding, spline: Spline | None) -> dict[str, np.ndarray]:
    """For each term whose effect changes with time, the places of the coefficients of that change."""
    column = np.zeros(0) if spline is None else np.repeat(spline.varying, len(spline.varying_knots) - 1)
    found = {term: np.flatnonzero(np.isin(column, own)) for term, own in coding.design.term_columns.items()}
    return {term: len(coding.design.names) + places for term, places in found.items() if len(places)}


def columns_of(coding: Coding, terms: Sequence[str]) -> np.ndarray:
    """Those of the named terms that it has."""
    return np.unique([k for term in terms for k in coding.design.term_columns.get(term, ())]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Task:
    """A model and its rows."""

    frame: ModelFrame
    form: Form
    background: np.ndarray | None = None  # as the core takes it
    ridge: np.ndarray | None = None  # of the frame's columns, from its splines
    scale: float | None = None  # a fixed one

    @property
    def penalties(self) -> np.ndarray:
        """The ridge of every parameter."""
        own = np.zeros(0) if self.ridge is None else self.ridge
        return np.pad(own, (self.form.first, self.form.size - self.form.first - len(own)))

    def with_terms(self, terms: Sequence[Term]) -> "Task":
        """With no ridge."""
        part, spline = self.frame.with_terms(terms), self.form.spline
        spline = spline and spline._replace(
            varying=columns_of(part.coding, [*varying_terms(self.frame.coding, spline)])
        )
        return replace(self, frame=part, form=form_of(part.coding, self.form.law, spline), ridge=None)

    @property
    def entry(self) -> np.ndarray | None:
        """None if it delays nobody."""
        start = self.frame.start
        return start if start is None or self.form.law.family._traits.is_signed or (start > 0).any() else None

    def rows(self, size: int) -> ParametricRows:
        """Padded to this size."""
        frame = self.frame
        time, upper = (frame.time, None) if frame.limits is None else frame.limits.T
        outcomes = time, frame.status if upper is None else time == upper, frame.case_weights, upper, self.entry
        parts = (*outcomes, self.background, frame.offset, frame.strata)
        *padded, offset, strata = (None if part is None else pad(part, size) for part in parts)
        ridge, log_scale = None if self.ridge is None else self.penalties, self.scale and np.log(self.scale)
        return ParametricRows(pad(frame.X.T, size), Lifetimes._make(padded), offset, strata, ridge, log_scale)

    def solve(self, init: Start | np.ndarray | None, max_iter: int) -> Maximum:
        """The fit of a large table starts from a subsample's, unless all the rows might favour another maximum."""
        size, form = len(self.frame), self.form
        is_costly = form.law.cure or not (form.law.has("log_cdf") or form.law.has("log_hazard"))
        is_costly = is_costly or has_several_maxima(form, self.entry is not None, self.background is not None)
        if init is None and max_iter and size >= (2 * _SEARCHED_ROWS if is_costly else _SUBSAMPLE_FROM):
            some = thinning(size, _SEARCHED_ROWS) if is_costly else slice(None, None, _EVERY)
            background = None if self.background is None else self.background[some]
            rough = replace(self, frame=self.frame.take(some), background=background).solve(None, MAX_ITER)
            init = np.asarray(rough.coef) if rough.status == Status.CONVERGED and rough.lead > _CLEAR_LEAD else None
        return run(solve, self.rows(padded_size(size)), form, init, np.int32(max_iter))

    def at_edge(self, coef: np.ndarray | None = None) -> Start:
        """If nobody is seen from time 0, a spline's likelihood may rise for ever with the hazard before any entry.

        The hazard after it has a limit all the same, and so do the ratios. Holding the intercept far out gives those.
        """
        frame, k = self.frame, self.form.n_coef
        if coef is None:
            spans = np.exp(frame.offsets) * np.log(np.maximum(frame.time / frame.start, 1))
            coef = np.zeros(self.form.size)
            coef[k : k + 2] = (
                _FAR + np.log(frame.case_weights @ frame.status / (frame.case_weights @ spans)),
                np.exp(-_FAR),
            )
        return Start(coef, np.arange(len(coef)) != k)

    def best(self, init: np.ndarray | None, max_iter: int) -> Maximum:
        """`solve`, or the fit `at_edge` if that is as good."""
        found = self.solve(init, max_iter)
        if init is not None and max_iter and found.status == Status.CONVERGED:  # steps are measured at their start
            found = self.solve(np.asarray(found.coef), max_iter)
        if max_iter and self.form.law == Law("hazard") and self.entry is not None and (self.entry > 0).all():
            edge, is_lost = self.solve(self.at_edge(), max_iter), found.infinite[self.form.n_coef]
            found = edge if has_maximum(edge.status) and edge.loglik > found.loglik - is_lost * _EDGE_GAP else found
        return found
