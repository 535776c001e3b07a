"""Criterion weights, term importance and model-averaged estimates."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from klic.arrays import Floats
from klic.errors import count
from klic.formulas.parsed import Encoder
from klic.plots.entry import Plotted
from klic.results import text
from klic.results.coefficients import Coefficients
from klic.results.few_units import about_missing
from klic.results.storage import Result
from klic.saved import saved

_SHOWN = 5


@saved("Average")
@dataclass(frozen=True, repr=False, eq=False)
class Average(Plotted, Result):
    """The result of `klic_average`."""

    table: pl.DataFrame
    conditional: pl.DataFrame
    vcov: Floats
    weights: pl.DataFrame
    importance: pl.DataFrame
    criterion: str
    warnings: list[str]
    _coefficients: Coefficients
    _encoder: Encoder | None

    def predict(self, new_data: Any, type: str = "response", level: float = 0.95) -> pl.DataFrame:
        """As `Fit.predict`, with the models averaged on the link scale."""
        return self._coefficients.predict_table(self._encoder, new_data, type, level)

    def _page(self) -> text.Block:
        models = text.table(self.weights.head(_SHOWN), "model", delta=".2f", weight=".3f")
        terms, more = text.leading(self.importance, "importance")
        remark = (
            "A model that lacks a term counts its coefficient as zero. The standard errors add the "
            "spread between models; intervals built on them are approximate."
        )
        title = f"Average over {count(self.weights.height, 'model')}"
        return text.page(
            text.together(f"{title}, weighted by {self.criterion.upper()}", models),
            text.together(text.table(terms, "term", importance=".3f"), more),
            text.estimates(self.table, "term"),
            text.notes([remark, *about_missing(self.table["std_error"])], self.warnings),
        )
