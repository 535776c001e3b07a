"""Read the columns that are needed from any kind of table."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import polars as pl
import pyarrow as pa

from klic.errors import ArgumentError, DataError, suggest
from klic.tables.values import escaped, name_of
from klic.wording import function


@dataclass(frozen=True)
class Column:
    """Values with declared levels are an Enum; `ordered` says that their order has meaning."""

    values: pl.Series
    ordered: bool = False
    native: dict[str, Any] = field(default_factory=dict)  # what pandas knew, and polars cannot hold

    @property
    def name(self) -> str:
        return name_of(self.values)

    @property
    def declared(self) -> bool:
        return self.values.dtype == pl.Enum


class Frame:
    """A read-only view of the caller's table."""

    def __init__(self, data: Any) -> None:
        pandas = sys.modules.get("pandas")
        from_pandas = pandas is not None and isinstance(data, pandas.DataFrame)
        # Whether the caller could later change the columns that are read without a copy.
        self.mutable = from_pandas or isinstance(data, Mapping)
        if isinstance(data, pl.LazyFrame | pl.DataFrame):
            self.names = data.collect_schema().names()
        elif from_pandas:
            data = _with_index(data)
            self.names = [str(name) for name in data.columns]
        else:
            data = _arrow_table(data)
            self.names = data.column_names
        self._data = data
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            self._places.setdefault(name, []).append(place)

    @property
    def height(self) -> int:
        lazy = isinstance(self._data, pl.LazyFrame)
        return self._data.select(pl.len()).collect().item() if lazy else len(self._data)

    def require(self, name: object, role: str) -> str:
        """Return `name` if it is exactly one column's name."""
        if not isinstance(name, str):
            raise ArgumentError(f"{role} must be the name of one column of the data, as a string.")
        if len(self._places.get(name, ())) != 1:
            refuse_column(name, role, self.names)
        return name

    def column(self, name: str) -> Column:
        return self.columns([name])[name]

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        wanted = [self.require(name, "the formula") for name in dict.fromkeys(names)]
        data = self._data
        if isinstance(data, pl.LazyFrame):
            # By position, because polars reads names such as "*" and "^x$" as patterns.
            data = data.rename({name: str(i) for i, name in enumerate(self.names)})
            found = data.select(str(self._places[name][0]) for name in wanted).collect()
            return {n: _from_polars(n, c) for n, c in zip(wanted, found, strict=True)}
        if isinstance(data, pl.DataFrame):
            return {name: _from_polars(name, data.get_column(name)) for name in wanted}
        if isinstance(data, pa.Table):
            return {name: from_arrow(name, data.column(name)) for name in wanted}
        return {name: _from_pandas(name, data.iloc[:, self._places[name][0]]) for name in wanted}


def refuse_column(name: str, role: str, known: list[str]) -> NoReturn:
    """For a name that is not exactly one column's."""
    if known.count(name) > 1:
        raise DataError(f"Several columns are named {name!r}. Rename all but one.")
    raise ArgumentError(f"The data have no column {name!r} (in {role}). {suggest(name, known)}")


def from_arrow(name: str, array: Any, keep_levels: bool = False) -> Column:
    """An unordered dictionary is plain text unless `keep_levels`: its order is often accidental."""
    if pa.types.is_dictionary(array.type):
        if array.type.ordered or keep_levels:
            array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
            levels = pl.Series(array.dictionary).cast(pl.String)
            values = levels.gather(pl.Series(array.indices).cast(pl.Int64)).alias(escaped(name))
            levels = levels.drop_nulls().unique(maintain_order=True)
            return Column(values.cast(pl.Enum(levels)), array.type.ordered)
        array = array.cast(array.type.value_type)
    try:
        return _from_polars(name, pl.Series(_simplified(array)))
    except pl.exceptions.PolarsError:
        raise _unusable(name, array.type) from None


def _simplified(array: Any) -> Any:
    """The same values in a type that polars has, if there is one."""
    if storage := getattr(array.type, "storage_type", None):
        return array.cast(storage)
    if pa.types.is_decimal256(array.type):
        return array.cast(pa.float64())
    if pa.types.is_interval(array.type):
        spans = array.to_pylist()
        if not any(span and span.months for span in spans):  # a month has no one length
            lengths = [s and s.days * 86_400 * 10**6 + s.nanoseconds // 1000 for s in spans]
            return pa.array(lengths, pa.duration("us"))
    return array


def _with_index(data: Any) -> Any:
    """A pandas table with its named index levels as columns. groupby().apply() repeats a level."""
    levels: list[Any] = []
    for position, name in enumerate(data.index.names):
        if name is not None and name not in data.columns:
            level = data.index.get_level_values(position)
            if not any(other.name == name and other.equals(level) for other in levels):
                levels.append(level)
    if levels:
        data = data.copy(deep=False)
    for position, level in enumerate(levels):
        data.insert(position, level.name, level, allow_duplicates=True)
    return data


def _from_polars(name: str, values: pl.Series) -> Column:
    values, dtype = values.alias(escaped(name)), values.dtype
    if dtype == pl.Categorical:
        return Column(values.cast(pl.String))
    if dtype == pl.Null:
        return Column(values.cast(pl.Float64))
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
        raise _unusable(name, dtype)
    return Column(values, ordered=dtype == pl.Enum)


def _unusable(name: str, dtype: object) -> DataError:
    return DataError(f"Column {name!r} has the type {dtype}. Convert it to numbers or to text.")


def _from_pandas(name: str, column: Any) -> Column:
    import pandas as pd

    if column.dtype == "float64":  # the usual case, which needs no Arrow
        return Column(pl.Series(escaped(name), column.to_numpy(), nan_to_null=True))
    native: dict[str, Any] = {}
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(column.dtype, pd.PeriodDtype):
        native, column = {"period": str(column.dtype)}, column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.inferred_type in ("boolean", "integer", "floating"):
            native = {"categories": column.cat.categories.tolist()}
        column = column.cat.rename_categories([str(level) for level in column.cat.categories])
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or integers beyond 64 bits
        array = pa.array(column.map(str, na_action="ignore"), from_pandas=True)
    read = from_arrow(name, array, keep_levels=isinstance(column.dtype, pd.CategoricalDtype))
    return replace(read, native=native)


def _arrow_table(data: Any) -> pa.Table:
    problem = type(data).__name__
    if isinstance(data, Mapping) or hasattr(data, "__arrow_c_stream__"):
        try:
            return data if isinstance(data, pa.Table) else pa.table(data)
        except (pa.ArrowException, TypeError, ValueError) as error:
            problem += f" ({error})"
    raise ArgumentError(
        f"The data must be a polars, pandas or Arrow table, not a {problem}. "
        f"Read a file first, with {function('klic_read')} for example."
    )
