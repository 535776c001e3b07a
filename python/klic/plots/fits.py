"""Plots of one fit."""

from typing import Any

import numpy as np
import polars as pl

from klic.errors import ArgumentError, check_choice, plain
from klic.plots.marks import Axis, Chart, Mark, Plot, columns, intervals, label, row_chart, rows

_NAMED = 8


def fit(found: Any, kind: str) -> Plot:
    check_choice("kind", kind, ("coefficients", "ratios", "residuals", "influence"))
    title = label(found.formula, 60, 2)
    if kind == "coefficients":
        return Plot([forest(title, {"": found.table})])
    if kind == "ratios":
        ratios = found._coefficients.ratios(0.95)
        return Plot([forest(title, {"": ratios}, ratio=found._coefficients.ratio_name)])
    return Plot([_residuals(found) if kind == "residuals" else _weights(found)])


def forest(
    title: str, tables: dict[str, pl.DataFrame], level: float = 0.95, ratio: str = ""
) -> Chart:
    """The intercept is left out unless it is alone: it would set the scale."""
    names, marks = next(iter(tables.values()))["term"], []
    shown = ~names.is_in(["Intercept", "(Intercept)"]) | (len(names) == 1)
    for i, (key, table) in enumerate(tables.items()):
        marks += intervals(table.filter(shown), 0.3 * (i - (len(tables) - 1) / 2), i, key)
    name = f"{ratio or 'Estimate'} and {100 * level:g}% interval"
    x = Axis(name, line=float(bool(ratio)), log=bool(ratio))
    return row_chart(title, x, rows(names.filter(shown)), marks)


def _residuals(found: Any) -> Chart:
    """Percentiles of Pearson residuals, and a mean in which (y − μ) counts by its whole weight."""
    if (structure := found._structure) is None:
        raise ArgumentError(
            "This fit was saved by a release that did not keep each row's wave. Fit it again."
        )
    if structure.time is None:
        raise ArgumentError("This fit has no waves. Fit it again with `time`.")
    values, waves = found._pearson(), np.unique(structure.wave)
    roots = np.ones(len(values)) if found.weights is None else np.sqrt(found.weights)
    groups, at = [structure.wave == wave for wave in waves], np.arange(len(waves))
    mean = [np.average(values[inside], weights=roots[inside]) for inside in groups]
    q05, q25, q75, q95 = np.transpose([np.percentile(values[g], (5, 25, 75, 95)) for g in groups])
    size = min(1, 30 / len(at))
    marks = [
        Mark("segments", at, q05, at, q95, key="5% to 95%", size=0.6),
        Mark("segments", at, q25, at, q75, key="middle half", size=5 * size),
        Mark("line", at, mean, colour=1),
        Mark("points", at, mean, colour=1, key="mean", size=size),
    ]
    name = f"visit, in the order of {structure.time}" if structure.visits else structure.time
    x = columns([structure.waves[wave] for wave in waves], name)
    return Chart("Residuals by wave", x, Axis("Pearson residual", line=0), marks)


def _weights(found: Any) -> Chart:
    table = found.influence.with_columns(pl.col("weight").fill_null(1).clip(1e-6))
    extreme, weight = table.filter("extreme"), table["weight"].to_numpy()
    named = extreme.head(_NAMED)
    ids = [label(plain(id), 16) for id in named["id"]]
    marks = [
        Mark("points", table["leverage"], weight, size=0.7),
        Mark("points", extreme["leverage"], extreme["weight"], colour=1, size=0.7),
        Mark("above", named["leverage"], named["weight"], text=ids),
    ]
    infinite = found.influence["weight"].null_count()
    name = "No weights: KLIC is infinite" if infinite else "Tilting weight (1 is average)"
    # Or the rounding errors of an exact fit, whose weights are all 1, would fill the chart.
    y = Axis(name, limits=np.array([weight.min() / 1.5, weight.max() * 1.5]), line=1, log=True)
    title = f"Each {found._unit}'s influence"
    return Chart(title, Axis("Leverage on the weight matrix"), y, marks)
