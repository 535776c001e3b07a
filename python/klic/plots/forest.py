"""Coefficients in rows, with their intervals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.plots.marks import Axis, Chart, Mark, intervals, row_chart, rows
from klic.plots.terms import owner

ENDS = ("estimate", "conf_low", "conf_high")
# As shares of the farthest reach from zero: an interval within the first hides behind its dot, and
# one within the second seems to touch zero even if it does not.
_HIDDEN, _CLOSE = 0.02, 0.1
# Beyond this log of a ratio, an axis would be all zeros.
_LARGEST_LOG = 20


def forest(
    title: str,
    tables: dict[str, pl.DataFrame],
    labels: Sequence[str],
    level: float = 0.95,
    ratio: str = "",
) -> Chart:
    """The tables have the same coefficients, of the terms with these `labels`. With the name of a
    `ratio`, they hold its logarithms.

    Terms come in different units. Where one axis would hide some, each term gets its own scale, or
    failing that each row, and only the line of no effect is shared.
    """
    ends = np.array([table.select(ENDS).to_numpy().T for table in tables.values()], float)
    names = next(iter(tables.values()))["term"]
    reach = np.nan_to_num(abs(ends), posinf=0).max(axis=(0, 1))
    farthest = reach.max(initial=0)
    least = np.where((ends[:, 1] * ends[:, 2] > 0).any(axis=0), _CLOSE, _HIDDEN)
    own = (reach < least * farthest).any() or bool(ratio and farthest > _LARGEST_LOG)
    owners = np.array([owner(name, labels) for name in names])
    by_term = np.array([reach[owners == term].max() for term in owners])
    whose, reach = ("row", reach) if (reach < least * by_term).any() else ("term", by_term)
    with np.errstate(all="ignore"):
        values = np.exp(ends) if ratio else ends
        places = ends / reach if own else values
    marks = []
    for i, key in enumerate(tables):
        at = np.arange(len(reach)) + 0.4 * (i - (len(tables) - 1) / 2)
        notes = [_numbers(row, bool(ratio)) for row in values[i].T]
        marks += [*intervals(places[i], at, i, key), Mark("margin", np.nan, at, text=notes)]
    name = f"{ratio or 'Estimate'} and {100 * level:g}% interval"
    x = Axis(name, line=float(bool(ratio)), log=bool(ratio))
    if own:
        name += f"\n(each {whose} has its own scale)"
        x = Axis(name, ["1" if ratio else "0"], np.zeros(1), np.array([-1.05, 1.05]), line=0)
    chart = row_chart(title, x, rows(names), marks, 4.2)
    return replace(chart, height=chart.height * (1 + len(tables)) / 2)


def _numbers(row: Floats, ratio: bool) -> str:
    """With the decimals that give two digits of the margin of error, or of a ratio's low end."""
    if np.isnan(row).any():
        return f"{row[0]:.3g} (no interval)"
    with np.errstate(all="ignore"):
        unit = min((row[2] - row[1]) / 2, row[1] if ratio else np.inf)
        decimals = max(1 - np.floor(np.log10(unit)), 0)
    style = f".{decimals:.0f}f" if decimals < 9 and abs(row).max() < 1e7 else ".3g"
    return "{} ({}, {})".format(*(format(value, style) for value in row))
