"""The plot of a result that R holds, as the lists that R draws."""

from dataclasses import is_dataclass
from typing import Any

import polars as pl

from klic.errors import ArgumentError
from klic.plots.entry import PLOTS
from klic.plots.marks import GREY, PALETTE, Chart, Mark
from klic.results.fit import pearson
from klic.wire.columns import read_column
from klic.wire.export import Sent
from klic.wire.fits import stand_in


def describe(name: str, result: Sent, tables: Any, options: Any) -> Sent:
    if name not in PLOTS:
        raise ArgumentError("This result has no plot.", "Its numbers are in its `table`.")
    found = stand_in(**result)
    for key, sent in dict(tables).items():
        table = pl.DataFrame([read_column(column).values for column in sent])
        setattr(found, key, table.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String)))
    if result["vectors"]:
        found.resid_pearson = pearson(found)
    plot = PLOTS[name](found, **dict(options))
    return _lists(plot) | {"palette": PALETTE, "grey": GREY}


def _lists(value: Any) -> Any:
    if is_dataclass(value):
        return {name: _lists(item) for name, item in vars(value).items()}
    if isinstance(value, list) and value and isinstance(value[0], Chart | Mark):
        return {str(i): _lists(item) for i, item in enumerate(value)}
    return value
