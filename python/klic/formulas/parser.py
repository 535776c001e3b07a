"""Parse Python formulas.

formulaic sees only safe aliases, never a column's name. A name therefore cannot run as code, hide
a function, or be confused with another name that formulaic would sanitise to the same identifier.
"""

import keyword
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import groupby, product
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from klic.errors import ArgumentError, LimitError
from klic.formulas.design import Subset
from klic.formulas.history import with_history, without_ranges
from klic.formulas.parsed import ALIAS, Parsed
from klic.limits import MAX_COLUMNS, MAX_TERMS, check_columns
from klic.tables.frames import refuse_column
from klic.wording import quote

_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)`
      | \bQ\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)
      | '[^']*' | "[^"]*"
      | (?P<word>[^\s`'"~+\-*/:^%(){}\[\],=<>!&|@]+) (?=(?P<call>\s*(?:\(|=(?!=)))?)""",
    re.VERBOSE,
)
_SUMMAND = rf"(?:{ALIAS.pattern}|(?!offset)[\w.]+\({ALIAS.pattern}\))"
# A sum of more columns than formulaic parses quickly. It takes a time that grows with their square.
_LONG = 30
_SUM = re.compile(rf"(?<=[~+(])\s*{_SUMMAND}(?:\s*\+\s*{_SUMMAND}){{{_LONG},}}(?=\s*(?:[-+)]|$))")
_TYPES = ("bool", "int", "float", "str")

Terms = list[list[str]]


def parse_scope(
    formula: object, columns: list[str], offset: str | None, not_covariates: Collection[str]
) -> Parsed:
    """Parse the full formula. `.` is every column but the response's and `not_covariates`."""
    if not isinstance(formula, str) or "~" not in formula:
        raise ArgumentError('The formula must be a string with a response, such as "y ~ x1 + x2".')
    parsed = _parse(formula, columns, not_covariates, offset)
    if parsed.response is None:
        raise ArgumentError(f"The formula {formula!r} needs one response, to the left of the ~.")
    outcomes = parsed.outcomes
    parts = (parsed.response, *parsed.counts)
    for part in parts:
        if not ALIAS.search(part):
            raise ArgumentError(f"The response has {part!r} in place of a column. Name a column.")
    for factor in parsed.factors:
        alone = len(outcomes) == 1 and parsed.reads(factor) == [(outcomes[0], 0)]
        if alone or factor in parts:
            raise ArgumentError(
                f"The term {parsed.label(factor)!r} repeats the response on the right of the "
                "formula. Remove it, or put it in `lag()` if you mean an earlier wave."
            )
    return parsed


def names_on_left(formula: object) -> list[str]:
    tokens = _TOKEN.finditer(str(formula).partition("~")[0])
    return [token["word"] or token["ticked"] or token["quoted"] for token in tokens]


def parse_dropout(formula: object, columns: list[str]) -> Parsed:
    if isinstance(formula, str):
        parsed = _parse(formula, columns, columns, None)
        if parsed.response is None:
            return parsed
    raise ArgumentError('It must be a formula with no left side, such as "~ y + dose".')


def parse_subsets(formulas: Any, columns: list[str], argument: str) -> list[Subset]:
    """Parse one formula, a list of them, or a mapping from names to formulas."""
    if isinstance(formulas, str):
        formulas = [formulas]
    if not isinstance(formulas, Collection):
        raise ArgumentError(f"`{argument}` must be a list of strings.")
    named = formulas.items() if isinstance(formulas, Mapping) else [(None, f) for f in formulas]
    subsets = []
    for name, formula in named:
        if not isinstance(formula, str):
            raise ArgumentError(f'`{argument}` must hold strings such as "x1 + x2".')
        parsed = _parse(quote(formula) if formula in columns else formula, columns, columns, None)
        subsets.append(
            Subset(
                terms=[[parsed.label(factor) for factor in term] for term in parsed.terms],
                name=None if name is None else str(name),
                response=parsed.response and parsed.code(parsed.response),
                intercept=parsed.intercept,
                offsets=[parsed.code(expression) for expression in parsed.offsets],
            )
        )
    return subsets


def _sides(text: str) -> list[Terms]:
    """The terms on each side of the ~. Two aliases stand in for each run of a long sum.

    Nothing else in the formula names the columns of a run, so it treats them all alike.
    """
    mentions = Counter(ALIAS.findall(text))
    runs: dict[str, list[str]] = {}

    def shorten(found: re.Match[str]) -> str:
        parts = []
        summands = [summand.strip() for summand in found[0].split("+")]
        for alone, group in groupby(summands, lambda s: mentions[s.rstrip(")").split("(")[-1]] < 2):
            run = list(group)
            if alone and len(run) > 2:
                first, second = f"_run{len(runs)}_", f"_run{len(runs) + 1}_"
                runs[first], runs[second], run = run[:1], run[1:], [first, second]
            parts += run
        return " + ".join(parts)

    sides = _written_out(_SUM.sub(shorten, text))
    if not runs:
        return sides
    terms = [term for side in sides for term in side]
    inside = any("_run" in factor and factor not in runs for term in terms for factor in term)
    if inside or any(sum(factor in runs for factor in term) > 1 for term in terms):
        return _written_out(text)
    check_columns(sum(len(runs.get(f, "1")) for t in terms for f in t) - len(terms), search=True)
    return [
        [list(term) for short in side for term in product(*(runs.get(f, [f]) for f in short))]
        for side in sides
    ]


