"""The coding inside a pickle of the first release, which formulaic evaluated, as today's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, learn_coding
from survjax.frames.formula import terms
from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.table import Column


class Formula(NamedTuple):
    """Its expressions had been rewritten; `spellings` pairs each with how it was written."""

    text: str
    columns: tuple[str, ...]
    response: tuple[str, ...]
    terms: tuple
    specials: tuple
    spellings: tuple[tuple[str, str], ...]


class Design:
    """Only its `names` and `term_columns` are read."""


def is_released(coding: Coding) -> bool:
    """Whether this coding is of the first release."""
    return isinstance(coding.formula, Formula)


def upgraded(old: Any, columns: dict[str, Column], index: pd.Index, X: np.ndarray) -> Coding:
    """The same coding, learnt again from the fitted rows, which the pickle holds. The strata stay as fitted."""
    written = dict(old.formula.spellings)

    def restored(expressions: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(written.get(expression, expression) for expression in expressions)

    formula = terms.Formula(
        old.formula.text,
        old.formula.columns,
        restored(old.formula.response),
        tuple(map(restored, old.formula.terms)),
        tuple((name, restored(arguments)) for name, arguments in old.formula.specials),
    )
    # jump() columns were not kept, and need only be numbers.
    rows = Evaluator(formula, dict.fromkeys(formula.jump_variables, np.zeros(len(index))) | columns, index)
    coding = learn_coding(rows)[0]
    coding = replace(coding, kinds={name: coding.kinds[name] for name in columns if name in coding.kinds})
    again, is_stacked = coding.design.matrix(rows), len(X) > len(index)  # a shared baseline's rows were made by hand
    if not is_stacked and (again.shape != X.shape or not np.allclose(again, X, atol=1e-9 * np.abs(X).max(initial=0))):
        refusal = "An earlier release coded this fit's terms wrongly, so it cannot predict. Fit the model again."
        coding = replace(coding, refusal=refusal)
    design = replace(coding.design, names=old.design.names, term_columns=old.design.term_columns)
    return replace(coding, design=design, strata=old.strata)
