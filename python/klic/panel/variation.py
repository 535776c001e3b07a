"""How a column varies over the grid of waves by subjects."""

import numpy as np

from klic.arrays import Bools, Floats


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


def kind_of(invariant: Bools, flat: Bools) -> str:
    return "time-invariant" if invariant else "wave only" if flat.all() else "time-varying"
