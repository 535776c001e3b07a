"""Wald tests of terms and of linear hypotheses."""

from dataclasses import dataclass

import polars as pl

from klic.results import text
from klic.results.few_units import df_text
from klic.results.storage import Result
from klic.saved import saved

ESTIMATED = ("estimate", "std_error", "conf_low", "conf_high")


@saved("WaldTests")
@dataclass(frozen=True, repr=False, eq=False)
class WaldTests(Result):
    """The result of `klic_test`."""

    table: pl.DataFrame
    warnings: list[str]
    _title: str
    _remarks: list[str]

    def _page(self) -> text.Block:
        table, columns = self.table, {"term": self.table["term"].to_list()}
        for name in ESTIMATED:
            if name in table:
                columns[name] = text.significant(table[name])
        if table["df_residual"].is_infinite().any():
            columns["chi_square"] = text.fixed(table["chi_square"], 2)
            columns["df"] = text.fixed(table["df"], 0)
        else:
            pairs = zip(table["df"], map(df_text, table["df_residual"]), strict=True)
            columns["F"] = text.fixed(table["statistic"], 2)
            columns["df"] = [f"{q}, {left}" for q, left in pairs]
        columns["p_value"] = text.p_values(table["p_value"])
        notes = text.notes(self._remarks, self.warnings)
        return text.page(text.together(self._title, text.grid(columns)), notes)
