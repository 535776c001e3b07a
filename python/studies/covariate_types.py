"""How often `klic_types` gives the right types, and keeps the right pairs."""

from itertools import product
from typing import Any

import numpy as np
import polars as pl

from common import SIZES, TYPES, Cell, arguments, percent, run, show
from klic import klic_types

TRUE_TYPES = TYPES | {"x6": "IV"}
BLOCKS = {"I": {"later", "earlier"}, "II": {"later"}, "III": set(), "IV": {"earlier"}}


def replicate(cell: Cell, number: int) -> dict[str, Any]:
    data = cell.draw("types", number, list(TRUE_TYPES.values()))
    found = klic_types("y ~ .", data, "id", "time", family=cell.family)
    pairs = [(found.types[name], kind) for name, kind in TRUE_TYPES.items()]
    # In this design feedback and lagged effects reach across one wave only.
    lag = pl.col("s").cast(int) - pl.col("t").cast(int)
    kind = pl.col("variable").replace_strict(TRUE_TYPES)
    invalid = ((lag == 1) & kind.is_in(["III", "IV"])) | ((lag == -1) & kind.is_in(["II", "III"]))
    return {
        "right": np.mean([guess == truth for guess, truth in pairs]),
        "invalid": np.mean([bool(BLOCKS[guess] - BLOCKS[truth]) for guess, truth in pairs]),
        "invalid pairs": found.pairs.filter(invalid)["kept"].mean(),
        "valid pairs": found.pairs.filter(~invalid, lag != 0)["kept"].mean(),
    }


def main() -> None:
    args = arguments(__doc__, 150)
    cells = [Cell(*cell) for cell in product(("gaussian", "binomial"), SIZES)]
    show(
        f"Types from the data, {args.reps} replicates",
        [
            "Cell",
            "Right type",
            "Invalid block admitted",
            "Invalid pairs kept",
            "Valid pairs kept",
        ],
        (
            [c.label, *map(percent, r)]
            for c, r in run(replicate, cells, args.reps, args.jobs).items()
        ),
    )


if __name__ == "__main__":
    main()
