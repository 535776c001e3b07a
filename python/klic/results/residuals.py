"""Pearson residuals, and their spread in each wave."""

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import ArgumentError
from klic.gmm.families import get_family
from klic.results.structure import Structure

_PERCENTS = (5, 25, 75, 95)


def pearson(
    family: str,
    fitted: Floats,
    residuals: Floats,
    weights: Floats | None,
    variance: Floats | None = None,
) -> Floats:
    """(y − μ) √(w / V(μ)), as in a GLM with prior weights w. No dispersion is divided out.

    Give the `variance` where the mean does not determine it.
    """
    if variance is None:
        kind = get_family(family)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = kind.variance(kind.link.predictor(fitted), fitted)
    return residuals * np.sqrt((1 if weights is None else weights) / variance)


def by_wave(values: Floats, weights: Floats | None, structure: Structure | None) -> pl.DataFrame:
    """Percentiles of Pearson residuals, and a mean in which (y − μ) counts by its whole weight."""
    if structure is None:
        raise ArgumentError(
            "This fit was saved by a release that did not keep each row's wave. Fit it again."
        )
    if structure.time is None:
        raise ArgumentError("This fit has no waves. Fit it again with `time`.")
    roots, rows = np.ones(len(values)) if weights is None else np.sqrt(weights), []
    for wave in np.unique(structure.wave):
        inside = structure.wave == wave
        mean = np.average(values[inside], weights=roots[inside])
        rows.append((structure.waves[wave], mean, *np.percentile(values[inside], _PERCENTS)))
    return pl.DataFrame(rows, ["wave", "mean", *(f"q{p:02}" for p in _PERCENTS)], orient="row")


def wave_label(structure: Structure | None) -> str:
    assert structure is not None and structure.time is not None
    return f"visit, in the order of {structure.time}" if structure.visits else structure.time
