"""The coding of a model's terms as columns: learnt from the fitted rows, and applied again to new ones."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.expressions import FUNCTIONS
from survjax.frames.factors import MAX_LEVELS
from survjax.frames.formula import Formula
from survjax.frames.table import Column, as_numbers
from survjax.messages import show


@dataclass(frozen=True)
class Design:
    """The names and coding of the design matrix, which has no intercept."""

    formula: Formula
    names: tuple[str, ...]
    term_columns: dict[str, tuple[int, ...]]
    levels: dict[str, pd.Index]  # of each categorical column
    spec: Any  # formulaic's ModelSpec; None for a plain sum of columns, which is coded here many times faster

    def matrix(self, values: dict[str, Column], index: pd.Index) -> np.ndarray:
        """The design matrix of complete rows."""
        values = {
            name: self._conform(name, values[name], index) for name in self.formula.variables(*self.formula.factors)
        }
        if self.spec is None:
            return _plain_matrix(self.formula, values, index)
        matrix = _materialize(self.formula, self.spec, values)
        return _checked(np.asarray(matrix, float)[:, _kept_columns(self.formula, self.spec)], self.names, index)

    def _conform(self, name: str, column: Column, index: pd.Index) -> Column:
        """A new column as the kind that the fit saw."""
        if name not in self.levels:
            return as_numbers(column, name, index, True) if isinstance(column, pd.Categorical) else column
        return pd.Categorical.from_codes(level_codes(name, column, self.levels[name]), self.levels[name])


def level_codes(name: str, column: Column, levels: pd.Index) -> np.ndarray:
    """Each value's place among known levels, or an error that names the unseen ones."""
    codes = levels.get_indexer(column)
    if (unknown := (codes < 0) & ~pd.isna(column)).any():
        unseen = pd.unique(np.asarray(column)[unknown])
        raise ValueError(f"{name!r} has the level {show(unseen)}, which the fit never saw. Use one of {show(levels)}.")
    return codes


def learn_design(formula: Formula, values: dict[str, Column], index: pd.Index) -> tuple[Design, np.ndarray]:
    """The coding of these complete rows, and their design matrix."""
    values = {name: values[name] for name in formula.variables(*formula.factors)}
    levels = {name: column.categories for name, column in values.items() if isinstance(column, pd.Categorical)}
    _refuse_huge_factors(formula, values)
    if all(len(term) == 1 and formula.bare_column(term[0]) for term in formula.terms):
        term_names = {name: _plain_names(name, levels.get(name)) for name in values}
        names = [name for group in term_names.values() for name in group]
        spec = None
        X = _plain_matrix(formula, values, index)
    else:
        from formulaic import ModelSpec

        # The intercept and the strata stay in until the end, since they decide how many columns a factor needs.
        strata = [factor for factor in formula.factors if factor.startswith("strata(")]
        code = " + ".join(["1", *strata, *(":".join(term) for term in formula.terms)])
        matrix = _materialize(formula, ModelSpec.from_spec(code, output="numpy", na_action="ignore"), values)
        spec, kept = matrix.model_spec, _kept_columns(formula, matrix.model_spec)
        labels = [formula.label(name) for name in spec.column_names]
        term_names = {
            formula.label(":".join(factor.expr for factor in term.factors)): [labels[k] for k in columns]
            for term, columns in spec.term_indices.items()
            if not columns or columns[0] in kept
        }
        names = [labels[k] for k in kept]
        X = _checked(np.asarray(matrix, float)[:, kept], names, index)
    if empty := [term for term, columns in term_names.items() if not columns]:
        raise ValueError(f"The factor in {show(empty)} has only one level in these rows. Take it out of the formula.")
    place = {name: k for k, name in enumerate(names)}
    term_columns = {term: tuple(place[name] for name in group) for term, group in term_names.items()}
    return Design(formula, tuple(names), term_columns, levels, spec), X


def _refuse_huge_factors(formula: Formula, values: dict[str, Column]) -> None:
    for expression in formula.factors:
        declared = re.match(r"(?:C|factor|relevel|strata)\((_v\d+_)[,)]", expression)
        name = formula.bare_column(declared[1] if declared else expression)
        if name and (declared or isinstance(values[name], pd.Categorical)):
            count = len(getattr(values[name], "categories", ())) or len(pd.unique(values[name]))
            if count > MAX_LEVELS:
                raise ValueError(
                    f"{name!r} has {count:,} levels, past the limit of {MAX_LEVELS:,} for a factor. Merge levels, "
                    f"convert it to numbers, or use strata({name})."
                )


def _plain_names(name: str, levels: pd.Index | None) -> list[str]:
    return [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]


def _plain_matrix(formula: Formula, values: dict[str, Column], index: pd.Index) -> np.ndarray:
    columns = []
    for name in formula.variables(*formula.factors):
        column = values[name]
        if isinstance(column, pd.Categorical):
            columns += [column.codes == code for code in range(1, len(column.categories))]
        else:
            columns.append(as_numbers(column, name, index))
    return np.array(columns, float).reshape(len(columns), len(index)).T


def _kept_columns(formula: Formula, spec: Any) -> list[int]:
    def is_kept(term: Any) -> bool:
        return term.degree > 1 or (term.degree == 1 and not term.factors[0].expr.startswith("strata("))

    return [k for term, columns in spec.term_indices.items() if is_kept(term) for k in columns]


def _materialize(formula: Formula, spec: Any, values: dict[str, Column]) -> Any:
    from formulaic.errors import DataMismatchWarning

    from survjax.frames.transforms import TRANSFORMS

    table = pd.DataFrame(formula.aliased(values), copy=False)
    for alias, column in formula.aliased(values).items():
        if column.dtype.kind == "m" or (column.dtype.kind == "M" and alias in formula.factors):
            table[alias] = as_numbers(column, formula.label(alias), table.index)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(table, context=FUNCTIONS | TRANSFORMS)
    except Exception as error:
        cause = error.__cause__ or error
        at_fault = [factor for factor in formula.factors if factor in str(error)] or formula.factors
        if isinstance(cause, DataMismatchWarning):
            found = re.search(r"\{(.*)\}", str(cause))
            unseen = re.sub(r"np\.\w+\(([^)]*)\)", r"\1", found[1] if found else str(cause))
            factors = formula.label(", ".join(f for f in formula.factors if re.match("C|factor|relevel|strata", f)))
            raise ValueError(
                f"{factors} has the level {unseen}, which is not among the fit's levels. Use one that is."
            ) from error
        raise formula.evaluation_error(at_fault, values, error) from error


def _checked(X: np.ndarray, names: Any, index: pd.Index) -> np.ndarray:
    for name, column in zip(names, X.T):
        as_numbers(column, name, index)
    return X
