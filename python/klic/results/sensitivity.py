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
        def grid(table: pl.DataFrame, **styles: str) -> text.Block:
            columns = table.to_dict() | {"criterion": table["criterion"].str.to_uppercase()}
            return text.table(columns, "criterion", "model", **styles)

        winners = grid(self.table, c="g", value=".2f")
        ranges = grid(self.intervals, c_low=".4g", c_high=".4g")
        return text.page(
            text.together("The winner on a grid of constants", winners),
            text.together("The exact range over which each model wins", ranges),
            f"The selection used c_mppp = {self.c_mppp:.3g} and c_lp = {self.c_lp:.3g}.",
        )
