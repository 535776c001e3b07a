"""Bootstrap selection frequencies beside those over fresh samples."""

from typing import Any

import numpy as np

from common import TRUTH, TYPES, Cell, arguments, percent, run, show
from klic import klic_stability

N_BOOT = 40
CELLS = [Cell("gaussian", 100), Cell("binomial", 500)]


def summary(models: list[str], weights: Any = None) -> dict[str, Any]:
    present = np.array([[name in model for name in TYPES] for model in models])
    columns = {
        "True model": [model == TRUTH for model in models],
        "Each true term": present[:, :3].mean(axis=1),
        "Each null term": present[:, 3:].mean(axis=1),
    }
    return {name: np.average(values, weights=weights) for name, values in columns.items()}


def fresh(cell: Cell, number: int) -> dict[str, Any]:
    return summary([cell.select(cell.draw("fresh", number)).best.model])


def tilted(cell: Cell, number: int) -> dict[str, Any]:
    selection = cell.select(cell.draw("stability", number))
    table = klic_stability(selection, N_BOOT, seed=number, progress=False).table
    return summary(table["model"].to_list(), table["frequency"].to_numpy())


def plain(cell: Cell, number: int) -> dict[str, Any]:
    """The ordinary bootstrap, in which every subject is equally likely."""
    data, n = cell.draw("stability", number), cell.n_subjects
    rng = np.random.default_rng(number)
    rows = np.arange(data.height).reshape(n, cell.n_waves)
    resamples = (
        data[rows[rng.integers(n, size=n)].ravel()].with_columns(data["id"]) for _ in range(N_BOOT)
    )
    return summary([cell.select(resample).best.model for resample in resamples])


def main() -> None:
    args = arguments(__doc__, 50)
    results = {
        "fresh samples": run(fresh, CELLS, 10 * args.reps, args.jobs),
        "`klic_stability`": run(tilted, CELLS, args.reps, args.jobs),
        "ordinary bootstrap": run(plain, CELLS, args.reps, args.jobs),
    }
    show(
        f"Selection frequencies: {10 * args.reps} fresh samples, or {N_BOOT} resamples of each of "
        f"{args.reps} samples",
        ["Cell", "Frequencies over", *results["fresh samples"][CELLS[0]].columns],
        ([c.label, name, *map(percent, r[c])] for c in CELLS for name, r in results.items()),
    )


if __name__ == "__main__":
    main()
