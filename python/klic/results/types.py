"""Tests of each covariate's type."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats
from klic.gmm.diagnostics import ChiSquare
from klic.model.problem import Pooled
from klic.model.typetests import Suggestion
from klic.results import describe, text
from klic.results.storage import Result
from klic.saved import saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDES = {"s > t": "later", "s < t": "earlier"}


@saved("TypeTests")
@dataclass(frozen=True, repr=False, eq=False)
class TypeTests(Result):
    """The result of `klic_types`."""

    types: dict[str, str]
    table: pl.DataFrame
    pairs: pl.DataFrame
    waves: list[str]
    warnings: list[str]
    _facts: text.Facts

    def plot(self) -> "Figure":
        """Plot each covariate's pair statistics as a heat map over (s, t)."""
        from klic.plots import pairs

        return pairs.heat_maps(self.pairs, self.waves, self.types)

    def _page(self) -> text.Block:
        table = self.table
        columns = {name: table[name].to_list() for name in ("type", "variable")}
        for block, side in _SIDES.items():
            tests = zip(table[f"{side}_statistic"], table[f"{side}_df"], strict=True)
            columns[f"{block} (df)"] = [f"{statistic:.2f} ({df})" for statistic, df in tests]
            columns[f"p, {block}"] = text.p_values(table[f"{side}_p"])
        remark = (
            "s is the covariate's wave and t the residual's. Rejecting s > t suggests feedback "
            "from the response; rejecting s < t, a lagged effect. A block that is not rejected "
            "is admitted, so in a small sample trust what you know of the covariate first."
        )
        return text.page(
            text.together("Covariate types suggested by the data", text.facts(self._facts)),
            text.grid(columns, 2),
            text.notes([remark], self.warnings),
        )


def make_type_tests(
    pooled: Pooled,
    suggestions: dict[str, Suggestion],
    pairs: dict[str, tuple[Floats, Bools]],
    base: ChiSquare | None,
    alpha: float,
    warnings: list[str],
) -> TypeTests:
    rows = []
    for name, suggestion in suggestions.items():
        row: dict[str, object] = {"variable": name, "type": suggestion.type}
        for block, side in _SIDES.items():
            test = suggestion.tests[block]
            row |= {
                f"{side}_statistic": test.statistic,
                f"{side}_df": test.df,
                f"{side}_p": test.p_value,
            }
        rows.append(row)
    waves = pooled.panel.provenance.waves
    s, t = np.repeat(waves, len(waves)), np.tile(waves, len(waves))
    by_pair = [
        pl.DataFrame({"variable": name, "s": s, "t": t, "z": z.ravel(), "kept": kept.ravel()})
        for name, (z, kept) in pairs.items()
    ]
    facts, tested = describe.sample_facts(pooled), "the lean moment that each block would add"
    if base is not None:
        facts.append(("Base", f"every covariate as Type III: {describe.test_text('J', base)}"))
        tested = "the rise in J when a block of moments is added"
    facts.append(("Tests", f"{tested}, at level {alpha:g}"))
    return TypeTests(
        types={name: suggestion.type for name, suggestion in suggestions.items()},
        table=pl.DataFrame(rows).fill_nan(None),
        pairs=pl.concat(by_pair).fill_nan(None),
        waves=waves,
        warnings=warnings,
        _facts=facts,
    )
