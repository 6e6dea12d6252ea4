"""From a formula's text to a `Formula`.

Every column is renamed to a plain alias first, so that dots, spaces, accents and Python's keywords are safe anywhere.
"""

import ast
import re
from functools import lru_cache

from survjax.frames.formula.algebra import expand_terms, split
from survjax.frames.formula.functions import RETIRED
from survjax.frames.formula.terms import ALIAS, ALL_EVENTS, FRAILTY_OPTIONS, NO_INTERCEPT, Formula
from survjax.frames.table import tidy_name

SPECIALS = ("strata", "offset", "cluster", "jump", "tt", "frailty")
_RESERVED = {"True", "False", "None", "TRUE", "FALSE", "NA", "np", "contr", "and", "or", "not", "in", "if", "else"}
_RESERVED |= {"T", "F", "Inf", "int", "float", "str", "bool", "Treatment", "Sum", "Helmert", "Poly", "Diff"}
_TEXT = r"""'[^']*'|"[^"]*\""""
_TOKEN = re.compile(
    rf"(?P<text>{_TEXT})|`(?P<quoted>[^`]+)`|(?P<range>(?:(?<=[(,=%])\s*-)?\d+(?:\.\d+)?\s*:\s*-?\d+(?:\.\d+)?)"
    r"|(?P<number>\.?\d[\w.]*)|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?|(?P<other>%in%|%%|%/%|!=|&&|\|\||\S)"
)
_R_FUNCTIONS = {"as.factor": "factor", "is.na": "is_na"}
_R_FUNCTIONS |= {f"as.{kind}": f"as_{kind}" for kind in ("numeric", "integer", "character", "Date")}
# These have R's precedence, where Python's & and | would bind ahead of a comparison, and ^ means exclusive or.
_R_OPERATORS = {"^": "**", "!": " not ", "&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_TIGHT_OPERATORS = {"%in%": " in ", "%%": " % ", "%/%": " // "}  # in R these bind ahead of * and +
_LOOSER = {*"+-*/%<>=!,", "and", "or", "not", *_TIGHT_OPERATORS}
_DOT = r"(^|[+(*:])\s*\.\s*(?=$|[-+*:^)])"
_EXAMPLE = '"Surv(time, status) ~ age + strata(sex)"'


@lru_cache(maxsize=256)
def parse(text: str, table_columns: tuple[str, ...]) -> Formula:
    """Parse `Surv(...) ~ terms`. A dot stands for every column that the formula does not name."""
    code, columns = _alias_columns(text, table_columns)
    _refuse_other_dialects(code)
    sides = split(code, "~")[::2]
    if len(sides) != 2:
        raise ValueError(f"The formula {text!r} needs one ~, as in {_EXAMPLE}.")
    formula = Formula(text, columns, (), (), ())
    try:
        response, limits = _response(sides[0])
        terms, has_intercept = expand_terms(sides[1])
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the formula {text!r}: {formula.label(str(error).splitlines()[0])} Write it like {_EXAMPLE}, "
            "with comparisons inside I(), and names that hold spaces or symbols in backticks."
        ) from error
    model_terms = []
    specials = [("interval", limits)] if limits else []
    within = []
    specials += [] if has_intercept else [(NO_INTERCEPT, ())]
    for term in terms:
        calls = [call for call in map(_call, term) if call and call[0] in SPECIALS]
        if len(term) > 1 and (refused := [name for name, _ in calls if name != "strata"]):
            raise ValueError(f"{formula.label(':'.join(term))}: {refused[0]}() cannot be part of an interaction.")
        if len(calls) == len(term):
            specials += calls + [option for factor in term for option in _frailty_options(factor)]
        else:
            model_terms.append(term)
            within += calls
    # As in R, strata() stratifies wherever it stands.
    return Formula(text, columns, response, tuple(model_terms), tuple(dict.fromkeys(specials + within)))


