"""Criterion weights, and coefficients averaged over models."""

from contextlib import suppress

import numpy as np
import polars as pl
from scipy.special import softmax

from klic.arrays import Bools, Floats
from klic.errors import FitError, count, emit
from klic.model.estimator import Problem
from klic.parallel import Runner, numerics
from klic.results.coefficients import make_coefficients, wald_table
from klic.results.followups import Average
from klic.results.selection import Ranked, Selection, check_selection
from klic.selection import extent
from klic.selection.extent import table_fits
from klic.selection.request import HEURISTICS
from klic.wording import setting

# A model this far behind has under 1e-8 of the winner's weight, and is not refitted.
_NEGLIGIBLE = 40


def klic_average(selection: Ranked, *, n_jobs: int = 1, progress: bool | None = None) -> Average:
    """Weigh the ranked models by exp(−Δ/2), and average their coefficients.

    Args:
        selection: A result of `klic_select`. Δ is a model's distance from its winner.
        n_jobs, progress: As in `klic_select`.
    """
    record, runner = check_selection(selection)._record, Runner(n_jobs, progress)
    ranked = selection.table.with_row_index().filter(pl.col("status") == "ok")
    ranked = ranked.unique("model", keep="first", maintain_order=True)
    values = ranked[selection.criterion].to_numpy()
    delta, weights = values - values[0], softmax(-0.5 * values)
    members = selection._members[ranked["index"].to_numpy()]
    importance = record.widened(np.minimum(weights @ members, 1)[None])[0]
    models = pl.DataFrame({"model": ranked["model"], "delta": delta, "weight": weights})

    members, weights = members[delta < _NEGLIGIBLE], weights[delta < _NEGLIGIBLE]
    with numerics():
        problem = record.problem()
        each = runner.collect(_estimate, problem, list(members), "models")
        betas, covariances = map(np.array, zip(*each, strict=True))
        # Degrees of freedom are those of the model with every term that is averaged.
        few_units = None
        with suppress(FitError):
            few_units = problem.estimator.estimate(problem, members.any(axis=0), None).few_units
    columns = problem.columns(members)
    used = np.logical_or.reduce(columns)
    betas, covariances = betas[:, used], covariances[:, used][:, :, used]
    full = make_coefficients(problem, used, *mixture(weights, betas, covariances), few_units)
    estimate, error = np.empty((2, used.sum()))
    for c, (has, row) in enumerate(zip(columns[:, used].T, full.to_user, strict=True)):
        mean, covariance = mixture(weights[has], betas[has], covariances[has])
        estimate[c], error[c] = row @ mean, np.sqrt(row @ covariance @ row)

    table = full.table()
    return Average(
        table=table,
        conditional=wald_table(full.names, estimate, error, 0.95, table["df"].to_numpy()),
        vcov=full.rescale(full.covariance),
        weights=models,
        importance=pl.DataFrame({"term": selection.terms.columns, "importance": importance}),
        criterion=selection.criterion,
        warnings=emit(_uncovered(selection)),
        _coefficients=full,
        # R sends no winner, and encodes new data itself.
        _encoder=selection.best._encoder if isinstance(selection, Selection) else None,
    )


def _uncovered(selection: Ranked) -> list[str]:
    if selection._whole:
        return []
    record, rows = selection._record, selection.table.height
    if selection.screened:
        return [
            f"The weights cover only models of the {len(selection.screened)} terms that passed the "
            "screen. Every other term's importance is zero for that reason, and those that passed "
            "by luck are overrated."
        ]
    changes = [f"with {setting(search='exhaustive')}"] * (record.request.search in HEURISTICS)
    if table_fits(record.panel, record.options, record.space):
        cut = record.request.search == "auto" and record.space.size > extent.MAX_AUTOMATIC_TABLE
        changes += [f"with {setting(search='exhaustive')}"] * cut
        aim = "every candidate"
        changes += ["without `top`"] * (record.request.top is not None)
    else:
        aim = "more of the best"
        changes.append(f"with {setting(top=min(10 * rows, extent.MAX_TABLE))}")
    remedy = f" For weights over {aim}, select again {' and '.join(changes)}."
    return [
        f"The weights cover only the {count(rows, 'model')} in the table."
        + (remedy if changes and rows < extent.MAX_TABLE and not selection.gap else "")
    ]


def mixture(weights: Floats, betas: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The weighted mean, and a covariance that adds the spread between models to that within."""
    weights = weights / weights.sum()
    mean = weights @ betas
    apart = betas - mean
    return mean, np.tensordot(weights, covariances, 1) + (apart.T * weights) @ apart


def _estimate(problem: Problem, model: Bools) -> tuple[Floats, Floats]:
    """Standardised coefficients (K,) and their covariance, zero where a term is absent."""
    columns = problem.columns(model[None])[0]
    found = problem.estimator.estimate(problem, model, None)
    beta, covariance = np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
    beta[columns], covariance[np.ix_(columns, columns)] = found.beta, found.covariance
    return beta, covariance
