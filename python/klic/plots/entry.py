"""The way from a result to its plot.

A plot reads its result's fields by name, so that what R keeps can stand in for the result.
"""

from collections.abc import Callable
from typing import Any

from klic.plots import fits, means, selections, types
from klic.plots.figure import Figure, draw
from klic.plots.marks import Plot

PLOTS: dict[str, Callable[..., Plot]] = {
    "average": selections.average,
    "effects": means.effects,
    "fit": fits.fit,
    "selection": selections.selection,
    "selective": selections.selective,
    "sensitivity": selections.sensitivity,
    "stability": selections.stability,
    "study": selections.study,
    "typetests": types.type_tests,
}


class Plotted:
    """A result that has a plot."""

    def plot(self, *, terms: Any = None, ax: Any = None) -> Figure:
        """Draw the result, or only its `terms`, in a new figure or in matplotlib's axes `ax`."""
        return self._draw(terms, ax)

    def _draw(self, terms: Any, ax: Any, **options: Any) -> Figure:
        return draw(PLOTS[type(self).__name__.lower()](self, terms, **options), ax)
