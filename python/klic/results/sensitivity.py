"""How the winner depends on the penalty constants."""

from dataclasses import dataclass

import polars as pl

from klic.plots.entry import Plotted
from klic.results import text
from klic.results.storage import Result
from klic.saved import saved


@saved("Sensitivity")
@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Plotted, Result):
    """The result of `klic_sensitivity`."""

    table: pl.DataFrame
    intervals: pl.DataFrame
    c_mppp: float
    c_lp: float

    def _page(self) -> text.Block:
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
            text.together(
                "The winner on a grid of constants", text.grid(leading(self.table) | grid, 2)
            ),
            text.together(
                "The exact range over which each model wins",
                text.grid(leading(self.intervals) | ranges, 2),
            ),
            f"The selection used c_mppp = {self.c_mppp:.3g} and c_lp = {self.c_lp:.3g}.",
        )
