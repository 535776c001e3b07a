"""Coefficients in rows, with their intervals."""

from dataclasses import replace

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.plots.marks import Axis, Chart, Mark, intervals, row_chart, rows

ENDS = ("estimate", "conf_low", "conf_high")
# As shares of the farthest reach from zero: an interval within the first hides behind its dot, and
# one within the second seems to touch zero even if it does not.
_HIDDEN, _CLOSE = 0.02, 0.1
# Beyond this log of a ratio, an axis would be all zeros.
_LARGEST_LOG = 20


def forest(
    title: str, tables: dict[str, pl.DataFrame], level: float = 0.95, ratio: str = ""
) -> Chart:
    """The tables have the same terms. With the name of a `ratio`, they hold its logarithms.

    Coefficients come in different units. Where one axis would hide some, each row gets its own
    scale, and only the line of no effect is shared.
    """
    ends = np.array([table.select(ENDS).to_numpy().T for table in tables.values()], float)
    reach = np.nan_to_num(abs(ends), posinf=0).max(axis=(0, 1))
    farthest = reach.max(initial=0)
    clear = (ends[:, 1] * ends[:, 2] > 0).any(axis=0)
    own = (reach < np.where(clear, _CLOSE, _HIDDEN) * farthest).any()
    own = own or bool(ratio and farthest > _LARGEST_LOG)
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
        name += "\n(each row has its own scale)"
        x = Axis(name, ["1" if ratio else "0"], np.zeros(1), np.array([-1.05, 1.05]), line=0)
    chart = row_chart(title, x, rows(next(iter(tables.values()))["term"]), marks, 4.2)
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
