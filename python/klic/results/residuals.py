"""Pearson residuals."""

import numpy as np

from klic.arrays import Floats
from klic.gmm.families import get_family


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
