"""From a Python formula and a table to a Panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from klic.formulas.encoding import make_design
from klic.formulas.evaluation import Encoder, evaluate
from klic.formulas.matrix import one_column
from klic.formulas.parsed import Parsed
from klic.formulas.parser import parse_dropout, parse_scope
from klic.limits import check_columns
from klic.panel.panel import Panel, make_panel
from klic.parallel import own_warnings
from klic.rows.roles import Roles, about_dropout, shifted
from klic.rows.rows import Demands, settle_rows
from klic.rows.variables import COUNTS, Inputs, read_amounts
from klic.tables.frames import Column, Frame


@dataclass(frozen=True)
class Reading:
    panel: Panel
    encoder: Encoder
    columns: list[str]  # all the names in the caller's table


@own_warnings()
def read_panel(
    formula: str,
    data: Any,
    id: str,
    time: str | None,
    offset: str | None,
    family: str,
    estimator: Demands | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    dropout: str | None = None,
    *,
    search: bool = False,
) -> Reading:
    frame = data if isinstance(data, Frame) else Frame(data)
    optional = {"time": time, "offset": offset, "weights": weights, "cluster": cluster}
    reserved = [frame.require(id, "`id`")]
    reserved += [frame.require(n, f"`{role}`") for role, n in optional.items() if n is not None]
    parsed = parse_scope(formula, frame.names, offset, reserved)
    check_columns(len(parsed.terms) + parsed.intercept, search=search)
    with about_dropout():
        staying = None if dropout is None else parse_dropout(dropout, frame.names)
        staying_uses = staying.uses if staying else None
    response = str(parsed.response)
    roles = Roles(
        id=id,
        time=time,
        model=parsed.uses,
        response=parsed.names.get(response),
        outcomes=parsed.variables(response),
        counts=[parsed.label(expression) for expression in parsed.counts],
        weights=weights,
        cluster=cluster,
        dropout=staying_uses,
    )
    kept = [*reserved, *roles.outcomes, *roles.model.variables]
    columns = frame.columns(
        kept + roles.model.columns + (staying_uses.columns if staying_uses else [])
    )
    rows = settle_rows(columns | _counts(parsed, columns), roles, family, estimator)
    design, encoder = make_design(parsed, rows.fitted, columns, rows.timeline, search)
    theirs = None
    if staying and rows.at_risk:
        with about_dropout():
            theirs = make_design(staying, rows.at_risk, columns, rows.timeline)[0]
        theirs = replace(theirs, response=f"~ {str(dropout).strip().removeprefix('~').strip()}")
    panel = make_panel(rows, design, family, estimator, theirs, search)
    del design  # before the table is gathered, to keep the peak of memory low
    table = _gather(columns, kept, roles, rows.fitted, frame.mutable)
    return Reading(panel, replace(encoder, table=table, history=rows.history), frame.names)


def _counts(parsed: Parsed, columns: Mapping[str, Column]) -> dict[str, Column]:
    """The parts of cbind() that are expressions, on every row: no trials drop a row."""
    counts, encoder = {}, Encoder(parsed, {}, {}, {}, {})
    for expression in set(parsed.counts) - set(parsed.names):
        given = {n: read_amounts(columns[n].values, COUNTS) for n in parsed.variables(expression)}
        values = one_column(encoder, expression, evaluate(encoder, expression, given))
        counts[parsed.label(expression)] = Column(pl.Series(parsed.label(expression), values))
    return counts


def _gather(
    columns: Mapping[str, Column], names: list[str], roles: Roles, values: Inputs, copy: bool
) -> pl.DataFrame:
    """The fitted rows of these columns and of the lagged ones."""
    table = {name: columns[name].values for name in names}
    if copy or len(values.rows) < len(table[roles.id]):
        table = {name: column.gather(values.rows) for name, column in table.items()}
    for lag in roles.model.lags:
        source = values.sources[lag.k]
        rows = pl.Series(source).set(pl.Series(source < 0), None)
        table |= {shifted(n, lag.k): columns[n].values.gather(rows) for n in lag.variables}
    return pl.DataFrame(table)
