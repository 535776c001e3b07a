"""Plots of how much support each model or term has."""

from typing import TYPE_CHECKING, Any

import polars as pl

from klic.plots import BLUE, label, label_model, name_rows, new_figure
from klic.plots.estimates import draw_intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MODELS = 10


def stability(models: pl.DataFrame, terms: pl.DataFrame, n_resamples: int) -> "Figure":
    models = models.head(_MODELS)
    sizes = [0.42 * models.height, 0.3 * terms.height]
    figure, (top, bottom) = new_figure(8.5, 1.8 + sum(sizes), 2, 1, height_ratios=sizes)
    _draw(top, [label_model(model) for model in models["model"]], models["frequency"], "Models")
    _draw(bottom, [label(term) for term in terms["term"]], terms["frequency"], "Terms")
    bottom.set_xlabel(f"Share of {n_resamples:,} resamples in which selected")
    return figure


def average(terms: pl.DataFrame, coefficients: pl.DataFrame) -> "Figure":
    sizes = [terms.height, coefficients.height]
    figure, (top, bottom) = new_figure(7.5, 2 + 0.3 * sum(sizes), 2, 1, height_ratios=sizes)
    _draw(top, [label(term) for term in terms["term"]], terms["importance"], "Importance")
    top.set_xlabel("Total weight of the models with the term")
    draw_intervals(bottom, coefficients)
    bottom.set_title("Model-averaged coefficients")
    return figure


def _draw(ax: Any, names: list[str], shares: pl.Series, title: str) -> None:
    ax.bar_label(ax.barh(range(len(names)), shares, color=BLUE), fmt="%.2f", padding=3, fontsize=8)
    ax.set(xlim=(0, 1.08), title=title)
    name_rows(ax, names)
