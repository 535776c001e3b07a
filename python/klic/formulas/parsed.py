"""A Python formula as the plain data that a result keeps. None of it needs formulaic or pandas."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from klic.arrays import Bools
from klic.errors import ArgumentError
from klic.rows.history import History
from klic.rows.roles import Lag, Reach, Uses, refuse_call, shifted
from klic.saved import saved
from klic.tables.schema import Kind
from klic.wording import quote

ALIAS = re.compile(r"_klic\d+_")
_NAME = rf"({ALIAS.pattern})"
_AS_FACTOR = re.compile(rf"\bC\({_NAME}[,)]")
_AS_TEXT = re.compile(
    rf"""{_NAME}\.(?:str\.|map\(|apply\(|astype\((?!float|int)|\w+\([\[({{]?['"])"""
    rf"""|{_NAME}(?: [=!]= |, \[)['"]|['"] [=!]= {_NAME}"""
)
# Functions whose value in a row depends on that row alone, once they have their saved state.
_ROW_WISE = re.compile(
    r"[CI]|lag|offset|abs|sqrt|(log|exp)\d*|bs|c[crs]|poly|center|scale|standardize|contr(\.\w+)?"
    r"|Treatment|Poly|Sum|Helmert|Diff|np(\.(where|clip|round|pi|e))?"
)

Form = dict[str, Any]  # what turns a column's Variable back into the column


@saved("Call")
@dataclass(frozen=True)
class Call:
    """One call of lag() or of a summary."""

    function: str
    text: str
    inner: str
    k: int
    fill: Any


@saved("Parsed")
@dataclass(frozen=True)
class Parsed:
    """Expressions are in terms of aliases; `names` maps each alias back to its column."""

    response: str | None
    terms: list[list[str]]  # each term's factors
    intercept: bool
    offsets: list[str]
    names: dict[str, str]
    # The aliases that stand for a computed column, which is named by its code.
    summaries: dict[str, Call] = field(default_factory=dict)

    def code(self, expression: str) -> str:
        """An expression as the user would write it."""
        return ALIAS.sub(lambda found: self._spelt(found[0]), expression)

    def _spelt(self, alias: str) -> str:
        return self.names[alias] if alias in self.summaries else quote(self.names[alias])

    def label(self, expression: str) -> str:
        """`code`, but a bare column needs no backticks."""
        return self.names.get(expression) or self.code(expression)

    def variables(self, *expressions: str) -> list[str]:
        aliases = ALIAS.findall(" ".join(expressions))
        return [self.names[alias] for alias in dict.fromkeys(aliases)]

    def reads(self, *expressions: str) -> list[tuple[str, int]]:
        """Each column, with how many waves back it is read."""
        found = []
        for expression in expressions:
            if expression in self.names:
                found.append((self.names[expression], 0))
                continue
            outer, calls = split_lags(expression)
            found += [(name, 0) for name in self.variables(outer)]
            found += [(name, call.k) for call in calls for name in self.variables(call.inner)]
        return list(dict.fromkeys(found))

    def inputs(self, *expressions: str) -> list[str]:
        return [shifted(name, k) for name, k in self.reads(*expressions)]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def expressions(self) -> list[str]:
        return [*filter(None, [self.response]), *self.factors, *self.offsets]

    @property
    def outcomes(self) -> list[str]:
        """The columns that the response reads in its own wave."""
        return [name for name, k in self.reads(str(self.response)) if not k]

    @property
    def reaches(self) -> dict[str, list[Reach]]:
        """For each summary that is not inside another, how it reaches the table's columns."""

        def through(alias: str, functions: list[str], k: int) -> list[Reach]:
            if (call := self.summaries.get(alias)) is None:
                return [Reach(self.names[alias], functions, k)]
            given = [*functions, call.function], k + call.k
            return [
                reach for inner in ALIAS.findall(call.inner) for reach in through(inner, *given)
            ]

        used = ALIAS.findall(" ".join(self.expressions)) if self.summaries else []
        return {self.names[a]: through(a, [], 0) for a in used if a in self.summaries}

    @property
    def counts(self) -> list[str]:
        """The successes and the failures, if the response is cbind()."""
        if not str(self.response).startswith("cbind("):
            return []
        call = ast.parse(str(self.response), mode="eval").body
        if not isinstance(call, ast.Call) or len(call.args) != 2 or call.keywords:
            raise ArgumentError("Write a binomial response as `cbind(successes, failures)`.")
        return [ast.unparse(argument) for argument in call.args]

    @property
    def uses(self) -> Uses:
        response = [] if self.response is None or self.counts else [self.response]
        if self.response and split_lags(self.response)[1] and (self.counts or not self.outcomes):
            raise ArgumentError("`lag()` belongs on the right of the formula. Move it there.")
        expressions = [*response, *self.factors, *self.offsets]
        computed = [expression for expression in expressions if expression not in self.names]
        plain = [_without_lags(expression) for expression in computed]
        factors = set(self.variables(*(a for e in plain for a in _AS_FACTOR.findall(e))))
        texts = self.variables(*(found[0] for e in plain for found in _AS_TEXT.finditer(e)))
        direct = factors | {self.names[e] for e in (*expressions, *plain) if e in self.names}
        calls = dict.fromkeys(call for e in computed for call in split_lags(e)[1])
        return Uses(
            variables=[name for name, k in self.reads(*expressions) if not k],
            as_factor=factors.union(texts),
            inside=set(self.variables(*computed)) - direct,
            lags=[
                Lag(self.code(c.text), self.variables(c.inner), c.k, c.fill is not None)
                for c in calls
            ],
        )


@saved("Encoder")
@dataclass(frozen=True)
class Encoder:
    """What turns new data into the same columns, as plain data."""

    parsed: Parsed
    schema: dict[str, Kind]
    example: dict[str, float]  # the first row, in a result that has no `table`
    transforms: dict[str, Any]  # knots, centres and the like, by expression
    categories: dict[str, list[Any]]  # by expression
    forms: dict[str, Form] = field(default_factory=dict)
    # Whether an expression takes the user's own columns. If not, it takes numbers and labels.
    takes_own: dict[str, bool] = field(default_factory=dict)
    table: pl.DataFrame | None = None  # the fitted rows
    history: History | None = None
    past: pl.DataFrame | None = None  # the rows and columns that summaries read

    def only(self, terms: Bools) -> "Encoder":
        """For `Panel.only`. With a term must come those that its factors' coding relies on."""
        parsed = replace(self.parsed, terms=list(compress(self.parsed.terms, terms)))
        kept = [*parsed.factors, *parsed.offsets, str(parsed.response)]
        unread = set(self.parsed.inputs(*self.parsed.factors)) - set(parsed.inputs(*kept))
        kept += [text for alias, call in parsed.summaries.items() for text in (alias, call.inner)]
        names = {alias: parsed.names[alias] for alias in ALIAS.findall(" ".join(kept))}
        table = self.table
        return replace(
            self,
            parsed=replace(parsed, names=names),
            schema={name: kind for name, kind in self.schema.items() if name not in unread},
            categories={e: levels for e, levels in self.categories.items() if e in kept},
            table=table if table is None else table[:, [n not in unread for n in table.columns]],
        )


@lru_cache(maxsize=1024)
def split_lags(expression: str) -> tuple[str, tuple[Call, ...]]:
    """The expression with `_lag0_`, `_lag1_`, ... in place of its lags, and those."""
    if not re.search(r"\blag\(", expression):
        return expression, ()
    calls: list[Call] = []

    class Splitter(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if not isinstance(node.func, ast.Name) or node.func.id != "lag":
                return self.generic_visit(node)
            calls.append(read_call(node))
            return ast.Name(f"_lag{len(calls) - 1}_")

    return ast.unparse(Splitter().visit(ast.parse(expression, mode="eval"))), tuple(calls)


def read_call(node: ast.Call) -> Call:
    function = ast.unparse(node.func)
    names = {"lag": ("x", "k", "fill"), "cumulative": ("x", "fill")}.get(function, ("x",))
    given: dict[str | None, ast.expr] = dict(zip(names, node.args, strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords}
    try:
        inner = ast.unparse(given["x"])
        k = ast.literal_eval(given.get("k", ast.Constant(1)))
        fill = ast.literal_eval(given.get("fill", ast.Constant(None)))
    except (KeyError, ValueError):
        inner, k, fill = "", None, None
    named = len(given) == len(node.args) + len(node.keywords) and set(given) <= set(names)
    whole = type(k) in (int, float) and k >= 1 and k % 1 == 0
    if not (named and whole and ALIAS.search(inner) and isinstance(fill, float | int | str | None)):
        refuse_call(function)
    if re.search(r"\blag\(", inner):
        raise ArgumentError(
            "One `lag()` cannot hold another. Write `lag(x, 2)` for two waves back."
        )
    return Call(function, ast.unparse(node), inner, int(k) * (function == "lag"), fill)


def _without_lags(expression: str) -> str:
    outer, calls = split_lags(expression)
    return re.sub(r"_lag(\d+)_", lambda found: calls[int(found[1])].inner, outer)


@lru_cache(maxsize=1024)
def row_wise(expression: str) -> bool:
    """Whether an expression is certain, from its text alone, to read no other rows."""
    for node in ast.walk(ast.parse(expression, mode="eval")):
        if isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension):
            return False
        if isinstance(node, ast.Name | ast.Attribute):
            name = ast.unparse(node)
            function = getattr(np, name[3:], None) if name.startswith("np.") else None
            ufunc = isinstance(function, np.ufunc) and function.signature is None
            if not (ufunc or ALIAS.fullmatch(name) or _ROW_WISE.fullmatch(name)):
                return False
    return True
