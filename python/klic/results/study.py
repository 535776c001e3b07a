"""The paper's simulation study, summarised."""

from dataclasses import dataclass

import polars as pl

from klic.plots.entry import Plotted
from klic.results import text
from klic.results.storage import Result
from klic.saved import saved
from klic.wording import Facts


@saved("Study")
@dataclass(frozen=True, repr=False, eq=False)
class Study(Plotted, Result):
    """The result of `klic_study`."""

    table: pl.DataFrame
    n_reps: int
    seed: int
    _facts: Facts

    def _page(self) -> text.Block:
        styles = dict.fromkeys(("klic", "mppp", "lp"), ".1f")
        styles |= dict.fromkeys(("selected_mppp", "selected_lp", "infinite", "failed"), ".1%")
        parts = [
            text.together(f"{family}, {n:,} subjects", text.table(part, "name", "k", "j", **styles))
            for (family, n), part in self.table.group_by(
                "family", "n_subjects", maintain_order=True
            )
        ]
        remark = "klic, mppp and lp are means over the replicates in which KLIC was finite."
        head = text.together("Simulation study", text.facts(self._facts))
        return text.page(head, *parts, text.notes([remark], []))
