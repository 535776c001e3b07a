"""New data for a fit of R's, and the probes of its expressions."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import plain
from klic.formulas import dependence
from klic.results.storage import from_bytes
from klic.rows.history import History, NewData, read_new, read_new_past
from klic.rows.past import Past
from klic.rows.variables import check_finite
from klic.tables.frames import Column, refuse_column
from klic.tables.schema import INSTANTS, read_like
from klic.tables.values import Factor, Variable, as_floats, is_text, make_factor
from klic.wire.columns import read_column, read_doubles
from klic.wire.export import Sent


def read(
    table: Sent, needed: list[str], schema: bytearray, history: bytearray | None, sparing: bool
) -> Sent:
    """New data as the fit read them."""
    past = _history(history) if history else None
    found, complete = read_new(_table(**table), needed, _schema(schema), past, sparing)
    return {"columns": {name: decoded(v) for name, v in found.items()}, "complete": complete}


def read_past(table: Sent, codes: list[str], schema: bytearray, history: bytearray) -> Sent:
    return sent_past(read_new_past(_table(**table), codes, _schema(schema), _history(history)))


def sent_past(past: Past) -> Sent:
    return {"handle": past, "columns": {name: decoded(v) for name, v in past.variables.items()}}


def along(past: Past, rows: bytearray, values: Sent, **call: Any) -> Sent:
    series = read_column(values).values
    variable = make_factor(series, checked=False) if is_text(series) else as_floats(series)
    if isinstance(variable, Factor) and isinstance(call["fill"], float):
        call["fill"] = plain(call["fill"])
    return decoded(past.along(rows=read_doubles(rows).astype(int) - 1, values=variable, **call))


def decoded(variable: Variable) -> Sent:
    if isinstance(variable, Factor):
        return {"codes": pl.Series(variable.codes + 1).replace(0, None), "levels": variable.levels}
    return {"numbers": pl.Series(variable, nan_to_null=True)}


def read_design(x: bytearray, names: list[str], offset: bytearray) -> tuple[Floats, Floats]:
    columns, total = read_doubles(x).reshape(len(names), -1), read_doubles(offset)
    for name, column in (*zip(names, columns, strict=True), ("the offset", total)):
        if np.isfinite(column[0]):  # otherwise it is marked as one that cannot be predicted
            check_finite(name, column)
    return columns.T, total


def check_levels(column: Sent, levels: list[str]) -> None:
    read_like(read_column(column).values, levels)


def start_probe(name: str, arguments: Sent) -> Sent:
    if "inputs" in arguments:
        arguments["inputs"] = [read_doubles(values) for values in arguments["inputs"]]
    if order := arguments.pop("order", None):
        rows = order["handle"].rows
        subject, in_order = rows.order_of(getattr(rows, order["part"]))
        arguments |= {"subject": subject, "in_order": order["intact"] and in_order}
    probe = getattr(dependence, name)(**arguments)
    # reticulate would take a bare generator for an iterator of its own.
    return {"handle": SimpleNamespace(probe=probe), "rows": next(probe) + 1}


def step_probe(handle: SimpleNamespace, value: Sent | None, n_columns: int) -> Sent:
    found = value and read_column(value).values.to_numpy().reshape(n_columns, -1).T
    try:
        return {"handle": handle, "rows": handle.probe.send(found) + 1}
    except StopIteration as finished:
        return {"answer": finished.value}


def _table(columns: list[Sent], names: list[str], n_rows: int) -> NewData:
    sent = {column["name"]: column for column in columns}

    def column(name: str) -> Column:
        if name not in sent:
            refuse_column(name, "the formula", names)
        return read_column(sent[name])

    return NewData(column, names, n_rows)


def _schema(schema: bytearray) -> dict[str, Any]:
    return {name: _loose(kind) for name, kind in from_bytes(schema).items()}


def _history(history: bytearray) -> History:
    saved = from_bytes(history)
    return replace(saved, unit=_loose(saved.unit))


def _loose(kind: Any) -> Any:
    """In R a date-time is an instant, whether or not it names its zone."""
    return INSTANTS if isinstance(kind, str) and kind.startswith(INSTANTS) else kind
