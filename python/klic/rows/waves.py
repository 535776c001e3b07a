"""Put the waves in order, or refuse: Types II and IV depend on that order."""

import re
from datetime import datetime, time
from typing import Any

import numpy as np
import polars as pl

from klic.arrays import Ints
from klic.errors import DataError, listing, plain
from klic.rows.labels import sort_keys
from klic.tables.frames import Column
from klic.tables.values import as_array, is_text, lookalikes, trimmed


def clean_times(column: Column) -> Column:
    """The times, with null for each way of writing a missing one."""
    values = column.values
    if values.dtype.is_float():
        values = values.fill_nan(None)
        if values.is_infinite().any():
            raise DataError(
                f"The time column {column.name!r} has infinite values. Correct or drop those rows."
            )
    elif is_text(values):
        values = values.clone().scatter(trimmed(values).is_null().arg_true(), None)
    return Column(values, column.ordered)


def number_waves(column: Column, optional: bool) -> tuple[Ints, list[str]]:
    """Each row's wave number, and the waves' labels in order. No time may be missing.

    `optional` says that the analysis could do without `time`.
    """
    values = column.values
    if is_text(values):
        text = values.cast(pl.String)
        labels, ranks = _order_labels(column, text.unique().sort().to_list(), optional)
        codes = text.replace_strict(ranks, return_dtype=pl.Int32).to_numpy()
        return codes, labels
    if values.dtype == pl.Decimal:
        values = values.cast(pl.Float64)
    if values.dtype in (pl.Int32, pl.Int64):
        numbers = as_array(values)
        first = int(numbers.min())
        if int(numbers.max()) - first < 2**16:  # then counting is faster and leaner than sorting
            steps = numbers - first
            used = np.bincount(steps) > 0
            labels = [str(first + step) for step in np.flatnonzero(used).tolist()]
            return (np.cumsum(used, dtype=np.int32) - 1)[steps], labels
    distinct = values.unique().sort()
    points = distinct.to_physical().to_numpy()
    wave = np.searchsorted(points, values.to_physical().to_numpy()).astype(np.int32)
    if values.dtype.is_float():
        # 0.1 + 0.2 and 0.3 are one wave.
        new = np.diff(points, prepend=-np.inf) > 1e-12 * abs(points).max()
        wave, distinct = (np.cumsum(new, dtype=np.int32) - 1)[wave], distinct.filter(new)
    return wave, [wave_label(value) for value in distinct]


def wave_label(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return plain(value)


def _order_labels(
    column: Column, labels: list[str], optional: bool
) -> tuple[list[str], dict[str, int]]:
    """The waves' labels in order, and the wave number of each spelling."""
    dtype, present = column.values.dtype, set(labels)
    declared = [v for v in dtype.categories if v in present] if isinstance(dtype, pl.Enum) else []
    # Some locales sort without regard to punctuation.
    orders: list[Any] = [str, str.casefold, lambda label: re.sub(r"[\W_]", "", label).casefold()]
    orders = orders[:2] if column.ordered else orders
    alphabetical = any(declared == sorted(labels, key=key) for key in orders)
    keys = None if column.ordered and not alphabetical else sort_keys(labels)
    if (
        keys
        and declared
        and not alphabetical
        and sorted(declared, key=keys.__getitem__) != declared
    ):
        raise DataError(
            f"The time column {column.name!r} has its levels in the order {listing(declared)}, "
            "which is not the order of their numbers. Put the levels in time order, and make it "
            "an ordered categorical."
        )
    if keys is None:
        if not declared or (alphabetical and not column.ordered):
            raise DataError(
                f"The order of the waves in the time column {column.name!r} is unclear: "
                f"{listing(labels)}. Use numbers or dates, or an ordered categorical with its "
                "levels in time order." + " If they have no order, leave `time` out." * optional
            )
        if twins := lookalikes(labels):
            raise DataError(
                f"The time column {column.name!r} has labels that differ only in letter case or "
                f"spaces: {listing(twins[0])}. Spell them alike."
            )
        keys = {label: (float(i),) for i, label in enumerate(declared)}
    spelling = {key: label.strip() for label, key in keys.items()}
    number = {key: i for i, key in enumerate(sorted(spelling))}
    return [spelling[key] for key in number], {label: number[key] for label, key in keys.items()}
