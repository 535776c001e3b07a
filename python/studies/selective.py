"""Coverage among the selected terms, with `klic_selective` and without it."""

import zlib
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from common import SIZES, TYPES, Cell, arguments, grouped, percent, run_by_size, show
from klic import klic_selective, klic_simulate
from serial import simulate_serial

# In units of the other studies' slope, which is about four standard errors.
EFFECTS = {"x1": 2.0, "x2": 0.6, "x3": 0.3, "x4": 0.0, "x5": 0.0}
KINDS = {
    "Intercept": "intercept",
    "x1": "clear",
    "x2": "borderline",
    "x3": "weak",
    "x4": "null",
    "x5": "null",
}
CRITERIA = ("auto", "aic")


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    beta = np.r_[cell.beta[0], cell.beta[1] * np.array(list(EFFECTS.values()))]
    seed, types = [zlib.crc32(f"selective {tuple(cell)}".encode()), number], list(TYPES.values())
    if cell.design == "serial":
        data = simulate_serial(cell.n_subjects, 5, cell.family, types, beta, seed)
    else:
        data = klic_simulate(
            cell.n_subjects, family=cell.family, design="known", beta=list(beta), seed=seed
        )
    truth, rows = dict(zip(KINDS, beta, strict=True)), []
    for criterion in CRITERIA:
        found = klic_selective(cell.select(data, criterion=criterion))
        limits = (
            t.select("term", "conf_low", "conf_high").iter_rows()
            for t in (found.table, found.ordinary)
        )
        for (term, low, high), (_, plain_low, plain_high) in zip(*limits, strict=True):
            rows.append({
                "criterion": criterion, "kind": KINDS[term], "covers": low < truth[term] < high,
                "plain": plain_low < truth[term] < plain_high,
                "width": (high - low) / (plain_high - plain_low),
            })  # fmt: skip
    return {"terms": rows}


def summary(label: str, terms: pl.DataFrame) -> list[str]:
    null, clear = terms.filter(kind="null"), terms.filter(kind="clear")
    return [
        label,
        *(percent(terms.filter(kind=kind)["covers"]) for kind in dict.fromkeys(KINDS.values())),
        percent(terms.filter(pl.col("kind").is_in(["clear", "borderline", "weak"]))["covers"]),
        percent(null["plain"]),
        f"{np.median(clear['width'].to_numpy()):.2f}",
    ]


def main() -> None:
    args = arguments(__doc__, 300)
    every = product(("gaussian", "binomial"), SIZES, (5,), ("known", "serial"))
    results = run_by_size(replicate, [Cell(*cell) for cell in every], args.reps, args.jobs)
    groups = grouped(results, lambda cell: cell.label) | grouped(
        results, lambda cell: f"all, {cell.design}"
    )
    terms = {
        label: pl.concat(cells).explode("terms").unnest("terms") for label, cells in groups.items()
    }
    head = [
        "Cells",
        "Intercept",
        "Clear",
        "Borderline",
        "Weak",
        "Null",
        "All real",
        "Null, ordinary",
        "Width, clear",
    ]
    for criterion in CRITERIA:
        rows = (summary(label, table.filter(criterion=criterion)) for label, table in terms.items())
        show(f'Coverage among the selected terms, `criterion="{criterion}"`', head, rows)


if __name__ == "__main__":
    main()
