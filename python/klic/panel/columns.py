"""How the columns of a design vary, and whether their coefficients can be estimated."""

from collections.abc import Sequence

import numpy as np

from klic.arrays import Bools, Floats, slices
from klic.errors import DataError, count, listing
from klic.formulas.design import Design
from klic.limits import check_columns
from klic.rows.variables import check_finite, constant_column

# A column is collinear when the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-10
# Values in a block of columns: enough to hide the cost of a call, and few enough to stay in cache.
_BLOCK = 2**16


def check_size(n_columns: int, n_subjects: int, n_rows: int) -> None:
    check_columns(n_columns)
    if n_subjects < 2:
        raise DataError(
            f"Too few subjects: {n_subjects} cannot support {count(n_columns, 'coefficient')}, "
            "because inference rests on the variation between subjects. Check `id`, or use fewer "
            "terms."
        )
    if n_rows <= n_columns:
        raise DataError(
            f"Too few rows: {n_rows} cannot support {n_columns} coefficients. Use fewer terms."
        )


def standardise(design: Design) -> tuple[Floats, Floats]:
    """Each column's centre and scale (K,). One that is constant or not finite is refused."""
    centre, scale = np.zeros(len(design.names)), np.ones(len(design.names))
    names, columns = design.names[design.intercept :], design.columns[design.intercept :]
    for part in slices(len(names), _BLOCK // len(design.columns[0])):
        some = columns[part]
        block = some[0][None] if len(some) == 1 else np.array(some)
        low, high = block.min(axis=1), block.max(axis=1)
        for c in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))):
            check_finite(names[part][c], block[c])
        level = (high - low <= 4 * np.spacing(abs(high))) & (design.intercept | (high == 0))
        for c in np.flatnonzero(level):
            raise constant_column(names[part][c], float(high[c]))
        mean = block.mean(axis=1) if design.intercept else np.zeros(len(block))
        centre[design.intercept :][part] = mean
        scale[design.intercept :][part] = np.sqrt(np.mean((block - mean[:, None]) ** 2, axis=1))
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


def variation(grid: Floats, seen: Bools, timing: str) -> tuple[Bools, Bools]:
    """Whether columns (..., T, N) are constant within every subject, and within each wave."""
    values = grid if seen.all() else np.where(seen, grid, np.nan)
    high, low = np.fmax.reduce(values, axis=-1), np.fmin.reduce(values, axis=-1)
    top, bottom = np.fmax.reduce(high, -1, keepdims=True), np.fmin.reduce(low, -1, keepdims=True)
    if timing == "none":  # the waves are then an accident of the table's order
        high[:], low[:] = top, bottom
    # poly() and the like give equal inputs outputs that differ in the last digits.
    noise = 1e-11 * (top - bottom) + 2 * np.spacing(np.maximum(abs(top), abs(bottom)))
    within = np.fmax.reduce(values, axis=-2) - np.fmin.reduce(values, axis=-2)
    return ~(within > noise).any(axis=-1), ~(high - low > noise)


def variations(x: Floats, seen: Bools, timing: str) -> tuple[Bools, Bools]:
    """The same of a design (K, T, N), some columns at a time."""
    parts = [variation(x[part], seen, timing) for part in slices(len(x), _BLOCK // seen.size)]
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def kind_of(invariant: Bools, flat: Bools) -> str:
    return "time-invariant" if invariant else "wave only" if flat.all() else "time-varying"
