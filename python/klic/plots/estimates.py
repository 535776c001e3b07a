"""Plots of one fit."""

from typing import TYPE_CHECKING, Any

import polars as pl

from klic.errors import plain
from klic.plots import BLUE, GREY, ORANGE, label, name_rows, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = 8


def coefficients(table: pl.DataFrame, title: str) -> "Figure":
    figure, (ax,) = new_figure(7.5, 1.6 + 0.32 * table.height)
    draw_intervals(ax, table)
    figure.suptitle(label(title, 80, 2), fontsize=10)
    return figure


def draw_intervals(ax: Any, table: pl.DataFrame) -> None:
    """The intercept is left out unless it is alone: it would set the scale."""
    if table.height > 1:
        table = table.filter(pl.col("term") != "Intercept")
    rows = range(table.height)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, table["conf_low"], table["conf_high"], color=BLUE, linewidth=2)
    ax.plot(table["estimate"], rows, "o", color=BLUE)
    name_rows(ax, [label(term) for term in table["term"]])
    ax.set_xlabel("Estimate and 95% interval")


def influence(table: pl.DataFrame) -> "Figure":
    figure, (ax,) = new_figure(7, 4.6)
    infinite = table["weight"].null_count() > 0
    table = table.with_columns(pl.col("weight").fill_null(1).clip(1e-6))
    for extreme, colour in ((False, BLUE), (True, ORANGE)):
        part = table.filter(pl.col("extreme") == extreme)
        name = "extreme" if extreme else None
        ax.plot(part["leverage"], part["weight"], "o", color=colour, ms=4, alpha=0.7, label=name)
    for id, weight, leverage, _ in table.filter("extreme").head(_NAMED).iter_rows():
        place = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
        ax.annotate(label(plain(id), 16), (leverage, weight), fontsize=8, **place)
    ax.axhline(1, color=GREY, linewidth=1, zorder=0)
    ax.set(yscale="log", xlabel="Leverage on the weight matrix", title="Each subject's influence")
    ax.set_ylabel("No weights: KLIC is infinite" if infinite else "Tilting weight (1 is average)")
    ax.margins(0.07)
    if table["extreme"].any():
        ax.legend(frameon=False)
    return figure
