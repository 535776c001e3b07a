"""The levels of an ordinal response."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from klic.arrays import Floats
from klic.errors import DataError, LimitError, count, listing, plain
from klic.saved import saved
from klic.wording import either, setting

# Work grows with the square of their number. A disability scale in half steps has 20.
MAX_LEVELS = 30
# With fewer rows in a level, the intervals of the cut-points beside it cover too seldom.
_RARE = 5


@saved("Levels")
@dataclass(frozen=True)
class Levels:
    """From the lowest to the highest. The response is held as each level's score."""

    labels: list[str]
    scores: list[float]

    @property
    def cuts(self) -> list[str]:
        """The names of the cut-points."""
        return [f"{below}|{above}" for below, above in pairwise(self.labels)]

    @property
    def in_words(self) -> bool:
        """Whether the labels are something other than their scores."""
        return self.labels != [plain(score) for score in self.scores]


def ordering(name: str) -> str:
    """How to give a column's labels an order."""
    return either(
        f"make {name!r} a polars Enum or an ordered pandas Categorical",
        f"make {name!r} an ordered factor",
    )


def find_levels(name: str, y: Floats, labels: Mapping[float, str]) -> Levels:
    """The levels that occur in `y` (n,). `labels` has the declared ones, by their scores."""
    scores = np.unique(y)
    if not labels and (broken := scores[scores % 1 != 0]).size:
        raise DataError(
            f"An ordinal response must be whole numbers or ordered labels, but {name!r} has "
            f"{listing(broken, 4)}.",
            f"If those are levels, {ordering(name)}. Otherwise change `family`.",
        )
    if len(scores) > MAX_LEVELS:
        raise LimitError(
            f"The ordinal response {name!r} has {len(scores):,} levels, and the limit is "
            f"{MAX_LEVELS}.",
            f"Merge neighbouring levels, or model its mean with {setting(family='gaussian')}.",
        )
    return Levels([labels.get(s) or plain(s) for s in scores.tolist()], scores.tolist())


def about_levels(name: str, y: Floats, labels: Mapping[float, str]) -> list[str]:
    """Warnings of the levels that no row has, or that few have."""
    levels, warnings = find_levels(name, y, labels), []
    if empty := [label for score, label in labels.items() if score not in levels.scores]:
        warnings.append(
            f"No row that is used has the level {listing(empty)} of {name!r}, so it has no "
            "cut-point and no predicted probability. The other levels are fitted as usual."
        )
    sizes = np.unique(y, return_counts=True)[1].tolist()
    rare = [
        f"{label!r} ({count(size, 'row')})"
        for label, size in zip(levels.labels, sizes, strict=True)
        if size < _RARE
    ]
    if rare:
        warnings.append(
            f"The response {name!r} is rarely {', '.join(rare)}, so the intervals for such a "
            "level's probability and cut-points are unreliable. If you need those, merge it "
            "with its neighbour."
        )
    return warnings
