"""How often each criterion finds the true model among all 31 subsets."""

from typing import Any

import numpy as np
import polars as pl

from common import SIZES, TRUTH, Cell, arguments, grid, grouped, percent, run_by_size, show
from gee import rival_choices

COLUMNS = {
    "default": "Default",
    "lp": "LP",
    "mppp": "MPPP",
    "bic": "BIC",
    "QIC": "GEE QIC",
    "Wald": "GEE Wald",
}


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data = cell.draw("selection", number)
    found = cell.select(data)
    chosen = rival_choices(data, cell.family) | found.choices | {"default": found.best.model}
    return {name: int(chosen[name] == TRUTH) for name in COLUMNS}


def summary(label: object, cells: list[pl.DataFrame]) -> list[object]:
    every = pl.concat(cells)
    leads = {r: [cell["default"] - cell[r] for cell in cells] for r in ("Wald", "QIC")}
    return [
        label,
        *(f"{100 * column.sum() / every.height:.0f}" for column in every),
        percent(every["default"] - every["Wald"], "+"),
        *(percent(min(lead, key=lambda d: np.mean(d.to_numpy())), "+") for lead in leads.values()),
    ]


def main() -> None:
    args = arguments(__doc__, 400)
    results = run_by_size(replicate, grid((30, *SIZES)), args.reps, args.jobs)
    head = [*COLUMNS.values(), "Default − Wald", "Worst cell", "Worst cell − QIC"]
    by_size = grouped(results, lambda cell: cell.label)
    by_size |= grouped(
        {c: r for c, r in results.items() if c.n_subjects > 30},
        lambda c: f"all, N = {c.n_subjects}",
    )
    by_size |= grouped(
        {c: r for c, r in results.items() if c.n_subjects > 30},
        lambda c: f"N ≥ 100, T = {c.n_waves}",
    )
    show("True model found", ["Cells", *head], (summary(*group) for group in by_size.items()))
    for cell, result in results.items():
        if (
            cell.n_subjects > 30
            and (lead := result["default"] - result["Wald"]).sum() < -0.03 * result.height
        ):
            print(f"Over 3 points behind Wald: {cell}, {percent(lead, '+')}")


if __name__ == "__main__":
    main()
