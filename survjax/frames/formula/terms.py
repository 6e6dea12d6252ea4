"""`Formula`: a formula taken apart into its response, its terms, and special terms such as strata()."""

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

from survjax.frames.table import quoted

ALIAS = re.compile(r"_v(\d+)_")
PART = re.compile(r"\b_on(\d+)x(\w+)")  # a factor of 1 that leads the terms of a model's further parameter
NO_INTERCEPT = "no intercept"  # the special that - 1 or 0 + stands for
FRAILTY_OPTIONS = "frailty options"  # the special that holds those, if they are not the defaults
ALL_EVENTS = "as_integer(not is_na({}))"  # the status of Surv(time)
Term = tuple[str, ...]  # the expressions that it is the product of


def is_strata(expression: str) -> bool:
    """Whether a factor of a term is strata(...)."""
    return expression.startswith("strata(")


def part_of(term: Term) -> int:
    """The number of the parameter that a term is for: 0, unless it came by `Formula.with_part`."""
    return int(match[1]) if (match := PART.fullmatch(term[0])) else 0


class Formula(NamedTuple):
    """A parsed formula. Its expressions are Python code in which `_vk_` stands for `columns[k]`."""

    text: str
    columns: tuple[str, ...]
    response: tuple[str, ...]  # (time, status) or (start, stop, status)
    terms: tuple[Term, ...]
    specials: tuple[tuple[str, tuple[str, ...]], ...]  # (name, arguments)

    def label(self, expression: str) -> str:
        """An expression in the user's own column names."""
        return ALIAS.sub(lambda match: self.columns[int(match[1])], PART.sub(r"\2", expression))

    def variables(self, *expressions: str) -> list[str]:
        """The columns that some expressions read."""
        return list(dict.fromkeys(self.columns[int(k)] for k in ALIAS.findall(" ".join(expressions))))

    def variables_named(self, pattern: str) -> list[str]:
        """The columns with such names that the formula mentions, or once did."""
        return [name for name in self.columns if re.fullmatch(pattern, name)]

    def special(self, name: str) -> list[str]:
        """The arguments of all terms such as name(...)."""
        found = [argument for kind, arguments in self.specials if kind == name for argument in arguments]
        return list(dict.fromkeys(found)) if name == "strata" else found

    def bare_column(self, expression: str) -> str | None:
        """The column, when the expression is nothing but its name."""
        return self.columns[int(match[1])] if (match := ALIAS.fullmatch(expression)) else None

    @property
    def factors(self) -> list[str]:
        """The expressions that the model's terms are products of."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def predictor_terms(self) -> list[str]:
        """The expressions that a prediction needs a value of."""
        return [*self.factors, *self.special("strata"), *self.special("offset")]

    @property
    def fitting_terms(self) -> list[str]:
        """The expressions that only a fit needs a value of."""
        return [*self.response, *self.special("cluster"), *self.special("tt"), *self.special("frailty")]

    @property
    def predictors(self) -> list[str]:
        """The columns that those read."""
        return self.variables(*self.predictor_terms)

    @property
    def jump_variables(self) -> list[str]:
        """The columns that jump() terms read, in which a missing value means never."""
        return self.variables(*self.special("jump"))

    @property
    def has_intercept(self) -> bool:
        """False after - 1 or 0 +."""
        return (NO_INTERCEPT, ()) not in self.specials

    @property
    def frailty(self) -> tuple[str, float | None]:
        """The distribution of any frailty, and its variance if that is fixed."""
        name, variance = map(ast.literal_eval, self.special(FRAILTY_OPTIONS) or ["'gamma'", "None"])
        return name, variance

    def without(self, *names: str) -> "Formula":
        """This formula without such special terms."""
        return self._replace(specials=tuple(special for special in self.specials if special[0] not in names))

    def with_terms(self, terms: Sequence[Term]) -> "Formula":
        """This formula with other terms, and its text to match."""
        options = "".join(map(", {}={}".format, ("distribution", "theta"), self.special(FRAILTY_OPTIONS)))
        shown = self.without("interval", NO_INTERCEPT, FRAILTY_OPTIONS).specials
        specials = [f"{name}({', '.join(parts)}{options if name == 'frailty' else ''})" for name, parts in shown]
        specials += [] if self.has_intercept else ["0"]
        code = f"Surv({', '.join(self.response)}) ~ {' + '.join([*map(':'.join, terms), *specials]) or 1}"
        text = ALIAS.sub(lambda match: quoted(self.columns[int(match[1])]), PART.sub(r"\2", code))
        if self.special("interval"):
            text = f"{self.text.partition('~')[0]}~{text.partition('~')[2]}"
        return self._replace(text=text, terms=tuple(terms))

    def with_part(self, number: int, name: str, other: "Formula") -> "Formula":
        """This formula with another's terms too, for a further parameter. They are coded apart, as in name:x."""
        columns = tuple(dict.fromkeys(self.columns + other.columns))

        def renamed(code: str) -> str:
            return ALIAS.sub(lambda match: f"_v{columns.index(other.columns[int(match[1])])}_", code)

        terms = tuple((f"_on{number}x{name}", *map(renamed, term)) for term in other.terms)
        found = self._replace(columns=columns, terms=self.terms + terms)
        if len({found.label(":".join(term)) for term in found.terms}) < len(found.terms):
            raise ValueError(f"The column {name!r} has the name of one of the model's parameters. Rename it.")
        return found

    def as_groups(self) -> "Formula":
        """This formula with every term read as a grouping column. Those lead the strata."""
        groups = tuple(factor for factor in self.factors if not is_strata(factor))
        return self._replace(terms=(), specials=(("strata", groups), *self.specials))

    @property
    def n_groups(self) -> int:
        """After `as_groups`, how many of the strata's expressions are grouping columns."""
        _, groups = self.specials[0]
        return len(groups)
