"""The right side of a formula as a list of terms, by the operators that R gives them.

The intercept is the term of no factors.
"""

import ast
import re
from collections.abc import Iterable
from functools import reduce

from survjax.frames.formula.terms import ALIAS, Term


def split(code: str, separators: str) -> list[str]:
    """The pieces between those matches of a pattern that lie outside brackets and quotes, with each match between."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(rf"""'[^']*'|"[^"]*"|[][(){{}}]|(?P<separator>{separators})""", code):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if match["separator"] and not depth:
            pieces += [code[start : match.start()].strip(), match[0]]
            start = match.end()
    return [*pieces, code[start:].strip()]


def expand_terms(code: str) -> tuple[list[Term], bool]:
    """The terms, with main effects ahead of interactions; and whether there is an intercept."""
    terms = _sum(code, is_whole=True)
    return sorted(filter(None, terms), key=len), () in terms


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The first spelling of each."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(first + second for first in left for second in right)


def _sum(code: str, is_whole: bool = False) -> list[Term]:
    pieces, is_removal = ["+", *split(code, "[-+]")], False
    terms: list[Term] = [()] if is_whole else []
    for place in range(1, len(pieces), 2):
        is_removal ^= pieces[place - 1] == "-"
        if not pieces[place] and place + 1 < len(pieces):  # a sign, as in a + -b
            continue
        own = [()] if pieces[place] == "0" else _product(pieces[place])
        is_removal ^= pieces[place] == "0"
        if is_removal and () in own and not is_whole:
            raise SyntaxError("to remove the intercept, put - 1 or 0 outside all brackets.")
        if is_removal:
            removed = set(map(frozenset, own))
            terms = [term for term in terms if frozenset(term) not in removed]
        else:
            terms += own
        is_removal = False
    return _distinct(terms)


def _product(code: str) -> list[Term]:
    if ALIAS.fullmatch(code):  # a dot may stand for very many
        return [(code,)]
    first, *others = split(code, r"(?<!\*)\*(?!\*)|/")
    terms = _interaction(first)
    for operator, piece in zip(others[::2], others[1::2]):
        own = _interaction(piece)
        added = own + _crossed(terms, own) if operator == "*" else _crossed([sum(terms, ())], own)
        terms = _distinct(terms + added)
    return terms


def _interaction(code: str) -> list[Term]:
    return reduce(_crossed, map(_power, split(code, ":")[::2]))


def _power(code: str) -> list[Term]:
    base, *rest = split(code, r"\*\*|\^")
    if rest and (len(rest) > 2 or not rest[1].isdecimal() or not int(rest[1])):
        raise SyntaxError("a power of terms must be one whole number, as in (a + b + c)^2.")
    terms = _operand(base)
    return reduce(_crossed, [terms] * min(int(rest[1]), len(terms))) if rest and terms else terms


def _operand(code: str) -> list[Term]:
    if code == "1":
        return [()]
    if code[:1] == "(" and code[-1:] == ")":
        return _sum(code[1:-1])
    # Braces hold Python code, whose operators are not those of terms.
    is_code = code[:1] == "{" and code[-1:] == "}"
    node = ast.parse(code[1:-1].strip() if is_code else code, mode="eval").body
    expression = ast.unparse(node)
    if isinstance(node, ast.Call) or ALIAS.fullmatch(expression):
        return [(expression,)]
    if is_code or isinstance(node, ast.Subscript | ast.Attribute | ast.Name):
        return [(f"I({expression})",)]
    raise SyntaxError(f"{code} is no term.")
