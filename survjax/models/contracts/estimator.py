"""The contract for a family's fit to its rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from survjax.core.inference.resampling import Program, Scheme
from survjax.core.numerics.newton import Status, has_maximum
from survjax.core.weights.baselines import CoxRefit
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps
from survjax.messages import Unavailable, show, warn
from survjax.models.contracts.predictor import Gradient, Progress
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates, require_convergence, with_lone_columns
from survjax.models.sample import plain_scheme, sized


class Refits(NamedTuple):
    """The fits of some replicates."""

    coef: np.ndarray  # (replicates, parameters), with the coefficients first
    status: np.ndarray


class Ranking(NamedTuple):
    """Rows, and an index that is higher for those who should fail sooner."""

    frame: ModelFrame
    risk: np.ndarray


class CoxPart(NamedTuple):
    """The Cox model of one cause, as a program can fit it again."""

    frame: ModelFrame
    rows: CoxRefit


Influence = Callable[[Gradient], np.ndarray]  # of each row on some values, from their gradient: rows x values


class Estimator(Protocol):
    """A family's options and rows, at their estimate. A method that the mathematics rules out raises `Unavailable`."""

    frame: ModelFrame
    HAS_RIDGE: ClassVar[bool] = True  # to offer against an infinite coefficient

    def units(self) -> np.ndarray:
        """The codes of the rows that a bootstrap draws together: by default the clusters, or else the rows."""
        return Sampling(self.frame).units

    def influence(self) -> np.ndarray:
        """Each row's weight times the derivative of the coefficients in that weight: rows x coefficients."""

    @property
    def status(self) -> int:
        """How the fit ended."""
        return Status.CONVERGED

    def corrected_influence(self) -> np.ndarray:
        """What robust errors are made of: `influence`, or under the jackknife what each cluster's absence changes."""
        is_refitted = Sampling(self.frame).is_jackknife and has_maximum(self.status) and self.parameters.size
        return self._left_out if is_refitted else self.influence()

    @property
    def parameters(self) -> np.ndarray:
        """Those that `influence` and `replicates` are of."""

    @property
    def further_names(self) -> tuple[str, ...]:
        """Of the parameters behind the coefficients that a bootstrap reports too, such as a log scale."""
        return ()

    @cached_property
    def _left_out(self) -> np.ndarray:
        sampling = Sampling(self.frame)
        sampling.require_all_units()
        count = int(sampling.n_units)
        scheme = plain_scheme(self.frame, sampling.units, np.uint32(0), "jackknife")[0]
        found = self.replicates(sized(scheme, self.frame), count, lambda done: None)
        errors = sampling.jackknife_factor * (self.parameters - found.coef)
        if (failed := found.status != 0).any():
            warn(
                f"The model cannot be fitted without the cluster {show(sampling.labels[failed])}, as when a level or "
                "its events lie in that one alone. The jackknife takes that cluster's influence in place of a refit."
            )
            errors[failed] = sampling.with_estimation(sampling.errors(own := self.influence()), own)[failed]
        return sampling.as_influence(errors)

    def with_robust_errors(self, estimates: Estimates) -> tuple[Estimates, np.ndarray]:
        """The estimates of all its parameters with their robust covariance, and a square root of that."""
        root = Sampling(self.frame).root(self.corrected_influence())
        if (bias := self.bias_errors()) is not None and len(bias):
            root = np.linalg.qr(np.vstack([root.T, bias]), "r").T
        return with_lone_columns(estimates._replace(covariance=root @ root.T), self.frame), root

    @property
    def has_influence_on_curves(self) -> bool:
        """If not, standardised curves take their errors from the `Predictor`."""
        return True

    def influence_on_jumps(self, steps: Steps, baseline: str) -> Callable[[np.ndarray], np.ndarray]:
        """From a gradient in the logarithms of a free baseline's jumps, to the rows' influence through those."""
        raise Unavailable("This model has no free baseline of its own.")

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None, baseline: str = "") -> Influence:
        """`corrected_influence` on predicted values, through the coefficients and any baseline with these steps."""
        on_coefficients = self.corrected_influence()
        if steps is None:
            return lambda gradient: on_coefficients @ gradient.parameters
        on_baseline = self.influence_on_jumps(steps, baseline)
        return lambda gradient: (gradient.parameters.T @ on_coefficients.T).T + on_baseline(gradient.jumps.sum(axis=1))

    def cox_parts(self) -> tuple[list[CoxPart], str]:
        """For a doubly robust estimate: the causes' models, and the kind of step that combines their jumps."""
        raise Unavailable("A doubly robust estimate needs a Cox model, or one for each cause. Fit that.")

    def bias_errors(self) -> np.ndarray | None:
        """The independent errors that allow for the bias of any penalised splines: errors x parameters."""
        return None

    @property
    def penalties(self) -> np.ndarray:
        """The ridge of each coefficient, in a family that takes pspline()."""
        return np.zeros(0)

    def expected(self) -> np.ndarray:
        """Each row's cumulative hazard over its time at risk: rows x causes."""

    def rankings(self) -> list[Ranking]:
        """For the concordance of each cause."""

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """The fits under the row weights of the first `count` replicates."""

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From a replicate's number, its coefficients and some times, to its risks of the rows: times x padded rows.

        Args: cause: its number from 0, or None for failure from any.
        """
        raise Unavailable("One cause's part of a fit gives no risks. Bootstrap the whole fit, and give cause=.")

    @property
    def has_likelihood(self) -> bool:
        """Whether it has `loglik`, `df` and `with_terms`, and so likelihood-ratio tests."""
        return False

    @property
    def prefers_wald(self) -> bool:
        """Whether Wald's tests are the default all the same, as under some penalties."""
        return False

    @property
    def loglik(self) -> float:
        """At the estimate, without any penalty."""
        return np.nan

    @property
    def df(self) -> float:
        """The number of parameters, or under a penalty their effective number."""
        return np.nan

    @property
    def complete_df(self) -> float | None:
        """The degrees of freedom that pooling takes a complete table to have, if not the events less the columns."""
        return None

    def with_terms(self, terms: Sequence[Term]) -> "Estimator":
        """The same model of the same rows, fitted with these terms. It gives no warnings, since the fit has."""
        raise Unavailable("This model has no likelihood. Use test='wald'.")

    def likelihood_ratio(self, terms: Sequence[Term]) -> ChiSquareTest:
        """The test of the smaller model that has these terms."""
        require_convergence(self.status)
        smaller = self.with_terms(terms)
        return chi_square_test(2 * (self.loglik - smaller.loglik), self.df - smaller.df)

    @property
    def choices(self) -> dict[str, object]:
        """By name, the choices that the fits to several imputed tables must share."""
        return {}

    @property
    def likelihood(self) -> dict[str, object] | None:
        """What two fits must share, besides their rows, for `anova` to compare them. None if it takes no such fit."""
        return None

    def extends(self, smaller: "Estimator") -> bool:
        """Whether the other model is a special case of this one, but for its columns."""
        return False
