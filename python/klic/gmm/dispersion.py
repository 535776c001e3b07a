"""The negative binomial's θ, by maximum likelihood with the means held fixed."""

import numpy as np
from scipy.special import digamma

from klic.arrays import Floats

# Above the larger, rounding hides the score's sign, and the variance is as good as the Poisson's.
_LEAST, _MOST = 1e-8, 1e7


def estimate_theta(y: Floats, mu: Floats, weights: Floats | float = 1.0) -> float:
    """Infinite if the counts (n,) vary no more than a Poisson's would."""
    from scipy.optimize import brentq  # slow to import, and no other family needs it

    def score(log_theta: float) -> float:
        theta = np.exp(log_theta)
        by_row = digamma(y + theta) - digamma(theta) - np.log1p(mu / theta)
        return float(np.sum(weights * (by_row + (mu - y) / (theta + mu))))

    # As θ grows, the score tends to minus this over 2θ².
    if np.sum(weights * ((y - mu) ** 2 - y)) <= 0:
        return np.inf
    for high in np.log([1e1, 1e3, 1e5, _MOST]):
        if score(high) < 0:
            return float(np.exp(brentq(score, np.log(_LEAST), high, xtol=1e-12)))
    return np.inf
