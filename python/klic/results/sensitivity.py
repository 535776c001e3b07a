"""How the winner depends on the penalty constants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.errors import ArgumentError
from klic.results import text
from klic.results.selection import Selection, check_selection
from klic.results.storage import Result
from klic.selection.envelope import lower_envelope
from klic.selection.search import check_constant

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """The result of `klic_sensitivity`."""

    table: pl.DataFrame
    intervals: pl.DataFrame
    c_mppp: float
    c_lp: float

    def plot(self) -> "Figure":
        """Plot the winner along each constant."""
        from klic.plots import models

        return models.sensitivity(self.intervals, {"c_mppp": self.c_mppp, "c_lp": self.c_lp})

    def __str__(self) -> str:
        def leading(table: pl.DataFrame) -> dict[str, list[str]]:
            return {
                "criterion": table["criterion"].str.to_uppercase().to_list(),
                "model": table["model"].to_list(),
            }

        ranges = {n: [f"{c:.4g}" for c in self.intervals[n]] for n in ("c_low", "c_high")}
        grid = {
            "c": [f"{c:g}" for c in self.table["c"]],
            "value": text.fixed(self.table["value"], 2),
        }
        return text.page(
            "The winner on a grid of constants\n" + text.grid(leading(self.table) | grid, 2),
            "The exact range over which each model wins\n"
            + text.grid(leading(self.intervals) | ranges, 2),
            f"The selection used c_mppp = {self.c_mppp:.3g} and c_lp = {self.c_lp:.3g}.",
        )


def klic_sensitivity(
    selection: Selection,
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
