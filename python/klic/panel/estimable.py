"""Refuse a design whose coefficients cannot be estimated."""

from collections.abc import Sequence

import numpy as np

from klic.arrays import Floats
from klic.errors import ArgumentError, DataError, count, listing
from klic.formulas.design import Design
from klic.limits import check_columns, check_memory
from klic.rows.schedule import USE_LEAN
from klic.rows.variables import constant_column

# A column is collinear when the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-10


def check_size(n_columns: int, n_waves: int, n_subjects: int, n_rows: int, by_wave: bool) -> None:
    if not n_columns:
        raise ArgumentError("The formula has no terms and no intercept. Add one.")
    check_columns(n_columns)
    enough = n_subjects > 1 and n_rows > n_columns
    if n_subjects < 2 or (by_wave and n_subjects <= n_columns):
        raise DataError(
            f"Too few subjects: {n_subjects} cannot support {count(n_columns, 'coefficient')}, "
            "because inference rests on the variation between subjects. Check `id`, or use fewer "
            "terms." + f" {USE_LEAN} needs fewer subjects." * enough
        )
    if not enough:
        raise DataError(
            f"Too few rows: {n_rows} cannot support {n_columns} coefficients. Use fewer terms."
        )
    # The grid, its standardised copy and the instruments; then the pairs of waves.
    needed = 8 * n_waves * n_subjects * (3 * n_columns + 8)
    needed += n_waves**2 * (64 * n_columns if by_wave else 12 * n_columns + 48)
    check_memory(
        needed,
        f"A panel of {n_subjects:,} subjects, {n_waves:,} waves and {n_columns} columns",
        "Use fewer terms or waves, or a random sample of the subjects.",
    )


def standardise(design: Design) -> tuple[Floats, Floats]:
    """Each column's centre and scale (K,). A constant is refused."""
    centre, scale = np.zeros(len(design.names)), np.ones(len(design.names))
    for c, column in enumerate(design.columns):
        if c == 0 and design.intercept:
            continue
        low, high = column.min(), column.max()
        if high - low <= 4 * np.spacing(abs(high)) and (design.intercept or high == 0):
            raise constant_column(design.names[c], float(high))
        centre[c] = column.mean() if design.intercept else 0
        scale[c] = np.sqrt(np.mean((column - centre[c]) ** 2))
    return centre, scale


def check_gram(gram: Floats, names: Sequence[str], response: str | None = None) -> None:
    """Refuse collinear columns. A `response` comes last, to catch an exact fit of it."""
    n_columns = len(names)
    spread = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    gram = gram / spread / spread[:, None]
    rest = gram.copy()
    for c in range(n_columns + (response is not None)):
        if rest[c, c] > (_COLLINEAR if c < n_columns else 1e-14):
            rest -= np.outer(rest[c], rest[c]) / rest[c, c]
            continue
        weights = abs(np.linalg.solve(gram[:c, :c], gram[:c, c]))
        partners = [n for n, w in zip(names, weights, strict=False) if w > 1e-4 * weights.max()]
        if c == n_columns:
            raise DataError(
                f"The response {response!r} is an exact function of {listing(partners)}, so "
                "there are no residuals. Remove the term that is computed from the response."
            )
        raise DataError(
            f"Collinear columns: {names[c]!r} is a linear combination of {listing(partners, 12)} "
            "in the rows used. Remove one of them. If it is a power or product of large values, "
            "centre those first."
        )