def _refuse_other_dialects(code: str) -> None:
    """What R's packages write in a formula, and what to write here."""
    code = re.sub(_TEXT, "", code)
    if re.search(r"_v\d+_::", code):
        raise ValueError("A formula here names no package. Take out each :: and the name before it.")
    if found := re.search(rf"(?<![\w.])({'|'.join(RETIRED)})\s*\(", code):
        raise ValueError(f"A formula here has no {found[1]}(). {RETIRED[found[1]]}")
    if re.search(r"[~+]\s*\(\s*1\s*\|", code):
        raise ValueError("Write a random intercept, (1 | g), as frailty(g, distribution='gaussian') in coxph.")


def _alias_columns(text: str, table_columns: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    known = {tidy_name(name) for name in table_columns}
    columns: dict[str, int] = {}
    opened: list[str] = []  # the brackets that are open: "(" groups terms, and the others hold code

    def alias(name: str) -> str:
        return f"_v{columns.setdefault(name, len(columns))}_"

    def replace(match: re.Match) -> str:
        name = match["name"]
        after = match["after"] or ""
        symbol = match["other"]
        in_code = set(opened) - {"("}
        if match["quoted"]:
            return alias(match["quoted"])
        if match["range"] and opened[-1:] not in (["["], ["{"]):
            return f"seq({match['range'].replace(':', ', ')})"
        if match["number"]:
            return re.sub(r"^(\d+)L$", r"\1", match[0])
        if name and after.endswith("="):
            return name.replace(".", "_").replace("from", "start") + after  # an option, such as Boundary.knots
        if name:
            opened.extend(["call"] if after else [])
            return name_or_column(name, bool(after)) + after
        if symbol in ("(", "[", "{"):
            opened.append(symbol)
        elif symbol in (")", "]", "}") and opened:
            opened.pop()
        if symbol == "%in%" and not in_code:
            raise ValueError("Write a nested term as a:b or b/a, and a test of membership as I(a %in% c(1, 2)).")
        return _R_OPERATORS.get(symbol, match[0]) if in_code else match[0]

    def name_or_column(name: str, is_called: bool) -> str:
        if name in known and not is_called:
            return alias(name)
        if is_called and name in _R_FUNCTIONS:
            return _R_FUNCTIONS[name]
        # A column's name may hold dots too, so the longest that fits is taken for the owner of a method.
        owners = [name[:k] for k in range(len(name)) if name[k] == "." and name[:k] in known - _RESERVED]
        if owners and (is_called or re.fullmatch(r"\.dt\.(?!days$)\w+", name[len(owners[-1]) :])):
            return alias(owners[-1]) + name[len(owners[-1]) :]
        return name if is_called or name.partition(".")[0] in _RESERVED else alias(name)

    left, tilde, right = _bracket_tight_operators(_TOKEN.sub(replace, tidy_name(text))).partition("~")
    if re.search(_DOT, right):
        listed = list(columns)
        named = {tidy_name(listed[int(k)]) for k in ALIAS.findall(left + "".join(re.findall(r"\w\(.*?\)", right)))}
        everything = " + ".join(alias(tidy_name(name)) for name in table_columns if tidy_name(name) not in named)
        right = re.sub(_DOT, rf"\1({everything or 1})", right)
    return left + tilde + right, tuple(columns)


def _bracket_tight_operators(code: str) -> str:
    """Put each of R's %op% in brackets with its two operands."""
    if "%" not in code:
        return code
    tokens = re.findall(rf"{_TEXT}|%in%|%%|%/%|\*\*\s*-?|\d[\d.]*[eE][-+]\d+|[\w.]+|\s+|.", code)

    def is_sign(place: int) -> bool:
        before = "".join(tokens[:place]).rstrip()
        return tokens[place] == "-" and not re.search(r"""(?<!\band)(?<!\bor)(?<!\bnot)(?<=[\w.)\]'"])$""", before)

    def edge(place: int, step: int) -> int:
        """The last token of the operand on one side."""
        depth = 0
        while 0 <= place + step < len(tokens):
            token = tokens[place + step]
            depth += step * ((token in ("(", "[", "{")) - (token in (")", "]", "}")))
            if depth < 0 or (depth == 0 and token in _LOOSER and not is_sign(place + step)):
                break
            place += step
        return place

    while found := [place for place, token in enumerate(tokens) if token in _TIGHT_OPERATORS]:
        low, high = edge(found[0], -1), edge(found[0], 1)
        tokens[found[0]] = _TIGHT_OPERATORS[tokens[found[0]]]
        tokens[low : high + 1] = [" ", "(", *tokens[low : high + 1], ")", " "]
    return "".join(tokens)


def _call(expression: str) -> tuple[str, tuple[str, ...]] | None:
    """The name and positional arguments, when the whole expression is one call."""
    if expression.isidentifier():
        return None
    try:
        node = ast.parse(expression, mode="eval").body
    except SyntaxError:
        return None
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id in SPECIALS and ((node.keywords and node.func.id != "frailty") or not node.args):
            raise ValueError(f"{node.func.id}() takes columns and no options, as in {node.func.id}(x).")
        return node.func.id, tuple(ast.unparse(argument) for argument in node.args)
    return None


def _frailty_options(expression: str) -> list[tuple[str, tuple[str, ...]]]:
    """The distribution and the variance, as code, of a frailty() term that gives either."""
    node = ast.parse(expression, mode="eval").body
    if not isinstance(node, ast.Call) or getattr(node.func, "id", "") != "frailty" or not node.keywords:
        return []
    given = {
        "distribution" if own.arg == "dist" else own.arg: getattr(own.value, "value", ...) for own in node.keywords
    }
    match given.pop("distribution", "gamma"), given.pop("theta", None), len(given):
        case "gamma", None, 0:
            return []
        case "gamma" | "gaussian" as name, None | int() | float() as theta, 0 if theta is None or 0 <= theta < 1e3:
            return [(FRAILTY_OPTIONS, (repr(name), repr(theta)))]
    raise ValueError(
        "frailty() takes distribution='gamma' or 'gaussian', and as theta a fixed variance from 0 to below 1,000."
    )


def _response(code: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The times and the status; and for censoring on the left or in an interval, the limits, with NA for none."""
    node = ast.parse(code, mode="eval").body
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Surv":
        named = {keyword.arg: keyword.value for keyword in node.keywords}
        parts = tuple(map(ast.unparse, node.args + [named.pop(k) for k in ("time", "time2", "event") if k in named]))
        kind = getattr(named.pop("type"), "value", "") if "type" in named else None
        match kind, parts, len(named):
            case (None | "right", [_, _], 0) | (None | "counting", [_, _, _], 0):
                return parts, ()
            case None | "right", [time], 0:
                return (time, ALL_EVENTS.format(time)), ()  # as in R, every row ends in an event
            case "left", [time, status], 0:
                return parts, (f"ifelse({status}, {time}, NA)", time)
            case "interval2", [_, _], 0:
                lower, upper = (f"ifelse(abs({part}) == Inf, NA, {part})" for part in parts)
                return (f"ifelse(is_na({lower}), {upper}, {lower})", f"not is_na({upper})"), (lower, upper)
    raise ValueError(
        "The left side of the formula must be Surv(time, status) or Surv(start, stop, status). survreg and "
        "kaplan_meier also take Surv(time, status, type='left') and Surv(left, right, type='interval2')."
    )


def parse_part(formula: Formula, number: int, name: str, text: str, table_columns: tuple[str, ...]) -> Formula:
    """The formula with the terms of a further parameter, which come as "~ x + z"."""
    if not isinstance(text, str) or not text.strip().startswith("~"):
        raise ValueError(f"The covariates of {name!r} are a formula with no left side, such as '~ sex', not {text!r}.")
    own = parse(formula.text.partition("~")[0] + text, table_columns)
    if own.without("interval").specials or any("pspline(" in code for code in own.factors):
        raise ValueError(
            f"The formula of {name!r} has an intercept and plain terms. Take out - 1, or such as strata() or pspline()."
        )
    return formula.with_part(number, name, own)
