"""Criterion weights, term importance and model-averaged estimates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import count, emit
from klic.parallel import Runner, numerics
from klic.results import text
from klic.results.coefficients import Coefficients, make_coefficients, wald_table
from klic.results.selection import Selection, check_selection
from klic.results.storage import Result
from klic.selection.averaging import criterion_weights, estimate_each, mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from klic.panel.encoding import Encoder

# A model this far behind has under 1e-8 of the winner's weight, and is not refitted.
_NEGLIGIBLE = 40
_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class Average(Result):
    """The result of `klic_average`."""

    table: pl.DataFrame
    conditional: pl.DataFrame
    vcov: Floats
    weights: pl.DataFrame
    importance: pl.DataFrame
    criterion: str
    warnings: list[str]
    _coefficients: Coefficients
    _encoder: "Encoder | None"

    def predict(self, new_data: Any, type: str = "response", level: float = 0.95) -> pl.DataFrame:
        """As `Fit.predict`, with the models averaged on the link scale."""
        return self._coefficients.predict_table(self._encoder, new_data, type, level)

    def plot(self) -> "Figure":
        """Plot each term's importance beside the averaged coefficients."""
        from klic.plots import shares

        return shares.average(self.importance, self.table)

    def __str__(self) -> str:
        shown, importance = self.weights.head(_SHOWN), self.importance
        models = {
            "model": shown["model"].to_list(),
            "delta": text.fixed(shown["delta"], 2),
            "weight": text.fixed(shown["weight"], 3),
        }
        terms = {
            "term": importance["term"].to_list(),
            "importance": text.fixed(importance["importance"], 3),
        }
        remark = (
            "A model that lacks a term counts its coefficient as zero. The standard errors add the "
            "spread between models; intervals built on them are approximate."
        )
        return text.page(
            f"Average over {count(self.weights.height, 'model')}, weighted by "
            f"{self.criterion.upper()}\n{text.grid(models)}",
            text.grid(terms),
            text.coefficient_grid(self.table),
            text.notes([remark], self.warnings),
        )


def klic_average(selection: Selection, *, n_jobs: int = 1, progress: bool | None = None) -> Average:
    """Weigh the ranked models by exp(−Δ/2), and average their coefficients.

    Args:
        selection: A result of `klic_select`. Δ is a model's distance from its winner.
        n_jobs, progress: As in `klic_select`.
    """
    record, runner = check_selection(selection)._record, Runner(n_jobs, progress)
    ranked = selection.table.with_row_index().filter(pl.col("status") == "ok")
    ranked = ranked.unique("model", keep="first", maintain_order=True)
    values = ranked[selection.criterion].to_numpy()
    delta, weights = values - values[0], criterion_weights(values)
    members = selection.terms.to_numpy()[ranked["index"].to_numpy()]
    importance = np.minimum(weights @ members, 1)
    models = pl.DataFrame({"model": ranked["model"], "delta": delta, "weight": weights})

    members, weights = members[delta < _NEGLIGIBLE], weights[delta < _NEGLIGIBLE]
    with numerics():
        problem = record.problem()
        betas, covariances = estimate_each(
            problem, members, record.request.moments == "own", runner
        )
    columns = problem.columns(members)
    used = np.logical_or.reduce(columns)
    betas, covariances = betas[:, used], covariances[:, used][:, :, used]
    full = make_coefficients(
        record.panel, record.options.family, used, *mixture(weights, betas, covariances)
    )
    estimate, variance = np.empty((2, used.sum()))
    for c, (has, row) in enumerate(zip(columns[:, used].T, full.to_user, strict=True)):
        mean, covariance = mixture(weights[has], betas[has], covariances[has])
        estimate[c], variance[c] = row @ mean, row @ covariance @ row

    warnings = []
    if not selection._whole:
        warnings.append(
            f"The weights cover only the {count(selection.table.height, 'model')} in the table. "
            "For weights over every candidate, run an exhaustive search without `top`."
        )
    return Average(
        table=full.table(),
        conditional=wald_table(full.names, estimate, np.sqrt(variance), 0.95),
        vcov=full.rescale(full.covariance),
        weights=models,
        importance=pl.DataFrame({"term": selection.terms.columns, "importance": importance}),
        criterion=selection.criterion,
        warnings=emit(warnings),
        _coefficients=full,
        _encoder=selection.best._encoder,
    )
