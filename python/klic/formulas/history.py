"""History terms in a Python formula: ranges of lags, and summaries of a subject's rows."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from formulaic.parser.algos.tokenize import tokenize

from klic.arrays import Ints
from klic.errors import ArgumentError
from klic.formulas.dependence import refuse_shared
from klic.formulas.evaluation import (
    Values,
    evaluate,
    is_categorical,
    run_probe,
    unwrapped,
    with_level,
)
from klic.formulas.matrix import one_column
from klic.formulas.parsed import Encoder, Form, Parsed, read_call, row_wise
from klic.limits import MAX_COLUMNS
from klic.rows.past import Past
from klic.rows.roles import SUMMARIES
from klic.rows.variables import any_missing, as_numbers, as_series, take
from klic.tables.frames import Column
from klic.tables.values import Factor, Variable, escaped

_SUMMARY = re.compile(rf"(?<![\w.])({'|'.join(SUMMARIES)})\(")


def with_history(parsed: Parsed) -> Parsed:
    """An alias for each call that is or holds a summary."""
    if not any(map(_SUMMARY.search, parsed.expressions)):
        return parsed
    found = replace(parsed, names=dict(parsed.names), summaries={})
    aliases: dict[str, str] = {}

    class Aliaser(ast.NodeTransformer):
        inside = 0  # of how many such calls

        def visit_Call(self, node: ast.Call) -> ast.AST:
            text = ast.unparse(node)
            summarised = self.inside or _SUMMARY.search(text)
            if not (summarised and _function(node) in ("lag", *SUMMARIES)):
                return self.generic_visit(node)
            self.inside += 1
            self.generic_visit(node)
            self.inside -= 1
            alias = aliases.setdefault(text, f"_klic{len(found.names)}_")
            found.names[alias], found.summaries[alias] = parsed.code(text), read_call(node)
            return ast.Name(alias)

    def rewritten(expression: str) -> str:
        if not _SUMMARY.search(expression):
            return expression
        return ast.unparse(Aliaser().visit(ast.parse(expression, mode="eval")))

    terms = [[rewritten(factor) for factor in term] for term in parsed.terms]
    response = parsed.response and rewritten(parsed.response)
    offsets = [rewritten(offset) for offset in parsed.offsets]
    return replace(found, response=response, terms=terms, offsets=offsets)


def _function(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def without_ranges(formula: str) -> str:
    """A sum in place of each range of lags, so that `-` and `*` meet its terms one by one."""
    for token in reversed([*tokenize(formula)] if "lag(" in formula else []):
        if "lag(" in token.token and (each := _each_lag(token.token)) != [token.token]:
            start, end = token.source_start or 0, (token.source_end or 0) + 1
            if formula[start] == "{":
                each, end = [f"{{{one}}}" for one in each], formula.index("}", end) + 1
            formula = f"{formula[:start]}({' + '.join(each)}){formula[end:]}"
    return formula


def _each_lag(expression: str) -> list[str]:
    """The expression with each lag of a range in turn. Lag 0 is the column itself."""
    tree = ast.parse(expression.strip(), mode="eval")
    for node in ast.walk(tree):
        if not (isinstance(node, ast.Call) and _function(node) == "lag" and node.args):
            continue
        for k in [*node.args[1:2], *(word.value for word in node.keywords if word.arg == "k")]:
            try:
                ranged = isinstance(k, ast.Call) and _function(k) == "range"
                lags = range(*map(ast.literal_eval, k.args)) if ranged else ast.literal_eval(k)  # type: ignore[attr-defined]
            except (ValueError, TypeError):
                continue
            if isinstance(lags, list | tuple | range) and 0 < len(lags) <= MAX_COLUMNS:
                text, x = ast.unparse(node), node.args[0]
                rest = [ast.unparse(p) for p in (*node.args[2:], *node.keywords)]
                rest = [part for part in rest if not part.startswith("k=")]
                own = f"{'I' * (not isinstance(x, ast.Name | ast.Call))}({ast.unparse(x)})"
                each = [
                    f"lag({', '.join([ast.unparse(x), repr(j), *rest])})" if j else own
                    for j in lags
                ]
                whole = ast.unparse(tree)
                each = [ast.unparse(ast.parse(whole.replace(text, call))) for call in each]
                return [found for one in each for found in _each_lag(one)]
    return [expression]


def summarise(
    parsed: Parsed, forms: Mapping[str, Form], past: Past, names: list[str]
) -> dict[str, Column]:
    """The summaries with these `names`, as columns of the whole table."""
    aliases = {parsed.names[alias]: alias for alias in parsed.summaries}
    variables, forms = dict(past.variables), dict(forms)

    def computed(name: str) -> Variable:
        if name not in variables:
            call = parsed.summaries[aliases[name]]
            inputs = {n: computed(n) for n in parsed.variables(call.inner)}
            rows = np.flatnonzero(~any_missing(inputs.values()))
            theirs = {n: forms.get(n, {"type": "Float64"}) for n in inputs}
            encoder = Encoder(parsed, {}, {}, {}, {}, theirs)
            values = _argument(encoder, name, call.inner, inputs, rows)
            form, fill = forms.get(parsed.names.get(call.inner, "")), call.fill
            if form and call.function in ("lag", "baseline"):
                if fill is None:
                    forms[name] = form  # a column's value from another row is of its type
                elif "categories" in form and isinstance(values, Factor):
                    categories, place = with_level(form["categories"], fill)
                    labels = [*map(str, categories)]
                    forms[name] = form | {"categories": categories, "labels": labels}
                    fill = labels[place]
            variables[name] = past.along(call.function, name, [*inputs], rows, values, call.k, fill)
        return variables[name]

    series = {name: as_series(computed(name)).alias(escaped(name)) for name in names}
    return {name: Column(series[name], native=forms.get(name, {})) for name in names}


def _argument(encoder: Encoder, code: str, inner: str, inputs: Values, rows: Ints) -> Variable:
    inputs = {name: take(variable, rows) for name, variable in inputs.items()}
    if inner in encoder.parsed.names or not len(rows):
        return next(iter(inputs.values()))
    value = evaluate(encoder, inner, inputs)
    if any(encoder.transforms.values()):
        raise ArgumentError(
            f"What is inside {code!r} learns from the other rows.", "Put that transform outside."
        )
    if not row_wise(inner):
        probe = refuse_shared(code, [*map(as_numbers, inputs.values())])
        run_probe(probe, encoder, inner, inputs)
    if not is_categorical(value):
        return one_column(encoder, inner, value)
    labels = unwrapped(value).cat
    return Factor(labels.codes.to_numpy().astype(np.int32), [*map(str, labels.categories)])
