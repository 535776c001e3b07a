"""The values that a variable is set to, and the groups that are averaged over."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from klic.arrays import Floats, Ints
from klic.errors import ArgumentError, DataError, LimitError, listing, plain, suggest
from klic.followups.winner import lacking
from klic.results.fit import Structure
from klic.rows.response import Levels
from klic.rows.roles import ALL_WAVES
from klic.rows.variables import as_numbers, as_series
from klic.tables.schema import Schema, read_like
from klic.tables.values import Factor, Variable, as_text, is_text
from klic.wording import echo

_MOST_VALUES, _MOST_GROUPS = 200, 200
# A number with no more distinct values than this is shown at them all.
_FEW = 6
_WORDS = ("false", "true")

Changes = dict[str, Variable]


@dataclass(frozen=True)
class KeptColumns:
    """The data's columns in the fitted rows, as the language that made the fit keeps them."""

    names: list[str]
    column: Callable[[str], pl.Series]
    schema: Schema
    response: str
    offset_inputs: list[str]


@dataclass(frozen=True)
class Target:
    """A variable, with the lagged copies that move along with it."""

    name: str
    copies: Changes
    levels: list[str] | None
    logical: bool
    grades: Levels | None = None  # if it is an ordinal response in words, held as their scores

    @property
    def seen(self) -> Floats:
        """The values in the rows, or their codes."""
        first = as_numbers(next(iter(self.copies.values())))
        return first[~np.isnan(first)]

    def label(self, value: float) -> str:
        if self.levels is not None:
            return self.levels[int(value)]
        if self.grades is not None:
            return self.grades.labels[self.grades.scores.index(value)]
        return _WORDS[int(value)] if self.logical else plain(float(f"{value:.12g}"))

    def values(self, at: Any, smooth: bool) -> list[float]:
        """Those of `at`. By default all that occur, or the quartiles if they are many."""
        if at is None:
            found = np.unique(self.seen)
            if self.grades is not None:  # a level that only a dropped wave has is no grade
                found = np.intersect1d(found, self.grades.scores)
            if self.levels is None and len(found) > (_FEW if smooth else _MOST_VALUES // 4):
                quartiles = np.quantile(self.seen, [0.25, 0.5, 0.75], method="inverted_cdf")
                found = np.unique(quartiles) if np.ptp(quartiles) else found[[0, -1]]
                if smooth:  # three digits of their spread say enough
                    digits = 2 - int(np.floor(np.log10(np.ptp(found))))
                    found = np.unique(found.round(digits).clip(self.seen.min(), self.seen.max()))
            values = found.tolist()
        else:
            given = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
            values = list(dict.fromkeys(map(self._read, given)))
        if not 0 < len(values) <= _MOST_VALUES:
            raise (LimitError if values else ArgumentError)(
                f"{self.name!r} would be set to {len(values):,} values. Give from 1 to "
                f"{_MOST_VALUES} in `at`."
            )
        return values

    def _read(self, value: Any) -> float:
        value = value.item() if isinstance(value, np.generic) else value
        if self.levels is not None:
            spellings = [plain(value), str(value), str(value).lower()]
            for spelling in (s for s in spellings if s in self.levels):
                return self.levels.index(spelling)
            wanted = f"levels of {self.name!r}, which are {listing(self.levels, 12)}"
        elif self.grades is not None:
            scores = dict(zip(self.grades.labels, self.grades.scores, strict=True))
            if value in self.grades.labels or value in self.grades.scores:
                return float(scores.get(value, value))
            wanted = f"levels of {self.name!r}, which are {listing(self.grades.labels, 12)}"
        elif self.logical:
            if value in (0, 1, *_WORDS):
                return float(value in (1, "true"))
            wanted = f"`{echo(True)}` or `{echo(False)}`"
        elif isinstance(value, int | float) and np.isfinite(value):
            return float(value)
        else:
            wanted = "finite numbers"
        raise ArgumentError(f"`at` must hold {wanted}, not {echo(value)}.")

    def set_to(self, value: float) -> Changes:
        """Where a lag has no earlier wave, its `fill` stays."""
        changes: Changes = {}
        for name, old in self.copies.items():
            if isinstance(old, Factor):
                changes[name] = Factor(np.where(old.codes < 0, -1, 0), [self.label(value)])
            else:
                changes[name] = np.where(np.isnan(old), np.nan, value)
        return changes

    def nudged(self, step: float) -> tuple[Changes, Changes, Floats]:
        """One copy, a little lower and higher but inside its range, and the distance between."""
        ((name, old),) = self.copies.items()
        assert not isinstance(old, Factor)
        if name.endswith(ALL_WAVES):  # its rows are not the fitted ones, so all move alike
            step *= float(np.nanstd(old))
            return {name: old - step}, {name: old + step}, np.array([2 * step])
        low, high = np.nanmin(old), np.nanmax(old)
        step = np.maximum(step * np.nanstd(old), 16 * np.spacing(abs(old)))
        below, above = np.clip(old - step, low, high), np.clip(old + step, low, high)
        return {name: below}, {name: above}, above - below


def source_of(name: str) -> str:
    """The column that "x[t]", "x[t-1]" or "x[all]" is read from."""
    return re.sub(r"\[(t|t-\d+|all)\]$", "", name)


def find_target(
    variable: object, inputs: list[str], kept: KeptColumns, time: str | None, selected: bool
) -> Target:
    """`inputs` are what the model reads, with lags under names such as "x[t-1]".

    The `time` that summaries read stays as it is, since it also puts each subject's rows in order.
    """
    if not isinstance(variable, str):
        raise ArgumentError(f"`variable` must be the name of one column, not {echo(variable)}.")
    sources = {name: source_of(name) for name in inputs if name != f"{time}{ALL_WAVES}"}
    names = [name for name, source in sources.items() if variable in (name, source)]
    names = sorted(names or [n for n in inputs if f"{n}[t]" == variable], key=len)
    if not names:
        raise lacking("covariate", variable, list(dict.fromkeys(sources.values())), selected)
    kind, column = kept.schema[names[0]], kept.column(names[0])
    if column.dtype.is_temporal():
        raise ArgumentError(
            f"Column {variable!r} holds dates or times. Convert it to numbers, and fit again."
        )
    copies = {name: read_like(kept.column(name), kept.schema[name]) for name in names}
    first = copies[names[0]]
    levels = first.levels if isinstance(first, Factor) else None
    return Target(variable, copies, levels, column.dtype == pl.Boolean and kind == "numbers")


def find_groups(
    by: object, kept: KeptColumns, structure: Structure | None
) -> tuple[list[str], Ints]:
    """The labels in their order, and each row's place among them."""
    if not isinstance(by, str):
        raise ArgumentError(f"`by` must be the name of one column, not {echo(by)}.")
    if structure is not None and by == structure.time:
        used, group = np.unique(structure.wave, return_inverse=True)
        return [structure.waves[wave] for wave in used], group
    if by not in kept.names:
        raise ArgumentError(
            f"The fit has kept no column {by!r}: `by` must be its `time`, or another column that "
            f"it used. {suggest(by, kept.names)}"
        )
    column = kept.column(by)
    if is_text(column) and by in kept.schema:
        column = as_series(read_like(column, kept.schema[by]))
    column = column.alias("by")
    if column.null_count():
        raise DataError(f"Column {by!r} is missing in some fitted rows. Choose another `by`.")
    distinct = column.unique().sort()
    if len(distinct) > _MOST_GROUPS:
        raise LimitError(
            f"Column {by!r} has {len(distinct):,} values, and the limit for `by` is "
            f"{_MOST_GROUPS}. To draw its curve, give it as `variable`, with values in `at`."
        )
    return as_text(distinct).to_list(), column.rank("dense").to_numpy().astype(np.int64) - 1
