"""Read new data as the fit read its own, so that their lags mean what the fit's did."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats, Ints
from klic.errors import ArgumentError, DataError, listing
from klic.rows.roles import Lag, Uses
from klic.rows.subjects import clean_ids, number_subjects
from klic.rows.timeline import Timeline
from klic.rows.variables import Inputs, as_numbers, lacks, take
from klic.rows.waves import clean_times, number_waves
from klic.saved import saved
from klic.tables.frames import Column
from klic.tables.names import name_of
from klic.tables.schema import Kind, read_like, unit_of
from klic.tables.values import Variable, as_text, is_missing, is_text, trimmed


@saved("History")
@dataclass(frozen=True)
class History:
    """What new data need for their lags to mean what the fit's did. A time is a `point`."""

    id: str
    time: str
    unit: str | dict[str, float]  # or the point of each label
    waves: list[str]
    points: Floats  # (T,)
    visits: pl.DataFrame | None  # who and point, if each subject has times of its own
    lags: list[Lag]
    filled: list[pl.DataFrame]  # for each lag, who and point where it was filled across a gap


def make_history(
    timeline: Timeline, times: Column, whole: Mapping[str, Variable], uses: Uses, fitted: Inputs
) -> History:
    rows, lags = timeline.rows, list(uses.lags)
    values = times.values.gather(rows)
    unit: str | dict[str, float] = unit_of(values)
    if is_text(values):
        wave = number_waves(Column(values, times.ordered), optional=False)[0].astype(float)
        unit = dict(zip(trimmed(values).str.to_lowercase(), wave.tolist(), strict=True))
    who = as_text(timeline.ids).gather(timeline.subject[rows])
    table = pl.DataFrame({"who": who, "point": _points(values, unit)})
    points = np.empty(len(timeline.waves))
    points[timeline.wave[rows]] = table["point"].to_numpy()
    own, wave = table[np.searchsorted(rows, fitted.rows)], timeline.wave[fitted.rows]
    filled = [own.filter(lacks(whole, g, fitted.sources[g.k]) & (wave >= g.k)) for g in lags]
    visits = table if timeline.timing == "visits" else None
    names = name_of(timeline.ids), times.name
    return History(*names, unit, timeline.waves, points, visits, lags, filled)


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
        sources, fillable = _look_back(history, column(history.id), column(history.time))
    for i, lag in enumerate(lags):
        if not set(lag.inputs) <= set(needed):
            continue
        for name, key in zip(lag.variables, lag.inputs, strict=True):
            if key not in read:
                read[key] = take(read_like(column(name).values, schema[key]), sources[i])
        lacks = np.logical_or.reduce([is_missing(read[key]) for key in lag.inputs])
        complete &= ~lacks | (lag.filled if set(lag.inputs) <= given else fillable[i])
    return read, complete


def _look_back(history: History, ids: Column, times: Column) -> tuple[list[Ints], list[Bools]]:
    """For each lag, every new row's earlier row or -1, and whether `fill` may stand in for it.

    It may where the fit would have had no value either: before the first wave, and in the fit's
    own gaps. Elsewhere the row has merely been left out of the new data.
    """
    timeline, table = _place(history, ids, times)
    fillable = [(timeline.wave >= 0) & (timeline.wave < g.k) & g.filled for g in history.lags]
    for mask, lag, gaps in zip(fillable, history.lags, history.filled, strict=True):
        mask[table.join(gaps, on=["who", "point"], how="semi")["row"].to_numpy()] = lag.filled
    return [timeline.earlier(lag.k) for lag in history.lags], fillable


def _place(history: History, ids: Column, times: Column) -> tuple[Timeline, pl.DataFrame]:
    """New rows in the fit's waves, and the row, who and point of those that have a place."""
    times, labels = clean_times(times), clean_ids(ids.values)
    table = pl.DataFrame(
        {"who": as_text(labels), "point": _points(times.values, history.unit)}, nan_to_null=True
    )
    table = table.with_row_index("row").drop_nulls()
    rows, (subject, wave) = table["row"].to_numpy(), np.full((2, len(labels)), -1)
    if len(rows):
        subject[rows], labels = number_subjects(labels.gather(rows), None)
        wave[rows] = _waves(history, table, times)
    timeline = Timeline(subject, wave, labels, [""] * (wave.max(initial=0) + 1), "waves")
    timeline.refuse_repeats(rows, times)
    return timeline, table


def _points(values: pl.Series, unit: str | dict[str, float]) -> Floats:
    return as_numbers(read_like(values if isinstance(unit, str) else as_text(values), unit))


def _waves(history: History, table: pl.DataFrame, times: Column) -> Ints:
    """Each row's wave in the fit. A subject's visits are counted with those that the fit saw."""
    if history.visits is not None:
        every = pl.concat([table.drop("row"), history.visits])
        rank = every.select(pl.col("point").rank("dense").over("who")).to_series()
        return rank[: table.height].to_numpy().astype(np.int32) - 1
    point, points = table["point"].to_numpy(), history.points
    slack = 1e-12 * abs(points).max()
    wave = np.searchsorted(points, point - slack).clip(max=len(points) - 1)
    if (unknown := abs(points[wave] - point) > slack).any():
        found = times.values.gather(table["row"].filter(unknown)).unique().sort()
        raise DataError(
            f"The new data have {history.time!r} = {listing(found)}, which is none of the fit's "
            f"waves ({listing(history.waves, 12)}), so `lag()` cannot tell what comes before it. "
            "Drop those rows, or give them times that the fit had."
        )
    return wave
