"""Read the columns that a prediction needs, in either language."""

from collections.abc import Callable, Mapping

import numpy as np

from klic.arrays import Bools
from klic.errors import ArgumentError
from klic.rows.lags import History, look_back
from klic.rows.variables import take
from klic.tables.frames import Column
from klic.tables.schema import Kind, read_like
from klic.tables.values import Variable, is_missing


def read_new(
    column: Callable[[str], Column],
    known: list[str],
    n_rows: int,
    needed: list[str],
    schema: Mapping[str, Kind],
    history: History | None,
) -> tuple[dict[str, Variable], Bools]:
    """The `needed` inputs, and which rows can be predicted. `known` are the table's names.

    A table that has a lagged input, under a name such as "x[t-1]", is taken at its word.
    """
    lags = history.lags if history else []
    lagged = {name for lag in lags for name in lag.inputs}
    read = {
        name: read_like(column(name).values, schema[name])
        for name in needed
        if name in known or name not in lagged
    }
    complete = np.ones(n_rows, dtype=bool)
    for name in read.keys() - lagged:
        complete &= ~is_missing(read[name])

    given = set(read)
    if history and given != set(needed):
        if lacking := [name for name in (history.id, history.time) if name not in known]:
            raise ArgumentError(
                f"The model has a `lag()`, so the new data need the column {lacking[0]!r}, and "
                "each subject's earlier rows. Add them."
            )
        sources, fillable = look_back(history, column(history.id), column(history.time))
    for i, lag in enumerate(lags):
        if not set(lag.inputs) <= set(needed):
            continue
        for name, key in zip(lag.variables, lag.inputs, strict=True):
            if key not in read:
                read[key] = take(read_like(column(name).values, schema[key]), sources[i])
        lacks = np.logical_or.reduce([is_missing(read[key]) for key in lag.inputs])
        complete &= ~lacks | (lag.filled if set(lag.inputs) <= given else fillable[i])
    return read, complete
