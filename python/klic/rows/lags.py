"""Find the row that lies some waves earlier, in the fitted table and in new data."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats, Ints
from klic.errors import DataError, listing
from klic.formulas.roles import Lag
from klic.panel.variation import kind_of, variation
from klic.rows.schedule import Places, place, refuse_repeats
from klic.rows.subjects import clean_ids
from klic.rows.variables import Whole, as_numbers
from klic.rows.waves import clean_times, number_waves
from klic.saved import saved
from klic.tables.frames import Column
from klic.tables.names import name_of
from klic.tables.schema import read_like, unit_of
from klic.tables.values import as_text, is_text, trimmed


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


def earlier_rows(study: Places, some: Places, k: int) -> Ints:
    """For each of `some` rows, the study's row of that subject `k` waves before, or -1."""
    cell, wanted = study.cell, some.cell - min(k, len(study.waves))
    order = np.argsort(cell, kind="stable")
    at = order[np.searchsorted(cell, wanted, sorter=order)]
    return np.where((some.wave >= k) & (cell[at] == wanted), study.rows[at], -1)


def lagged_kinds(whole: Whole, study: Places, read: Ints) -> dict[str, str]:
    """How each lagged variable varies over the rows that are `read`, in any wave."""
    places, kinds = study.take(np.unique(read[read >= 0])), {}
    for name in {name for lag in whole.uses.lags for name in lag.variables}:
        grid = np.full((len(study.waves), len(study.ids)), np.nan)
        grid[places.wave, places.subject] = as_numbers(whole.variables[name])[places.rows]
        kinds[name] = kind_of(*variation(grid, ~np.isnan(grid), study.timing))
    return kinds


def make_history(
    whole: Whole, times: Column, study: Places, used: Places, sources: dict[int, Ints]
) -> History:
    values = times.values.gather(study.rows)
    unit: str | dict[str, float] = unit_of(values)
    if is_text(values):
        wave = number_waves(Column(values, times.ordered), optional=False)[0]
        unit = dict(
            zip(trimmed(values).str.to_lowercase(), wave.astype(float).tolist(), strict=True)
        )
    who = as_text(study.ids).gather(study.subject)
    table = pl.DataFrame({"who": who, "point": _points(values, unit)})
    points = np.empty(len(study.waves))
    points[study.wave] = table["point"].to_numpy()
    fitted = table[np.searchsorted(study.rows, used.rows)]
    lags = list(whole.uses.lags)
    filled = [fitted.filter(whole.lacks(g, sources[g.k]) & (used.wave >= g.k)) for g in lags]
    visits = table if study.timing == "visits" else None
    return History(name_of(study.ids), times.name, unit, study.waves, points, visits, lags, filled)


def look_back(history: History, ids: Column, times: Column) -> tuple[list[Ints], list[Bools]]:
    """For each lag, every new row's earlier row or -1, and whether `fill` may stand in for it.

    It may where the fit would have had no value either: before the first wave, and in the fit's
    own gaps. Elsewhere the row has merely been left out of the new data.
    """
    times, labels = clean_times(times), clean_ids(ids.values)
    table = pl.DataFrame(
        {"who": as_text(labels), "point": _points(times.values, history.unit)}, nan_to_null=True
    ).with_row_index("row")
    table = table.drop_nulls()
    rows, n_rows = table["row"].to_numpy().astype(np.int64), len(labels)
    sources = [np.full(n_rows, -1) for _ in history.lags]
    fillable = [np.zeros(n_rows, dtype=bool) for _ in history.lags]
    if not len(rows):
        return sources, fillable
    wave = _waves(history, table, times)
    places = place(labels, None, rows, True)
    places = Places(rows, places.subject, wave, places.ids, [""] * (wave.max() + 1), "waves")
    refuse_repeats(places, times, optional=False)
    for i, (lag, gaps) in enumerate(zip(history.lags, history.filled, strict=True)):
        sources[i][rows] = earlier_rows(places, places, lag.k)
        if lag.filled:
            fillable[i][rows] = wave < lag.k
            fillable[i][table.join(gaps, on=["who", "point"], how="semi")["row"].to_numpy()] = True
    return sources, fillable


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
