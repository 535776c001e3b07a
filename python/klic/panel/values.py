"""Read a column as numbers or as a factor, refusing what is ambiguous."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats, Ints
from klic.errors import DataError, listing

_BLANKS = ["", "."]
_MISSING_WORDS = ["na", "n/a", "nan", "null", "<na>", "#n/a"]
_MAX_LEVELS = 100
# Text that holds this few whole numbers could as well be codes for categories.
_FEW_CODES = 12
# Amounts as spreadsheets show them, such as $5, 12%, (3.5) and 1 200. They must not pass as levels.
_DRESSED_NUMBER = r"^[(+-]?\p{Sc}?\s?-?\d[\d.,'\s]*[\p{Sc}%)-]?$"
_NUMBER_WITH_UNIT = r"^-?\d[\d.,]*\s?[\p{L}/]{1,6}$"


@dataclass(frozen=True)
class Factor:
    codes: Ints  # -1 is missing
    levels: list[str]


Variable = Floats | Factor


def is_text(values: pl.Series) -> bool:
    return values.dtype in (pl.String, pl.Enum)


def is_missing(variable: Variable) -> Bools:
    return variable.codes < 0 if isinstance(variable, Factor) else np.isnan(variable)


def fold(label: str) -> str:
    """A label without its letter case and spaces, and with one encoding of each accent."""
    return "".join(unicodedata.normalize("NFKC", label).split()).casefold()


def trimmed(values: pl.Series) -> pl.Series:
    """Text without surrounding spaces, and null where it spells a missing value."""
    text = values.cast(pl.String).str.strip_chars()
    return text.set(text.str.to_lowercase().is_in(_BLANKS + _MISSING_WORDS).fill_null(False), None)


def as_floats(values: pl.Series) -> Floats:
    """Numbers, with NaN for missing. Dates count days, and times count seconds, as in R."""
    if isinstance(values.dtype, pl.Datetime | pl.Duration):
        per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}[values.dtype.time_unit]
        return values.to_physical().cast(pl.Float64).to_numpy() / per_second
    if values.dtype.is_temporal():
        values = values.to_physical()
    return as_array(values if values.dtype == pl.Float64 else values.cast(pl.Float64))


def as_array(values: pl.Series) -> Floats:
    """Chunks are joined by numpy, because polars holds on to freed memory for some seconds."""
    if values.n_chunks() == 1:
        return values.to_numpy()
    return np.concatenate([chunk.to_numpy() for chunk in values.get_chunks()])


def parse_numbers(values: pl.Series) -> Floats | None:
    """Text as numbers, or None if it is mostly words."""
    text = trimmed(values).str.replace("−", "-", literal=True)
    distinct = text.drop_nulls().unique().sort()
    numeric = distinct.cast(pl.Float64, strict=False).is_not_null()
    comma = distinct.str.contains(r"^[+-]?[\d.,]*,[\d.,]*\d$")
    dressed = distinct.str.contains(_DRESSED_NUMBER)
    if len(distinct) > _FEW_CODES:
        dressed |= distinct.str.contains(_NUMBER_WITH_UNIT)
    if 2 * (numeric | comma | dressed).sum() <= len(distinct) and len(distinct):
        return None
    if len(words := distinct.filter(~numeric & ~comma)):
        raise DataError(
            f"Column {values.name!r} holds numbers stored as text, but {listing(words)} cannot be "
            "read. Make those plain numbers or missing; if the column is categorical, write "
            f"`C({values.name})` in the formula."
        )
    if len(commas := distinct.filter(comma)):
        could_be_thousands = commas.str.contains(r"^[+-]?[1-9]\d{0,2},\d{3}$").all()
        simple = commas.str.contains(r"^[+-]?\d*,\d+$").all()
        if could_be_thousands or not simple or distinct.str.contains(".", literal=True).any():
            raise DataError(
                f"Column {values.name!r} holds text such as {listing(commas, 3)}, where the comma "
                "could mark decimals or thousands. Convert the column to numbers."
            )
        text = text.str.replace(",", ".", literal=True)
    return as_floats(text)


def read_covariate(values: pl.Series, as_factor: bool) -> Variable:
    """`as_factor` says that the formula itself makes the column categorical."""
    if not is_text(values):
        return as_floats(values)
    if values.dtype == pl.String and not as_factor:
        numbers = parse_numbers(values)
        if numbers is not None:
            _refuse_codes(values, numbers)
            return numbers
    factor = make_factor(values)
    if values.dtype == pl.Enum and not as_factor:
        _refuse_numeric_levels(values.name, factor)
    return factor


def make_factor(values: pl.Series) -> Factor:
    """Declared levels keep their order, and text is sorted. Blanks and '.' are missing."""
    if isinstance(values.dtype, pl.Enum):
        levels = values.dtype.categories.to_list()
    else:
        levels = values.drop_nulls().unique().sort().to_list()
        if unclear := [v for v in levels if fold(v) in _MISSING_WORDS]:
            raise DataError(
                f"Column {values.name!r} has the value {listing(unclear)}, which could be a "
                "category or a missing value. Make it missing, or rename the category."
            )
    return _with_levels(values, [level for level in levels if fold(level) not in _BLANKS])


def unit_of(values: pl.Series) -> str:
    """What `as_floats` counts in this column."""
    units = {pl.Date: "dates", pl.Datetime: "date-times", pl.Duration: "durations"}
    return units.get(values.dtype.base_type(), "numbers")


def read_like(values: pl.Series, levels: list[str] | str) -> Variable:
    """Read new data as the fit read this column: with these `levels`, or in this unit."""
    if isinstance(levels, str):
        if unit_of(values) != levels and values.null_count() < len(values):
            raise DataError(
                f"Column {values.name!r} held {levels} in the fit, but the new data have "
                f"{'text' if is_text(values) else unit_of(values)}. Convert it to {levels}."
            )
        numbers = parse_numbers(values) if is_text(values) else as_floats(values)
        if numbers is None:
            raise DataError(
                f"Column {values.name!r} was numeric in the fit, but the new data have text such "
                f"as {listing(values.drop_nulls()[:2])}. Convert it to numbers."
            )
        return numbers
    text = values.cast(pl.String)
    if values.dtype.is_float():
        text = values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    factor = _with_levels(text, levels)
    unknown = text.filter(factor.codes < 0).drop_nulls().unique().sort()
    if unseen := [value for value in unknown if fold(value) not in _BLANKS]:
        raise unseen_levels(values.name, unseen, levels)
    return factor


def unseen_levels(name: str, unseen: Sequence[object], levels: Sequence[object]) -> DataError:
    return DataError(
        f"Column {name!r} of the new data has the level {listing(unseen)}, which the model has not "
        f"seen. Its levels are {listing(levels, 12)}. Recode or drop those rows."
    )


def settle_levels(name: str, factor: Factor) -> Factor:
    """Drop the unused levels of a factor with no missing values, and check the rest."""
    used = np.bincount(factor.codes, minlength=len(factor.levels)) > 0
    levels = [level for level, keep in zip(factor.levels, used, strict=True) if keep]
    if twins := lookalikes(levels):
        raise DataError(
            f"Column {name!r} has levels that differ only in letter case, spaces or encoding: "
            f"{listing(twins[0])}. Spell them alike if they are one category, or rename them."
        )
    if len(levels) > _MAX_LEVELS:
        raise DataError(
            f"Column {name!r} would be a factor with {len(levels):,} levels, such as "
            f"{listing(levels[:3])}, and the limit is {_MAX_LEVELS}. Convert it to numbers if it "
            "is numeric, or merge levels."
        )
    return Factor((np.cumsum(used) - 1)[factor.codes], levels)


def lookalikes(labels: list[str]) -> list[list[str]]:
    """Groups of labels that differ only in letter case or spaces."""
    groups = defaultdict(list)
    for label in labels:
        groups[fold(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def _with_levels(values: pl.Series, levels: list[str]) -> Factor:
    codes = values.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical()
    return Factor(codes.cast(pl.Int32).fill_null(-1).to_numpy(), levels)


def _refuse_codes(values: pl.Series, numbers: Floats) -> None:
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if 2 < len(distinct) <= _FEW_CODES and (distinct == distinct.round()).all():
        raise DataError(
            f"Column {values.name!r} is text that holds a few whole numbers "
            f"({listing(values.drop_nulls().unique().sort())}), which could be amounts or codes "
            f"for categories. Convert it to numbers, or write `C({values.name})` in the formula."
        )


def _refuse_numeric_levels(name: str, factor: Factor) -> None:
    """A factor made by accident from a numeric column has many levels that are not codes."""
    if len(factor.levels) <= _FEW_CODES:
        return
    levels = pl.Series(factor.levels, dtype=pl.String)
    measured = levels.filter(levels.str.contains(r"^\s*[+-]?\d*[.,]\d*[1-9]\d*\s*$"))
    if len(measured) > _FEW_CODES:
        raise DataError(
            f"Column {name!r} is a factor whose levels are numbers, such as "
            f"{listing(measured[:3])}. Convert it to numbers, or write `C({name})` in the formula "
            "if each value is a category."
        )
