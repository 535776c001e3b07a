"""Count the sets of terms that respect marginality, without listing them."""

from math import comb

import numpy as np

from klic.arrays import Bools


def count_sets(needs: Bools, most: int) -> int:
    """The sets of at most `most` terms that hold all that their terms need, the empty one included.

    `needs` (terms, terms) is transitive. Unrelated groups of terms are counted apart. Within a
    group one term is settled, in or out, and what remains is mostly a shape that was seen before.
    """
    known: dict[bytes, list[int]] = {}

    def by_size(needs: Bools) -> list[int]:
        related = needs | needs.T
        left = related.sum(axis=1) > 0
        alone = int((~left).sum())
        counts = [comb(alone, size) for size in range(min(alone, most) + 1)]
        while left.any():
            group = np.arange(len(left)) == left.argmax()
            while ((wider := group | (group @ related)) != group).any():
                group = wider
            counts, left = _product(counts, of_group(needs[group][:, group]), most), left & ~group
        return counts

    def of_group(needs: Bools) -> list[int]:
        if (key := np.packbits(needs).tobytes() + bytes(len(needs))) not in known:
            # The term that most others need needs none itself.
            term = int(needs.sum(axis=0).argmax())
            others = np.arange(len(needs)) != term
            free = others & ~needs[:, term]
            counts = [0, *by_size(needs[others][:, others])][: most + 1]
            for size, count in enumerate(by_size(needs[free][:, free])):
                counts[size] += count
            known[key] = counts
        return known[key]

    return sum(by_size(needs))


def _product(first: list[int], second: list[int], most: int) -> list[int]:
    """Counts by size of the unions of one set from each."""
    counts = np.convolve(np.array(first, dtype=object), np.array(second, dtype=object))
    return counts[: most + 1].tolist()
