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
            ends = zip(
                *(text.significant(table[n]) for n in ("conf_low", "conf_high")), strict=True
            )
            known = zip(ends, table["conf_low"].is_not_null(), strict=True)
            ranges = [f"{a} to {b}" if there else "-" for (a, b), there in known]
            return {p: text.p_values(table["p_value"]), interval: ranges}

        share = f"{100 * self.level:g}%"
        columns = {
            "term": self.table["term"].to_list(),
            "estimate": text.significant(self.table["estimate"]),
        }
        columns |= inference(self.table, "p_value", f"{share} interval")
        columns |= inference(self.ordinary, "ordinary p", "ordinary interval")
        wide, whole = self.terms.filter(pl.col("df") > 1), text.page()
        if wide.height:
            tests = {"df": text.fixed(wide["df"], 0), "p_value": text.p_values(wide["p_value"])}
            whole = text.grid({"whole term": wide["term"].to_list(), **tests})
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
