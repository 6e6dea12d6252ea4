"""The coding inside a pickle of the first release, which formulaic evaluated, as today's."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, learn_coding
from survjax.frames.formula import design, terms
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
    labels = {"names": old.design.names, "term_columns": old.design.term_columns}
    with suppress(ValueError):
        coding = learn_coding(rows)[0]
        again, is_stacked = coding.design.matrix(rows), len(X) > len(index)  # a shared baseline's X was made by hand
        if is_stacked or (again.shape == X.shape and np.allclose(again, X, atol=1e-9 * np.abs(X).max(initial=0))):
            kinds = {name: kind for name, kind in coding.kinds.items() if name in columns}
            return replace(coding, kinds=kinds, design=replace(coding.design, **labels), strata=old.strata)
    refusal = "An earlier release coded this fit's terms in a way that has been corrected. To predict, fit it again."
    return Coding(formula, {}, {}, design.Design(**labels, variables={}, blocks=()), old.strata, refusal)
