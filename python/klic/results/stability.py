"""How often each model and term is selected when the subjects are resampled."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import FitError, check_whole, emit
from klic.model.labels import model_labels
from klic.parallel import Runner, choose_seed, numerics
from klic.results import text
from klic.results.selection import Selection, check_selection
from klic.results.storage import Result
from klic.selection.bootstrap import bootstrap_winners

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 8
_TOLERATED_FAILURES = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Result):
    """The result of `klic_stability`."""

    table: pl.DataFrame
    terms: pl.DataFrame
    model: str
    n_boot: int
    n_failed: int
    seed: int
    warnings: list[str]

    def plot(self) -> "Figure":
        """Plot how often the leading models, and each term, were selected."""
        from klic.plots import shares

        return shares.stability(self.table, self.terms, self.n_boot - self.n_failed)

    def __str__(self) -> str:
        def grid(table: pl.DataFrame, label: str) -> str:
            shares = {name: text.percent(table[name]) for name in ("frequency", "std_error")}
            return text.grid({label: table[label].to_list(), **shares})

        again = self.table.filter(pl.col("model") == self.model)["frequency"].sum()
        lines = [
            ("Resamples", f"{self.n_boot:,} with seed {self.seed}; {self.n_failed:,} failed"),
            ("Winner", f"{self.model}, chosen again in {100 * again:.1f}%"),
        ]
        more = self.table.height - _SHOWN
        remark = (
            "A resample keeps this sample's chance effects and adds its own, so these frequencies "
            "are more spread out than those over fresh samples would be."
        )
        return text.page(
            f"Stability of the selection\n{text.facts(lines)}",
            grid(self.table.head(_SHOWN), "model") + (f"\n... and {more:,} more" * (more > 0)),
            grid(self.terms, "term"),
            text.notes([remark], self.warnings),
        )


def klic_stability(
    selection: Selection,
    n_boot: int = 200,
    *,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Stability:
    """Repeat a search on resampled subjects, and count how often each model and term wins.

    The types, the collapsing and the penalty constants stay as they were in `selection`.

    Args:
        selection: A result of `klic_select`.
        n_boot: The number of resamples.
        seed: The same seed gives the same result, whatever `n_jobs` is.
        n_jobs, progress: As in `klic_select`.
    """
    record, runner = check_selection(selection)._record, Runner(n_jobs, progress)
    n_boot, seed = check_whole("n_boot", n_boot, 1), choose_seed(seed)
    with numerics():
        winners = np.array(bootstrap_winners(record, n_boot, seed, runner))
    n_failed = n_boot - len(winners)
    failure = (
        f"The search failed in {n_failed:,} of {n_boot:,} resamples, as happens when there are "
        "many moments or rare levels. Select again with a smaller `max_lag`, or merge levels."
    )
    if not len(winners):
        raise FitError(failure)

    def shares(frequency: Floats) -> dict[str, Floats]:
        error = np.sqrt(frequency * (1 - frequency) / len(winners))
        return {"frequency": frequency, "std_error": error}

    terms = record.panel.terms
    models, counts = np.unique(winners, axis=0, return_counts=True)
    table = pl.DataFrame({"model": model_labels(terms, models), **shares(counts / len(winners))})
    return Stability(
        table=table.sort("frequency", descending=True, maintain_order=True),
        terms=pl.DataFrame({"term": [t.label for t in terms], **shares(winners.mean(axis=0))}),
        model=selection.best.model,
        n_boot=n_boot,
        n_failed=n_failed,
        seed=seed,
        warnings=emit([failure] if n_failed > _TOLERATED_FAILURES * n_boot else []),
    )
