"""The probability of each level of an ordinal response, with what the delta method needs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from klic.arrays import Floats


@dataclass(frozen=True)
class Probabilities:
    """A level's probability is the fall in h(η + b) from the cut-point below it to that above."""

    x: Floats  # (n, k - q), the slopes' standardised columns
    value: Floats  # (q + 1, n)
    slope: Floats  # (q, n), of h at each cut-point

    def gradient(self, level: int) -> Floats:
        """That of one level's probability in the standardised coefficients, as (k, n)."""
        q = len(self.slope)
        by_cut = self.slope * (np.eye(q + 1, q, -1) - np.eye(q + 1, q))[level, :, None]
        return np.concatenate([by_cut, by_cut.sum(axis=0) * self.x.T])


def probability_limits(value: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Limits that are symmetric in the log odds. `reach` is a quantile times the error."""
    with np.errstate(all="ignore"):
        reach = reach / np.where((value > 0) & (value < 1), value * (1 - value), np.inf)
        return expit(logit(value) - reach), expit(logit(value) + reach)
