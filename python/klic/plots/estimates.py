"""Plots of one fit."""

from typing import TYPE_CHECKING, Any

import polars as pl

from klic.errors import plain
from klic.plots import BLUE, GREY, ORANGE, label, name_columns, name_rows, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = 8


def coefficients(table: pl.DataFrame, title: str) -> "Figure":
    figure, (ax,) = new_figure(7.5, 1.6 + 0.32 * table.height)
    draw_intervals(ax, table)
    figure.suptitle(label(title, 80, 2), fontsize=10)
    return figure


def ratios(table: pl.DataFrame, name: str, title: str) -> "Figure":
    figure, (ax,) = new_figure(7.5, 1.6 + 0.32 * table.height)
    draw_intervals(ax, table, 1)
    ax.set(xscale="log", xlabel=f"{name} and 95% interval")
    _plain_log_ticks(ax.xaxis)
    figure.suptitle(label(title, 80, 2), fontsize=10)
    return figure


def _plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis 0.5, 1, 2, in place of powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    axis.set_major_locator(steps if high > 6 * low else ticker.MaxNLocator(6, steps=(1, 2, 5, 10)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def draw_intervals(ax: Any, table: pl.DataFrame, no_effect: float = 0) -> None:
    """The intercept is left out unless it is alone: it would set the scale."""
    if table.height > 1:
        table = table.filter(pl.col("term") != "Intercept")
    rows = range(table.height)
    ax.axvline(no_effect, color=GREY, linewidth=1)
    ax.hlines(rows, table["conf_low"], table["conf_high"], color=BLUE, linewidth=2)
    ax.plot(table["estimate"], rows, "o", color=BLUE)
    name_rows(ax, [label(term) for term in table["term"]])
    ax.set_xlabel("Estimate and 95% interval")


def residuals(table: pl.DataFrame, name: str) -> "Figure":
    figure, (ax,) = new_figure(7, 4.4)
    at = name_columns(ax, table["wave"].to_list())
    ax.axhline(0, color=GREY, linewidth=1, zorder=0)
    ax.vlines(at, table["q05"], table["q95"], color=BLUE, linewidth=1, label="5% to 95%")
    thick = min(8, 250 / table.height)
    ax.vlines(at, table["q25"], table["q75"], color=BLUE, linewidth=thick, label="middle half")
    ax.plot(at, table["mean"], "o-", color=ORANGE, ms=min(6, thick), label="mean")
    ax.set(xlabel=label(name), ylabel="Pearson residual", title="Residuals by wave")
    figure.legend(loc="outside lower right", ncols=3, frameon=False)
    return figure


def influence(table: pl.DataFrame, unit: str) -> "Figure":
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
    ax.set(yscale="log", xlabel="Leverage on the weight matrix", title=f"Each {unit}'s influence")
    ax.set_ylabel("No weights: KLIC is infinite" if infinite else "Tilting weight (1 is average)")
    # Or the rounding errors of an exact fit, whose weights are all 1, would fill the panel.
    ax.update_datalim([(0, 0.8), (0, 1.25)], updatex=False)
    ax.margins(0.07)
    _plain_log_ticks(ax.yaxis)
    if table["extreme"].any():
        ax.legend(frameon=False)
    return figure
