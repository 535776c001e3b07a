"""The paper's simulation study, summarised."""

from dataclasses import dataclass

import polars as pl

from klic.plots.entry import Plotted
from klic.results import text
from klic.results.storage import Result
from klic.saved import saved


@saved("Study")
@dataclass(frozen=True, repr=False, eq=False)
class Study(Plotted, Result):
    """The result of `klic_study`."""

    table: pl.DataFrame
    n_reps: int
    seed: int
    _facts: text.Facts

    def _page(self) -> text.Block:
        parts = []
        for (family, n), table in self.table.group_by("family", "n_subjects", maintain_order=True):
            columns = {"name": table["name"].to_list()}
            columns |= {name: text.fixed(table[name], 0) for name in ("k", "j")}
            columns |= {name: text.fixed(table[name], 1) for name in ("klic", "mppp", "lp")}
            shares = ("selected_mppp", "selected_lp", "infinite", "failed")
            columns |= {name: text.percent(table[name]) for name in shares}
            parts.append(text.together(f"{family}, {n:,} subjects", text.grid(columns)))
        remark = "klic, mppp and lp are means over the replicates in which KLIC was finite."
        head = text.together("Simulation study", text.facts(self._facts))
        return text.page(head, *parts, text.notes([remark], []))
