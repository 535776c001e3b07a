"""The winner at every value of a penalty constant."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from klic.errors import ArgumentError
from klic.model.labels import model_labels
from klic.parallel import numerics
from klic.results.selection import Ranked, check_selection
from klic.results.sensitivity import Sensitivity
from klic.selection.envelope import lower_envelope, search_envelope
from klic.selection.search import check_constant
from klic.wording import setting


def klic_sensitivity(
    selection: Ranked,
    c_mppp: float | Sequence[float] = (0.05, 0.10, 0.15, 0.20),
    c_lp: float | Sequence[float] = (0.005, 0.01, 0.02, 0.03),
) -> Sensitivity:
    """Find the winner at other penalty constants.

    A full table needs no more fits. After `top` the winners are searched for, and `intervals` has
    those that win somewhere between the smallest constant and the largest.

    Args:
        selection: A result of `klic_select` with `search="exhaustive"`.
        c_mppp, c_lp: The grids for `table`. The ends of the `intervals` are exact, not on a grid.
    """
    record = check_selection(selection)._record
    if record.request.search != "exhaustive":
        raise ArgumentError(
            "Another constant could favour a model that this heuristic search left out. Select "
            f"again with {setting(search='exhaustive')}."
        )
    grids = {
        name: [check_constant(f"c_{name}", c) for c in np.atleast_1d(np.array(grid, dtype=object))]
        for name, grid in (("mppp", c_mppp), ("lp", c_lp))
    }
    if not any(grids.values()):
        raise ArgumentError("`c_mppp` and `c_lp` are both empty. Give at least one constant.")
    # Both penalties are a price times k·j.
    units = {
        name: float(record.penalties.per_unit(name, *np.ones((2, 1), int))[0]) for name in grids
    }
    models, (first, last) = selection.table.filter(pl.col("status") == "ok"), (0.0, np.inf)
    if not selection._whole:
        prices = [c * units[name] for name, grid in grids.items() for c in grid]
        prices += [selection.c_mppp * units["mppp"], selection.c_lp * units["lp"]]
        first, last = min(prices), max(prices)
        models = _winners(selection, first, last)
    rows = models.sort("k", maintain_order=True).select("model", "k", "j", "klic")
    k, j, klic = (rows[name].to_numpy() for name in ("k", "j", "klic"))
    winners, intervals = [], []
    for criterion, grid in grids.items():
        slope = record.penalties.per_unit(criterion, k, j)
        for c in grid:
            row = int(np.argmin(values := klic + c * slope))
            winners.append(
                {"criterion": criterion, "c": c, **rows.row(row, named=True), "value": values[row]}
            )
        intervals += [
            {"criterion": criterion, **rows.row(row, named=True), "c_low": low, "c_high": high}
            for row, low, high in lower_envelope(klic, slope)
            if low * units[criterion] <= last and high * units[criterion] >= first
        ]
    table, ranges = pl.DataFrame(winners), pl.DataFrame(intervals)
    return Sensitivity(table, ranges, selection.c_mppp, selection.c_lp)


def _winners(selection: Ranked, first: float, last: float) -> pl.DataFrame:
    with numerics():
        problem = selection._record.problem()
        scores = search_envelope(selection._record, problem, first, last)
    k, j = problem.sizes(scores.members)
    labels = model_labels(problem.panel.terms, scores.members)
    return pl.DataFrame({"model": labels, "k": k, "j": j, "klic": scores.klic})
