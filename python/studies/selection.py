"""How often each criterion finds the true model among all 31 subsets."""

from itertools import product
from typing import Any

import polars as pl

from common import FAMILIES, SIZES, TRUTH, Cell, arguments, percent, run, show
from gee import rival_choices
from klic import KlicError, klic_sensitivity
from klic.selection.calibration import make_penalties

COLUMNS = {
    "lp": "LP",
    "mppp": "MPPP",
    "bic": "KLIC-BIC",
    "auto": "auto",
    "QIC": "GEE QIC",
    "Wald": "GEE Wald",
}


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data = cell.draw("selection", number)
    row: dict[str, Any] = dict(rival_choices(data, cell.family))
    try:
        found = cell.select(data)
    except KlicError:
        return row | dict.fromkeys(("lp", "mppp", "bic", "auto"), "") | {"warned": False}
    # What c_lp="auto" would choose, without scoring the candidates twice.
    c = make_penalties(found._record.problem(), 0, "auto").c_lp
    row["auto"] = klic_sensitivity(found, c_mppp=[], c_lp=c).table["model"][0]
    row["warned"] = any(warning.startswith("The penalty") for warning in found.warnings)
    return row | found.choices


def hits(results: pl.DataFrame) -> pl.DataFrame:
    return results.select((pl.col(list(COLUMNS)) == TRUTH).cast(pl.Int64))


def lead(found: pl.DataFrame, ours: str, rival: str) -> str:
    return percent(found[ours] - found[rival], "+")


def main() -> None:
    args = arguments(__doc__, 500)
    cells = [Cell(*cell) for cell in product(("gaussian", "binomial"), SIZES[:2])]
    found = {c: hits(r) for c, r in run(replicate, cells, 4 * args.reps, args.jobs).items()}
    show(
        f"True model found, T = 5, {4 * args.reps} replicates",
        ["Cell", *COLUMNS.values(), "LP − QIC"],
        ([c.label, *map(percent, f), lead(f, "lp", "QIC")] for c, f in found.items()),
    )

    cells = [Cell(*cell) for cell in product(FAMILIES, SIZES, (3, 5, 10), (0.0, 0.2))]
    results = run(replicate, cells, args.reps, args.jobs)
    rows = []
    for cell, result in results.items():
        f = hits(result)
        rival = "Wald" if f["Wald"].sum() >= f["QIC"].sum() else "QIC"
        shares = [f"{100 * column.sum() / f.height:.0f}" for column in f]
        rows.append(
            [cell.label, cell.n_waves, f"{cell.missing:.0%}", *shares, lead(f, "auto", rival)]
        )
    head = ["Cell", "T", "Missing", *COLUMNS.values(), "auto − best rival"]
    show(f"True model found, {args.reps} replicates", head, rows)

    rows = []
    for n in SIZES:
        f = hits(pl.concat([r for c, r in results.items() if c.n_subjects == n], how="diagonal"))
        rows.append([n, *map(percent, f), lead(f, "auto", "Wald")])
    show("True model found, over all cells", ["N", *COLUMNS.values(), "auto − Wald"], rows)

    rows = []
    for n_waves, n in product((5, 10), SIZES):
        chosen = [r for c, r in results.items() if (c.n_waves, c.n_subjects) == (n_waves, n)]
        every = pl.concat(chosen, how="diagonal")
        lost = every.filter(~pl.col("lp").str.starts_with(TRUTH), pl.col("bic") == TRUTH)
        right = every.filter(pl.col("lp") == TRUTH)
        blamed = f"{100 * lost.height / every.height:.1f}"
        rows.append([n_waves, n, blamed, percent(lost["warned"]), percent(right["warned"])])
    head = ["T", "N", "LP lost a term that BIC found", "Warned then", "Warned when LP was right"]
    show("The warning about the penalty", head, rows)


if __name__ == "__main__":
    main()
