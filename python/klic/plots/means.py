"""The plot of average predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from klic.plots.marks import Axis, Chart, Mark, Plot, columns, label
from klic.plots.terms import refuse_terms

# With more points than this, a band replaces the bars.
_BARS = 12


def effects(found: Any, terms: Any) -> Plot:
    """An ordered response has a chart for each of its categories."""
    refuse_terms(terms)
    table = found.table.filter(pl.col("effect").is_in(["mean", "observed"]))
    response, interval = label(found.response, 30), f"\nand {100 * found.level:g}% interval"
    if "category" not in table or table["category"].is_null().all():
        risks = (getattr(found, "family", None) or "").startswith("binomial")
        name = f"{'Risk' if risks else 'Mean'} of {response}{interval}"
        return Plot([_means(found, table, "", Axis(name))])
    table = table.drop_nulls("category")
    top = min(1.05 * np.nanmax(table.select("estimate", "conf_high").to_numpy()), 1)
    y = Axis(f"Probability{interval}", limits=np.array([0, top]))
    charts = [
        replace(_means(found, part, f"{response} = {label(name, 16)}", y), width=2.6, height=2.2)
        for (name,), part in table.group_by("category", maintain_order=True)
    ]
    return Plot(charts, 2 if len(charts) == 4 else 3)


def _means(found: Any, table: pl.DataFrame, title: str, y: Axis) -> Chart:
    """Whichever of `variable` and `by` has more values runs along the axis."""
    if found.variable is None:
        table = table.with_columns(value=pl.col("effect").replace("mean", "fitted"))
    across, within, titles = "by", "value", {"by": found.by or "", "value": found.variable or ""}
    if found.variable is not None and table["value"].n_unique() > table["by"].n_unique():
        across, within = within, across
    names = table[across].unique(maintain_order=True)
    x, at = columns(names, titles[across]), np.arange(len(names))
    numbers = names.cast(pl.Float64, strict=False)
    if joined := not numbers.null_count() and len(names) > 2:
        at = numbers.to_numpy()
        few = len(at) <= _BARS and not (at % 1).any() and np.ptp(at) <= 20
        x = Axis(x.label, x.names, at) if few else Axis(x.label)
    order, marks = np.argsort(at), []
    lines = table.partition_by(within, maintain_order=True)
    step = np.diff(at[order]).min() if len(at) > 1 else 1
    step *= min(0.08, 0.5 / len(lines)) * (found.variable is not None)
    for i, line in enumerate(lines):
        key = f"{label(titles[within], 20)} = " * bool(titles[within]) + label(line[within][0], 20)
        shift = step * (i - (len(lines) - 1) / 2)
        marks += _line(at[order], shift, line[order], joined, i, key * (len(lines) > 1))
    return Chart(title, x, y, marks)


def _line(at: Any, shift: float, line: pl.DataFrame, joined: bool, i: int, key: str) -> list[Mark]:
    mean, low, high = (line[name].to_numpy() for name in ("estimate", "conf_low", "conf_high"))
    points = Mark("points", at + shift, mean, colour=i, key=key, shape=i % 4)
    if np.isnan(low).all():
        return [points]
    if joined and len(at) > _BARS:
        band = Mark("area", np.r_[at, at[::-1]], np.r_[low, high[::-1]], colour=i)
        return [band, Mark("line", at, mean, colour=i, key=key)]
    limits = Mark("segments", at + shift, low, at + shift, high, i)
    return [limits, *[Mark("line", at + shift, mean, colour=i)] * joined, points]
