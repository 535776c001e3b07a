"""Half the subjects leave, according to their last response and x1: with weights, and without."""

import zlib
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from common import (
    TERMS,
    TRUTH,
    TYPES,
    Cell,
    arguments,
    covers,
    efficiency,
    errors,
    grouped,
    run,
    show,
)
from klic import klic_fit

MODEL = "~ y + x1"
# The log odds of staying: a constant, then the effects of the last response and of x1.
STAYING = {"gaussian": (2.1, -0.6, 0.3), "binomial": (2.45, -1.0, 0.3)}
EACH = range(len(TERMS))


def draw(cell: Cell, number: int) -> pl.DataFrame:
    data, (constant, by_y, by_x) = cell.draw("dropout", number), STAYING[cell.family]
    chance = expit(constant + by_y * data["y"].to_numpy() + by_x * data["x1"].to_numpy())
    rng = np.random.default_rng([zlib.crc32(f"leaving {tuple(cell)}".encode()), number])
    stays = (rng.random(data.height) < chance).reshape(-1, cell.n_waves)
    seen = np.c_[np.ones(len(stays), dtype=bool), np.logical_and.accumulate(stays, axis=1)[:, :-1]]
    return data.filter(seen.ravel())


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data, truth = draw(cell, number), cell.beta

    def fit(**options: Any) -> Any:
        return klic_fit("y ~ .", data, "id", "time", family=cell.family, **options)

    weighted, plain = fit(types=TYPES, dropout=MODEL), fit(types=TYPES)
    return {
        **covers("weighted", weighted.table, truth),
        **covers("plain", plain.table, truth),
        **errors("lean", weighted.table["estimate"], truth),
        **errors("gee", fit(dropout=MODEL).table["estimate"], truth),
        "J test": weighted.j_p < 0.05,
        "KLIC test": weighted.klic_p < 0.05,
        "Found, weighted": cell.select(data, dropout=MODEL).best.model == TRUTH,
        "Found, unweighted": cell.select(data).best.model == TRUTH,
        "Told to weight": "dropout=" in str(plain),
        "Left": 1 - data.filter(time=cell.n_waves).height / cell.n_subjects,
    }


def main() -> None:
    args = arguments(__doc__, 500)
    every = product(STAYING, (100, 500, 2000), (5,), ("known", "serial"))
    results = run(replicate, [Cell(*cell) for cell in every], args.reps, args.jobs)
    groups = {k: pl.concat(v) for k, v in grouped(results, lambda cell: cell.label).items()}

    def shares(result: pl.DataFrame, names: list[str]) -> list[str]:
        return [f"{100 * result[name].sum() / result.height:.1f}" for name in names]

    names = [*(f"weighted {i}" for i in EACH), "plain 0", "plain 1", "J test", "KLIC test"]
    show(
        f"Coverage and size over {2 * args.reps} replicates, half from each design",
        ["Cells", *TERMS, "Unweighted: intercept", "x1", *names[-2:]],
        ([label, *shares(result, names)] for label, result in groups.items()),
    )
    names = ["Found, weighted", "Found, unweighted", "Told to weight", "Left"]
    show(
        "Weighted GEE's mean squared error over klic's, and selection",
        ["Cells", *TERMS, *names],
        (
            [
                label,
                *(f"{efficiency(r[f'gee {i}'], r[f'lean {i}'])[0]:.2f}" for i in EACH),
                *shares(r, names),
            ]
            for label, r in groups.items()
        ),
    )


if __name__ == "__main__":
    main()
