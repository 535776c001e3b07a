"""New data for a fit of R's, and the probes of its expressions."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from klic.formulas import dependence
from klic.results.storage import from_bytes
from klic.rows.history import read_new
from klic.tables.frames import Column, unknown_column
from klic.tables.schema import INSTANTS, read_like
from klic.tables.values import Factor, Variable
from klic.wire.columns import read_column, read_doubles
from klic.wire.export import Sent


def read(
    columns: list[Sent],
    known: list[str],
    n_rows: int,
    needed: list[str],
    schema: bytearray,
    history: bytearray | None,
) -> Sent:
    """New data as the fit read them."""
    sent = {column["name"]: column for column in columns}

    def column(name: str) -> Column:
        if name not in sent:
            raise unknown_column(name, "the formula", known)
        return read_column(sent[name])

    kinds = {name: _loose(kind) for name, kind in from_bytes(schema).items()}
    past = from_bytes(history) if history else None
    past = past and replace(past, unit=_loose(past.unit))
    found, complete = read_new(column, known, n_rows, needed, kinds, past)
    return {"columns": {name: decoded(v) for name, v in found.items()}, "complete": complete}


def decoded(variable: Variable) -> Sent:
    if isinstance(variable, Factor):
        return {"codes": pl.Series(variable.codes + 1).replace(0, None), "levels": variable.levels}
    return {"numbers": pl.Series(variable, nan_to_null=True)}


def check_levels(column: Sent, levels: list[str]) -> None:
    read_like(read_column(column).values, levels)


def start_probe(name: str, arguments: Sent) -> Sent:
    if "inputs" in arguments:
        arguments["inputs"] = [read_doubles(values) for values in arguments["inputs"]]
    if "subject" in arguments:
        arguments["subject"] = read_doubles(arguments["subject"]).astype(np.int64)
    probe = getattr(dependence, name)(**arguments)
    return {"handle": _Held(probe), "rows": next(probe) + 1}


def step_probe(handle: "_Held", value: Sent | None, n_columns: int) -> Sent:
    found = value and read_column(value).values.to_numpy().reshape(n_columns, -1).T
    try:
        return {"handle": handle, "rows": handle.probe.send(found) + 1}
    except StopIteration as finished:
        return {"answer": finished.value}


class _Held:
    """reticulate would take a bare generator for an iterator of its own."""

    def __init__(self, probe: dependence.Probe[Any]) -> None:
        self.probe = probe


def _loose(kind: Any) -> Any:
    """In R a date-time is an instant, whether or not it names its zone."""
    return INSTANTS if isinstance(kind, str) and kind.startswith(INSTANTS) else kind
