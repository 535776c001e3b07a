"""The fit that a test or an effect is about."""

from klic.errors import ArgumentError
from klic.results.fit import Fit
from klic.results.selection import Selection


def fit_of(result: object) -> Fit:
    fit = result.best if isinstance(result, Selection) else result
    if not isinstance(fit, Fit):
        raise ArgumentError("`fit` must be a result of `klic_fit` or of `klic_select`.")
    return fit
