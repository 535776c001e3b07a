"""The plot of a result that R holds, as the lists that R draws."""

from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import polars as pl

from klic.errors import ArgumentError
from klic.plots.entry import PLOTS
from klic.plots.marks import GREY, PALETTE, Chart, Mark
from klic.results.storage import from_bytes
from klic.wire.columns import read_column
from klic.wire.export import Sent
from klic.wire.fits import pearson, read_vectors


def describe(name: str, plain: Sent, tables: Any, rows: Any, stored: Any, options: Any) -> Sent:
    """The fields come by how they travel. R sends an empty list for none."""
    if name not in PLOTS:
        raise ArgumentError("This result has no plot.", "Its numbers are in its `table`.")
    fields = {f"_{key}": data and from_bytes(data) for key, data in dict(stored).items()}
    fields |= fields.pop("_state", None) or plain
    for key, sent in dict(tables).items():
        table = pl.DataFrame([read_column(column).values for column in sent])
        fields[key] = table.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    if rows:
        fields |= read_vectors(rows) | {"resid_pearson": pearson(plain["family"], rows)}
    plot = PLOTS[name](SimpleNamespace(**fields), **dict(options))
    return _lists(plot) | {"palette": PALETTE, "grey": GREY}


def _lists(value: Any) -> Any:
    if is_dataclass(value):
        return {name: _lists(item) for name, item in vars(value).items()}
    if isinstance(value, list) and value and isinstance(value[0], Chart | Mark):
        return {str(i): _lists(item) for i, item in enumerate(value)}
    return value
