"""Keep columns' names as text: polars reads one such as "^a$" as a pattern, even on a Series."""

import re

import polars as pl


def escaped(name: str) -> str:
    """The name that a column's Series goes by."""
    return f" {name}" if re.fullmatch(r" *\^.*\$", name, re.DOTALL) else name


def name_of(values: pl.Series) -> str:
    name = values.name
    return name[1:] if escaped(name[1:]) == name else name
