"""How often each model and term is selected when the subjects are resampled."""

from dataclasses import dataclass

import polars as pl

from klic.plots.entry import Plotted
from klic.results import text
from klic.results.storage import Result
from klic.saved import saved

_SHOWN = 8


@saved("Stability")
@dataclass(frozen=True, repr=False, eq=False)
class Stability(Plotted, Result):
    """The result of `klic_stability`."""

    table: pl.DataFrame
    terms: pl.DataFrame
    model: str
    n_boot: int
    n_failed: int
    seed: int
    warnings: list[str]

    def _page(self) -> text.Block:
        shares = dict.fromkeys(("frequency", "std_error"), ".1%")
        again = self.table.filter(pl.col("model") == self.model)["frequency"].sum()
        lines = [
            ("Resamples", f"{self.n_boot:,} with seed {self.seed}; {self.n_failed:,} failed"),
            ("Winner", f"{self.model}, chosen again in {100 * again:.1f}%"),
        ]
        models, more_models = text.leading(self.table, "frequency", _SHOWN)
        terms, more_terms = text.leading(self.terms, "frequency")
        remark = (
            "A resample keeps this sample's chance effects and adds its own, so these frequencies "
            "are more spread out than those over fresh samples would be."
        )
        return text.page(
            text.together("Stability of the selection", text.facts(lines)),
            text.together(text.table(models, "model", **shares), more_models),
            text.together(text.table(terms, "term", **shares), more_terms),
            text.notes([remark], self.warnings),
        )
