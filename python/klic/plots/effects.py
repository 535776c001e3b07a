"""The plot of average predictions."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from klic.plots import BLUE, ORANGE, label, name_columns, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = (BLUE, ORANGE, "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "black")
_MARKERS = "osD^vP"
# With more points than this, a band replaces the bars.
_BARS = 12


def means(
    table: pl.DataFrame, response: str, variable: str | None, by: str | None, level: float
) -> "Figure":
    """Whichever of `variable` and `by` has more values runs along the axis."""
    table = table.filter(pl.col("effect").is_in(["mean", "observed"]))
    if variable is None:
        table = table.with_columns(value=pl.col("effect").replace("mean", "fitted"))
    across, within, names = "by", "value", (by, variable)
    if variable is not None and table["value"].n_unique() > table["by"].n_unique():
        across, within, names = within, across, (variable, by)
    figure, (ax,) = new_figure(7, 4.4)
    labels = table[across].unique(maintain_order=True)
    numbers = labels.cast(pl.Float64, strict=False)
    numeric = not numbers.null_count() and len(labels) > 2
    at = numbers.to_numpy() if numeric else np.array(name_columns(ax, labels.to_list()))
    if numeric and len(at) <= _BARS and not (at % 1).any() and np.ptp(at) <= 20:
        ax.set_xticks(at)
    lines = table.partition_by(within, maintain_order=True)
    step = np.diff(np.sort(at)).min() if len(at) > 1 else 1
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * step * min(0.08, 0.5 / len(lines))
    drawn = [
        _draw(ax, at, shift * (variable is not None), line, numeric, *style)
        for line, shift, *style in zip(lines, shifts, cycle(_COLOURS), cycle(_MARKERS))
    ]
    ax.set_xlabel(label(names[0] or "", 60))
    ax.set_ylabel(f"Mean of {label(response, 30)}\nand {100 * level:g}% interval")
    if len(lines) > 1:
        keys, title = [label(line[within][0], 20) for line in lines], label(names[1] or "", 20)
        figure.legend(drawn, keys, title=title, loc="outside right upper", frameon=False)
    return figure


def _draw(
    ax: Any, at: Any, shift: float, line: pl.DataFrame, joined: bool, colour: str, marker: str
) -> Any:
    order = np.argsort(at)
    at, line = at[order], line[order]
    low, high, band = line["conf_low"], line["conf_high"], joined and len(at) > _BARS
    if low.null_count():
        return ax.plot(at, line["estimate"], marker, color=colour, ms=5)[0]
    if band:
        ax.fill_between(at, low, high, color=colour, alpha=0.2, linewidth=0)
        return ax.plot(at, line["estimate"], color=colour)[0]
    ax.vlines(at + shift, low, high, color=colour)
    return ax.plot(at + shift, line["estimate"], marker + "-" * joined, color=colour, ms=5)[0]
