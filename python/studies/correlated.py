"""With every covariate of Type I, efficiency against the better of exchangeable and AR(1) GEE."""

from typing import Any

import numpy as np
import polars as pl

from common import (
    SIZES,
    TERMS,
    Cell,
    arguments,
    efficiency,
    errors,
    grid,
    grouped,
    lowest,
    run_by_size,
    show,
)
from gee import arrays, fit_correlated, fit_gee
from klic import klic_fit

RIVALS = ("exchangeable", "ar1")


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data, truth = cell.draw("correlated", number, ["I"] * 5), cell.beta
    fit = klic_fit("y ~ .", data, "id", "time", types="I", family=cell.family)
    x, y, starts = arrays(data)
    start = fit_gee(x, y, starts, cell.family, truth, 1e-4).beta
    row = errors("lean", fit.table["estimate"], truth)
    for corstr in RIVALS:
        row |= errors(corstr, fit_correlated(x, y, cell.n_waves, cell.family, corstr, start), truth)
    return row


def against_better(results: pl.DataFrame, terms: range) -> tuple[float, float]:
    """The better rival is the one with the smaller error in the slopes."""

    def total(name: str, terms: range) -> Any:
        return results.select(f"{name} {i}" for i in terms).to_numpy().sum(axis=1)

    better = min(RIVALS, key=lambda name: total(name, range(1, 6)).sum())
    return efficiency(total(better, terms), total("lean", terms))


def main() -> None:
    args = arguments(__doc__, 150)
    results = run_by_size(replicate, grid(SIZES), args.reps, args.jobs)
    show(
        "The better GEE's mean squared error over klic's: means over six cells",
        ["Cells", TERMS[0], "x1", "x2", "x3", "x4", "x5", "All slopes, lowest cell"],
        (
            [
                label,
                *(
                    f"{np.mean([against_better(c, range(i, i + 1))[0] for c in cells]):.2f}"
                    for i in range(6)
                ),
                lowest(against_better(cell, range(1, 6)) for cell in cells),
            ]
            for label, cells in grouped(results, lambda cell: cell.label).items()
        ),
    )


if __name__ == "__main__":
    main()
