"""Panels with a treatment, a time trend and covariates of known type, on uneven schedules.

The response is its own quantile function at normal scores e with a chosen correlation, so the
marginal mean is exact. A covariate breaks a pair of waves by taking up a part of e that is
independent of the scores in the pairs that it keeps.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import expit, ndtr
from scipy.stats import poisson

from klic.arrays import Bools, Floats

TERMS = ("Intercept", "arm", "trend", "x1", "x2", "x3")
FORMULA = "y ~ " + " + ".join(TERMS[1:])
BETA = np.array([0.0, 0.4, -0.4, 0.25, 0.25, 0.25])
SCHEDULES = ("complete", "dropout", "gaps", "unequal")


def schedule(name: str, n: int, rng: np.random.Generator) -> Bools:
    """Six waves: all seen, with a fifth leaving at each, or with 30% missed. Or 1 to 30 visits."""
    if name == "unequal":
        return np.arange(30) < np.floor(31 ** rng.random((n, 1)))
    if name == "dropout":
        return np.arange(6) < rng.geometric(0.2, (n, 1))
    return rng.random((n, 6)) >= (0.3 if name == "gaps" else 0)


def correlation(errors: str, n_waves: int) -> Floats:
    lag = abs(np.subtract.outer(np.arange(n_waves), np.arange(n_waves)))
    return {
        "exchangeable": 0.5 ** (lag > 0),
        "ar1": 0.7**lag,
        "mixed": 0.3 + 0.7 * 0.5**lag,
        "independent": np.eye(n_waves),
    }[errors]


def draw(
    seen: Bools, family: str, errors: str, types: Sequence[str], rng: np.random.Generator
) -> pl.DataFrame:
    """x1, x2 and x3 have the `types`. They are correlated, and x2 is mostly between subjects."""
    n, n_waves = seen.shape
    root = np.linalg.cholesky(correlation(errors, n_waves))
    news = rng.standard_normal((n, n_waves))  # each independent of the earlier scores
    e = news @ root.T
    past = np.linalg.solve(root, e[:, ::-1].T).T[:, ::-1]  # each independent of the later ones
    fed, ahead = np.pad(past[:, :-1], ((0, 0), (1, 0))), np.pad(news[:, 1:], ((0, 0), (0, 1)))
    taken = {"I": 0, "II": 0.5 * ahead, "III": 0.5 * fed + 0.2 * ahead, "IV": 0.5 * fed}
    arm, shared = np.arange(n)[:, None] % 2, rng.standard_normal((n, n_waves))
    columns = [np.ones(1), arm, np.linspace(0, 1, n_waves)]
    for kind, between in zip(types, (0.5, 1.2, 0.5), strict=True):
        own = between * rng.standard_normal((n, 1)) + 0.5 * rng.standard_normal((n, n_waves))
        columns.append(own + 0.4 * shared + 0.3 * arm + taken[kind])
    x = np.array(np.broadcast_arrays(*columns))[:, seen]
    eta, e = BETA @ x, e[seen]
    if family == "gaussian":
        y = eta + e
    else:
        y = ndtr(-e) < expit(eta) if family == "binomial" else poisson.ppf(ndtr(e), np.exp(eta))
    subject, wave = np.nonzero(seen)
    named = dict(zip(TERMS[1:], x[1:], strict=True))
    return pl.DataFrame({"id": subject + 1, "time": wave + 1, "y": y.astype(float), **named})
