"""The winner at every value of a penalty constant, from one table of scores."""

import numpy as np

from klic.arrays import Floats


def lower_envelope(klic: Floats, slope: Floats) -> list[tuple[int, float, float]]:
    """The rows that minimise klic + c·slope as c rises from zero, each with its range of c.

    All values must be finite. At a boundary the model with the smaller slope wins.
    """
    current, low = int(np.lexsort((slope, klic))[0]), 0.0
    pieces = []
    while len(flatter := np.flatnonzero(slope < slope[current])):
        crossing = (klic[flatter] - klic[current]) / (slope[current] - slope[flatter])
        first = np.lexsort((slope[flatter], crossing))[0]
        high = max(float(crossing[first]), low)
        if high > low:
            pieces.append((current, low, high))
        current, low = int(flatter[first]), high
    return [*pieces, (current, low, np.inf)]
