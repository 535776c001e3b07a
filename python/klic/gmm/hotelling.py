"""The distribution of a Wald statistic W of `size` restrictions, whose covariance has `df`.

It is Hotelling's: W (df − size + 1) / (df · size) is F on `size` and df − size + 1. For one
restriction that is t², and as `df` grows it tends to the χ². Everything here is on the scale of √W.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, chdtrc, chdtri

from klic.arrays import Floats


def beyond(root: ArrayLike, size: ArrayLike, df: ArrayLike) -> Floats:
    """The chance that √W exceeds `root`."""
    wald, size, df = np.square(root), np.asarray(size), np.asarray(df)
    if np.isinf(df).all():
        return chdtrc(size, wald)
    return betainc((df - size + 1) / 2, size / 2, df / (df + wald))


def critical(alpha: ArrayLike, size: ArrayLike, df: ArrayLike) -> Floats:
    """The root that is exceeded with the chance `alpha`."""
    size, df = np.asarray(size), np.asarray(df)
    if np.isinf(df).all():
        return np.sqrt(chdtri(size, alpha))
    return np.sqrt(df / betaincinv((df - size + 1) / 2, size / 2, alpha) - df)
