"""Intervals that allow for selection, beside those that do not."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.plots import BLUE, GREY, ORANGE, label, name_rows, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def intervals(table: pl.DataFrame, ordinary: pl.DataFrame, level: float, method: str) -> "Figure":
    """The intercept is left out unless it is alone: it would set the scale."""
    shown = (table["term"] != "Intercept") | (table.height == 1)
    rows = np.arange(int(shown.sum()))
    figure, (ax,) = new_figure(7.5, 1.6 + 0.45 * len(rows))
    ax.axvline(0, color=GREY, linewidth=1)
    for part, shift, colour, name in (
        (table, -0.14, BLUE, method),
        (ordinary, 0.14, ORANGE, "ordinary"),
    ):
        part = part.filter(shown)
        ax.hlines(rows + shift, part["conf_low"], part["conf_high"], color=colour, lw=2, label=name)
        ax.plot(part["estimate"], rows + shift, "o", color=colour, ms=5)
    name_rows(ax, [label(term) for term in table.filter(shown)["term"]])
    ax.set(xlabel=f"Estimate and {100 * level:g}% interval", title="Intervals after selection")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return figure
