"""A file's table, for r-wrapper/R/read.R."""

from typing import Any

import polars as pl

from klic.tables.files.reader import read_table


def read(path: object, encoding: str | None, decimal: str | None) -> dict[str, Any]:
    table, warnings = read_table(path, encoding, decimal)
    columns = {column.name: _for_r(column.alias("")) for column in table}
    return {"columns": columns, "warnings": warnings}


def _for_r(column: pl.Series) -> pl.Series:
    """Missing text goes as "", which no cell holds. R's integers have 32 bits."""
    if column.dtype == pl.String:
        return column.fill_null("")
    if column.dtype == pl.Int64 and (column.abs() >= 2**31).any():
        return column.cast(pl.Float64)
    return column