@lru_cache(maxsize=64)
def _written_out(text: str) -> list[Terms]:
    """Cached, because parsing is a tenth of a small search and studies repeat one formula."""
    if text.count("+") > MAX_TERMS or (
        re.search(r"[*:^/]", text) and _most_terms(text) > MAX_TERMS
    ):
        raise LimitError(
            f"The formula's interactions are too many to write out; the limit is {MAX_COLUMNS} "
            "columns. Use fewer, or a lower power, as in `(a + b + c)**2`, or add them to the "
            "data as columns."
        )
    tree = Formula(text)
    sides = getattr(tree, "lhs", []), getattr(tree, "rhs", tree)
    if any(isinstance(side, tuple) for side in sides):
        raise ArgumentError("The formula has a |. A marginal model has one part.")
    return [[[factor.expr for factor in term.factors] for term in side] for side in sides]


def _most_terms(text: str) -> float:
    """A bound on the terms that formulaic would write out, found without doing so."""
    nodes = [DefaultFormulaParser().get_ast(text)]
    for node in nodes:
        nodes += getattr(node, "args", [])
    size: dict[int, float] = {}
    for node in reversed(nodes):
        parts = [size[id(arg)] for arg in getattr(node, "args", [])]
        symbol = node.operator.symbol if len(parts) == 2 else ""
        if symbol in ("**", "^") and str(node.args[1]).isdigit():
            # It lists every ordered choice, each at a small part of the cost of a term.
            power = min(int(str(node.args[1])), 30)
            terms = sum(math.comb(int(parts[0]), i + 1) for i in range(power))
            slow = terms > MAX_COLUMNS and parts[0] ** power > 40 * MAX_TERMS
            found = math.inf if slow else terms
        elif symbol in ("*", ":"):
            found = parts[0] * parts[1] + sum(parts) * (symbol == "*")
        else:
            found = sum(parts) or 1
        size[id(node)] = min(found, MAX_TERMS + 1)
    return size[id(nodes[0])]


def _parse(
    formula: str, columns: list[str], not_covariates: Collection[str], offset: str | None
) -> Parsed:
    aliases: dict[str, str] = {}
    known = set(columns)

    def alias(name: str) -> str:
        if name not in known:
            refuse_column(name, "the formula", columns)
        return aliases.setdefault(name, f"_klic{len(aliases)}_")

    def replace(token: re.Match[str]) -> str:
        word = token["word"]
        if word is None:
            name = token["ticked"] or token["quoted"]
            return token[0] if name is None else alias(name)
        head, dot, attribute = word.partition(".")
        if word == ".":
            if "~" not in formula[: token.start()] or known <= set(not_covariates):
                raise ArgumentError("`.` can stand only on the right of the main formula.")
            taken = {*not_covariates, *names_on_left(formula)}
            return f"({' + '.join(alias(name) for name in columns if name not in taken)})"
        if word[0].isdigit() or not head or (head in ("np", "contr") and dot):
            return word
        if token["call"] is not None:
            return alias(head) + dot + attribute if dot and head in known else word
        if word not in known and (keyword.iskeyword(word) or word in (*TRANSFORMS, *_TYPES)):
            return word
        if word not in known and head in known and hasattr(pd.Series, attribute.split(".")[0]):
            return alias(head) + dot + attribute
        return alias(word)

    text = _TOKEN.sub(replace, formula)
    if offset is not None:
        text += f" + offset({alias(offset)})"
    names = {value: key for key, value in aliases.items()}
    try:
        left, terms = _sides(without_ranges(text))
    except (FormulaicError, SyntaxError) as error:
        reason = ALIAS.sub(lambda found: names[found[0]], str(error).splitlines()[0])
        raise ArgumentError(
            f"The formula {formula!r} cannot be read: {reason} Put names that have spaces or "
            "symbols in backticks, and a chain of methods in I()."
        ) from None
    for factor in (f for term in terms if term != ["1"] for f in term):
        if re.fullmatch(r"[\d.]+", factor):
            raise ArgumentError(
                f"The formula {formula!r} has the number {factor} as part of a term.",
                f"Wrap arithmetic in I(), as in `I({factor} * x)`.",
            )
        if not ALIAS.search(factor):
            refuse_column(factor, "the formula", columns)
    offsets = [term[0] for term in terms if len(term) == 1 and term[0].startswith("offset(")]
    responses = [factor for term in left for factor in term]
    if len(responses) > 1:
        raise ArgumentError(
            f"The formula {formula!r} has several responses. Wrap arithmetic in I(), as in I(a/b)."
        )
    parsed = Parsed(
        response=responses[0] if responses else None,
        terms=[term for term in terms if term != ["1"] and term[0] not in offsets],
        intercept=["1"] in terms,
        offsets=offsets,
        names=names,
    )
    return with_history(parsed)
