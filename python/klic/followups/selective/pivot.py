"""Invert a truncated distribution (Lee, Sun, Sun & Taylor 2016), within a finite reach.

The reach makes it McCloskey's (2024) hybrid. Everything is in standard errors from the estimate.
`regions` (L, I, 2) holds each line's intervals, padded with empty ones.
"""

import numpy as np
from scipy.special import chdtrc, fdtrc, stdtr

from klic.arrays import Floats, Ints

# The share of the error rate that pays for the reach.
SPARED = 0.1
_HALVINGS = 32


def limits(regions: Floats, reach: float, level: float, df: float) -> tuple[Floats, Floats]:
    """The truths (L,) under which the estimate is an extreme quantile. The share below it falls."""
    alpha = 1 - level
    tail = alpha * (1 - SPARED) / (1 - SPARED * alpha) / 2
    target, truth = np.array([[1 - tail], [tail]]), np.zeros((2, len(regions)))
    for halving in range(1, _HALVINGS + 1):
        ends = np.clip(regions - truth[..., None, None], -reach, reach)
        below, above = _sides(ends, -truth, df)
        truth += np.where(below > target * (below + above), 1, -1) * reach / 2**halving
    return truth[0], truth[1]


def p_values(regions: Floats, z: Floats, df: float) -> Floats:
    """For a truth of zero, on the scale of `limits`: p < 1 − level where they exclude it."""
    below, above = _sides(regions + z[:, None, None], z, df)
    p = np.nan_to_num(2 * np.minimum(below, above) / (below + above))
    return p / (1 - SPARED + SPARED * p)


def term_p_values(regions: Floats, z: Floats, sizes: Ints, df: float) -> Floats:
    """The root of a Wald statistic, given its direction, has a truncated χ distribution."""

    def mass(least: Floats) -> Floats:
        tails = beyond(np.maximum(regions + z[:, None, None], least), sizes[:, None, None], df)
        return (tails[..., 0] - tails[..., 1]).sum(axis=1)

    return np.nan_to_num(mass(z[:, None, None]) / mass(np.zeros(1)))


def beyond(root: Floats, size: Floats | int, df: float) -> Floats:
    """The chance that a Wald statistic of `size` coefficients exceeds `root` squared."""
    return chdtrc(size, root**2) if np.isinf(df) else fdtrc(size, df, root**2 / size)


def _sides(ends: Floats, point: Floats, df: float) -> tuple[Floats, Floats]:
    """The probability of the intervals (..., I, 2) below and above `point`."""

    def mass(ends: Floats) -> Floats:
        # Mirrored into the lower tail, where small probabilities keep their digits.
        chances = stdtr(df, np.where(ends[..., :1] > 0, -ends, ends))
        return abs(chances[..., 1] - chances[..., 0]).sum(axis=-1)

    at = point[..., None, None]
    return mass(np.minimum(ends, at)), mass(np.maximum(ends, at))
