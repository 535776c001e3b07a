"""The winner at every value of a penalty constant, from one table of scores."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import ArgumentError
from klic.results.selection import Ranked, check_selection
from klic.results.sensitivity import Sensitivity
from klic.selection.search import check_constant


def klic_sensitivity(
    selection: Ranked,
    c_mppp: float | Sequence[float] = (0.05, 0.10, 0.15, 0.20),
    c_lp: float | Sequence[float] = (0.005, 0.01, 0.02, 0.03),
) -> Sensitivity:
    """Find the winner at other penalty constants, without fitting anything again.

    Args:
        selection: A result of `klic_select` with a full table.
        c_mppp, c_lp: The grids for `table`. The exact `intervals` do not depend on them.
    """
    if not check_selection(selection)._whole:
        raise ArgumentError(
            "Another constant could favour a model that this search left out. Select again, "
            'without `top` and with `search="exhaustive"`.'
        )
    models = selection.table.filter(pl.col("status") == "ok").sort("k", maintain_order=True)
    k, j, klic = (models[name].to_numpy() for name in ("k", "j", "klic"))
    rows = models.select("model", "k", "j", "klic")
    winners, intervals = [], []
    for criterion, grid in (("mppp", c_mppp), ("lp", c_lp)):
        slope = selection._record.penalties.per_unit(criterion, k, j)
        for c in np.atleast_1d(np.array(grid, dtype=object)):
            values = klic + (c := check_constant(f"c_{criterion}", c)) * slope
            row = int(np.argmin(values))
            winners.append(
                {"criterion": criterion, "c": c, **rows.row(row, named=True), "value": values[row]}
            )
        intervals += [
            {"criterion": criterion, **rows.row(row, named=True), "c_low": low, "c_high": high}
            for row, low, high in lower_envelope(klic, slope)
        ]
    if not winners:
        raise ArgumentError("`c_mppp` and `c_lp` are both empty. Give at least one constant.")
    table, ranges = pl.DataFrame(winners), pl.DataFrame(intervals)
    return Sensitivity(table, ranges, selection.c_mppp, selection.c_lp)


def lower_envelope(klic: Floats, slope: Floats) -> list[tuple[int, float, float]]:
    """The rows that minimise klic + c·slope as c rises from zero, each with its range of c.

    All values must be finite. At a boundary the model with the smaller slope wins.
    """
    current, low = int(np.lexsort((slope, klic))[0]), 0.0
    pieces = []
    while len(flatter := np.flatnonzero(slope < slope[current])):
        crossing = (klic[flatter] - klic[current]) / (slope[current] - slope[flatter])
        first = np.lexsort((slope[flatter], crossing))[0]
        high = max(float(crossing[first]), low)
        if high > low:
            pieces.append((current, low, high))
        current, low = int(flatter[first]), high
    return [*pieces, (current, low, np.inf)]
