"""The winner's coefficients, with intervals that allow for its selection."""

from dataclasses import dataclass

import polars as pl

from klic.plots.entry import Plotted
from klic.results import text
from klic.results.storage import Result
from klic.saved import saved


@saved("Selective")
@dataclass(frozen=True, repr=False, eq=False)
class Selective(Plotted, Result):
    """The result of `klic_selective`."""

    table: pl.DataFrame
    terms: pl.DataFrame
    ordinary: pl.DataFrame
    model: str
    level: float
    method: str
    _why: str

    def _page(self) -> text.Block:
        def inference(table: pl.DataFrame, p: str, interval: str) -> dict[str, list[str]]:
            ends = table["conf_low", "conf_high"].rows()
            ranges = ["-" if a is None else f"{text.cell(a)} to {text.cell(b)}" for a, b in ends]
            return {p: [text.cell(value, "p") for value in table["p_value"]], interval: ranges}

        share = f"{100 * self.level:g}%"
        columns = {name: [*map(text.cell, self.table[name])] for name in ("term", "estimate")}
        columns |= inference(self.table, "p_value", f"{share} interval")
        columns |= inference(self.ordinary, "ordinary p", "ordinary interval")
        wide = self.terms.filter(pl.col("df") > 1).rename({"term": "whole term"})
        whole = text.table(wide, "whole term", "df", "p_value") if wide.height else ""
        meaning = (
            f"Among samples in which this model is chosen, {share} of these intervals cover its "
            "coefficient. The ordinary ones ignore the choice, and overstate a term that only just "
            "got in."
        )
        if self.method == "simultaneous":
            meaning = (
                f"The choice cannot be followed, because {self._why}. So these intervals are "
                f"simultaneous: in {share} of samples they cover the coefficient whichever model "
                "is chosen. Where the terms are few enough, an exhaustive search on shared moments "
                "gives narrower ones."
            )
        head = text.together("Inference after selection", text.facts([("Winner", self.model)]))
        return text.page(head, text.grid(columns), whole, text.notes([meaning], []))
