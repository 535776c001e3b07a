"""Coverage of the intervals, size of the tests, and efficiency against independence GEE."""

from itertools import product
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc, ndtri

from common import FAMILIES, SIZES, TYPES, Cell, arguments, percent, run, show
from gee import arrays, fit_gee
from klic import klic_fit

SLOPES = {"x1": "I", "x2": "II", "x3": "III"}


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data = cell.draw("inference", number)
    fit = klic_fit("y ~ .", data, "id", "time", types=TYPES, family=cell.family)
    truth = np.array([0.58, *[cell.slope] * 3, 0, 0])
    error = fit.table["estimate"].to_numpy() - truth
    rival = fit_gee(*arrays(data), cell.family).beta - truth
    covered = (fit.table["conf_low"].to_numpy() < truth) & (
        truth < fit.table["conf_high"].to_numpy()
    )
    uncorrected = abs(error) < ndtri(0.975) * np.sqrt(np.diag(fit.vcov_uncorrected))
    row = {"klic": fit.klic_p < 0.05, "j": fit.j_p < 0.05, "uncorrected": uncorrected[1:].mean()}
    row["plain klic"] = chdtrc(fit.df, fit.klic) < 0.05
    for i, name in enumerate(fit.table["term"]):
        row |= {name: covered[i], f"klic {name}": error[i] ** 2, f"gee {name}": rival[i] ** 2}
    return row


def efficiency(results: pl.DataFrame, name: str) -> str:
    """GEE's mean squared error over klic's, with a delta-method standard error."""
    gee, ours = results[f"gee {name}"].to_numpy(), results[f"klic {name}"].to_numpy()
    ratio = gee.mean() / ours.mean()
    return f"{ratio:.2f} ({np.std(gee - ratio * ours) / ours.mean() / np.sqrt(len(gee)):.2f})"


def main() -> None:
    args = arguments(__doc__, 2000)
    results = run(replicate, [Cell(*c) for c in product(FAMILIES, SIZES)], args.reps, args.jobs)
    columns = [*TYPES, "uncorrected"]
    show(
        f"Coverage of 95% intervals, {args.reps} replicates",
        ["Cell", *(f"{name} ({kind})" for name, kind in TYPES.items()), "Uncorrected, all five"],
        ([cell.label, *(percent(r[name]) for name in columns)] for cell, r in results.items()),
    )
    show(
        "Rejections at the 5% level, and efficiency",
        [
            "Cell",
            "KLIC test",
            "KLIC, unadjusted",
            "J test",
            "Intercept",
            *(f"Type {t}" for t in SLOPES.values()),
        ],
        (
            [c.label, percent(r["klic"]), percent(r["plain klic"]), percent(r["j"])]
            + [efficiency(r, name) for name in ("Intercept", *SLOPES)]
            for c, r in results.items()
        ),
    )


if __name__ == "__main__":
    main()
