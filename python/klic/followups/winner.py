"""The fit that a test or an effect is about."""

from klic.errors import ArgumentError
from klic.results.fit import Fit
from klic.results.selection import Selection
from klic.wording import function


def fit_of(result: object) -> Fit:
    fit = result.best if isinstance(result, Selection) else result
    if not isinstance(fit, Fit):
        raise ArgumentError(
            f"`fit` must be a result of {function('klic_fit')} or of {function('klic_select')}."
        )
    return fit
