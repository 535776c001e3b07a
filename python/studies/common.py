"""What the studies share: the known-truth design, the command line and Markdown tables."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from klic import KlicWarning, Selection, klic_select, klic_simulate
from klic.parallel import Runner

TRUTH = "x1 + x2 + x3"
TYPES = {"x1": "I", "x2": "II", "x3": "III", "x4": "II", "x5": "III"}
SIZES = (100, 500, 2000)
FAMILIES = {"gaussian": "continuous", "binomial": "binary", "poisson": "count"}
# The true slopes at T = 5. They shrink with the sample, so that no cell is trivial.
_SLOPES = {
    "gaussian": (0.20, 0.10, 0.05),
    "binomial": (0.45, 0.22, 0.11),
    "poisson": (0.15, 0.075, 0.0375),
}


class Cell(NamedTuple):
    family: str
    n_subjects: int
    n_waves: int = 5
    missing: float = 0.0

    @property
    def slope(self) -> float:
        return _SLOPES[self.family][SIZES.index(self.n_subjects)] * (5 / self.n_waves) ** 0.5

    @property
    def label(self) -> str:
        return f"{FAMILIES[self.family]}, N = {self.n_subjects}"

    def draw(self, study: str, replicate: int, types: Sequence[str] = ()) -> pl.DataFrame:
        """One panel, seeded by the study, the cell and the replicate alone."""
        types = types or list(TYPES.values())
        return klic_simulate(
            self.n_subjects,
            self.n_waves,
            family=self.family,
            design="known",
            types=types,
            beta=[0.58, *[self.slope] * 3, *[0] * (len(types) - 3)],
            missing=self.missing,
            seed=[zlib.crc32(f"{study} {tuple(self)}".encode()), replicate],
        )

    def select(self, data: pl.DataFrame, **options: Any) -> Selection:
        return klic_select(
            "y ~ .", data, "id", "time", types=TYPES, family=self.family, progress=False, **options
        )


def arguments(description: str | None, reps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="replicates in each cell")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; they change no result")
    return parser.parse_args()


Replicate = Callable[[Cell, int], dict[str, Any]]


def run(
    replicate: Replicate, cells: Sequence[Cell], reps: int, jobs: int
) -> dict[Cell, pl.DataFrame]:
    """One row for each replicate of each cell."""
    tasks = list(product(range(reps), cells))
    rows = Runner(jobs, progress=True).collect(_quietly, replicate, tasks, "replicates")
    return {
        cell: pl.DataFrame(rows[i :: len(cells)], infer_schema_length=None)
        for i, cell in enumerate(cells)
    }


def _quietly(replicate: Replicate, task: tuple[int, Cell]) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KlicWarning)
        return replicate(task[1], task[0])


def percent(values: Iterable[float], sign: str = "") -> str:
    """A mean in percent, with its Monte Carlo standard error."""
    array = np.fromiter(values, float)
    if not len(array):
        return "-"
    return f"{100 * array.mean():{sign}.1f} ({100 * array.std() / np.sqrt(len(array)):.1f})"


def show(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (head, ["---"] * len(head), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
