"""Give a formula's expressions the user's own columns, as pandas has them."""

import re
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from klic.formulas.parsed import Form
from klic.tables.frames import Column
from klic.tables.values import Factor, Variable

# Elsewhere whole numbers stay floats, which cannot overflow.
_WANTS_INTEGERS = re.compile(r"\bC\(|astype|[&|~]|<<|>>")
# Elsewhere booleans are 0 and 1, so that adding two of them counts.
_WANTS_BOOLEANS = re.compile(r"\bC\(|[&|~^[]|[_)]\.[a-z]")


def form_of(column: Column) -> Form:
    dtype = column.values.dtype
    form: Form = {"type": "Int" if dtype.is_integer() else dtype.base_type().__name__}
    if isinstance(dtype, pl.Enum):
        form |= {"labels": dtype.categories.to_list(), "ordered": column.ordered}
    elif isinstance(dtype, pl.Datetime):
        form["zone"] = dtype.time_zone
    return form | column.native


def with_level(levels: list[Any], fill: Any) -> tuple[list[Any], int]:
    """The levels, with `fill` added unless it equals or spells one, and its place among them."""
    for place, level in enumerate(levels):
        if level == fill or str(level) == str(fill):
            return levels, place
    text = all(isinstance(level, str) for level in levels)
    return [*levels, str(fill) if text else fill], len(levels)


def recoded(variable: Variable, integers: bool) -> pd.Series:
    """Numbers, as `integers` if they are whole, or a factor of text labels."""
    if isinstance(variable, Factor):
        return pd.Series(pd.Categorical.from_codes(variable.codes, variable.levels))
    whole = integers and not (variable % 1).any()
    return pd.Series(variable.astype(np.int64) if whole else variable, copy=False)


def own(variable: Variable, form: Form, expression: str) -> pd.Series:
    kind = form["type"]
    if isinstance(variable, Factor):
        if kind != "Enum":
            return pd.Series(np.array(variable.levels, dtype=object)[variable.codes])
        codes = pd.Index(form["labels"]).get_indexer(variable.levels)[variable.codes]
        categories = form.get("categories", form["labels"])
        return pd.Series(pd.Categorical.from_codes(codes, categories, form["ordered"]))
    if kind == "Boolean" and _WANTS_BOOLEANS.search(expression) and np.isin(variable, (0, 1)).all():
        return pd.Series(variable == 1)
    if kind not in ("Date", "Datetime", "Duration"):
        # Whole numbers label their levels as 1981, not 1981.0.
        wanted = _WANTS_INTEGERS.search(expression) if kind == "Int" else "C(" in expression
        return recoded(variable, bool(wanted))
    ticks = np.round(variable * (86400e6 if kind == "Date" else 1e6)).astype(np.int64)
    series = pd.Series(ticks.view("timedelta64[us]" if kind == "Duration" else "datetime64[us]"))
    if form.get("zone"):
        return series.dt.tz_localize("UTC").dt.tz_convert(form["zone"])
    return series.astype(form["period"]) if "period" in form else series
