"""The rivals: GEE, selecting by QIC or by Wald + k ln N. Shares no code with klic."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from klic.arrays import Bools, Floats


@dataclass(frozen=True)
class Gee:
    beta: Floats
    vcov: Floats
    qic: float


def arrays(panel: pl.DataFrame) -> tuple[Floats, Floats, Floats]:
    """The design (K, n) with an intercept, the response, and each subject's first row."""
    x = np.vstack([np.ones(panel.height), panel.select(pl.col("^x.*$")).to_numpy().T])
    return x, panel["y"].to_numpy().astype(float), np.flatnonzero(np.diff(panel["id"], prepend=0))


def _working(eta: Floats, family: str) -> tuple[Floats, Floats, Floats]:
    """The mean, its slope in η, and the variance function."""
    if family == "gaussian":
        return eta, np.ones_like(eta), np.ones_like(eta)
    if family == "binomial":
        mu = 1 / (1 + np.exp(-eta))
        return mu, (slope := mu * (1 - mu)), slope
    mu = np.exp(eta)
    return mu, mu, mu if family == "poisson" else mu**2


def fit_gee(
    x: Floats,
    y: Floats,
    starts: Floats,
    family: str,
    beta: Floats | None = None,
    tolerance: float = 1e-9,
) -> Gee:
    """The independence fit, with its sandwich covariance and QIC as geepack defines it.

    For gamma the quasi-likelihood is Pan's, −y/μ − ln μ.
    """
    beta = np.zeros(len(x)) if beta is None else beta
    for _ in range(100):
        eta = beta @ x
        mu, slope, variance = _working(eta, family)
        information, score = (x * (slope**2 / variance)) @ x.T, slope / variance * (y - mu)
        step = np.linalg.solve(information, x @ score)
        if abs(step).max() < tolerance:
            break
        beta = beta + step / max(abs(step).max(), 1)
    influence = np.linalg.solve(information, np.add.reduceat(x * score, starts, axis=1))
    vcov = influence @ influence.T
    if family == "gaussian":
        quasi = -0.5 * np.sum((y - mu) ** 2)
    elif family == "gamma":
        quasi = -np.sum(y / mu + eta)
    else:
        quasi = y @ eta + (np.log1p(-mu).sum() if family == "binomial" else -mu.sum())
    scale = np.mean((y - mu) ** 2 / variance)
    return Gee(beta, vcov, float(2 * (np.trace(information @ vcov) / scale - quasi)))


def fit_correlated(
    x: Floats,
    y: Floats,
    seen: Bools,
    family: str,
    corstr: str,
    beta: Floats,
    tolerance: float = 1e-7,
) -> Floats:
    """GEE from `beta`, on the rows `seen` (N, T). α is fitted to every pair, as in geepack.

    It is kept to the values that give a correlation matrix, and a fit that diverges gives back its
    start. Both spare this rival some failures.
    """
    waves, counts = np.arange(seen.shape[1]), seen.T @ seen.astype(float)
    lag, grid = abs(waves[:, None] - waves), np.zeros((*seen.shape, len(x) + 1))
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
    start = beta
    power, counts = lag[lag > 0], counts[lag > 0]
    for _ in range(50):
        mu, slope, variance = _working(beta @ x, family)
        grid[seen] = (np.vstack([x * slope, y - mu]) / np.sqrt(variance)).T
        e = grid[..., -1]
        products = (e.T @ e / np.mean(e[seen] ** 2))[lag > 0]
        alpha = max(products.sum() / counts.sum(), -0.99 / waves[-1])
        if corstr == "ar1":
            alpha = products[power == 1].sum() / counts[power == 1].sum()
            for _ in range(10):
                gradient = power * alpha ** (power - 1)
                alpha += gradient @ (products - counts * alpha**power) / (counts @ gradient**2)
                alpha = min(max(alpha, -0.99), 0.99)
        if np.isnan(alpha):
            return start
        working = min(alpha, 0.99) ** (lag if corstr == "ar1" else lag > 0)
        inverses = np.linalg.inv(
            np.where(patterns[:, None] & patterns[..., None], working, lag == 0)
        )
        sums = np.tensordot(grid[..., :-1], inverses[pattern] @ grid, ((0, 1), (0, 1)))
        try:
            step = np.linalg.solve(sums[:, :-1], sums[:, -1])
        except np.linalg.LinAlgError:
            return start
        beta = beta + step
        if abs(step).max() < tolerance:
            break
    return beta


def rival_choices(panel: pl.DataFrame, family: str) -> dict[str, str]:
    """The non-empty subset that each rival selects."""
    x, y, starts = arrays(panel)
    full = fit_gee(x, y, starts, family)
    terms = np.arange(len(x) - 1)
    subsets = [np.r_[True, (code >> terms) & 1 > 0] for code in range(1, 2 ** len(terms))]

    def qic(kept: Bools) -> float:
        return fit_gee(x[kept], y, starts, family, full.beta[kept], 1e-4).qic

    def wald(kept: Bools) -> float:
        dropped = full.beta[~kept]
        statistic = dropped @ np.linalg.solve(full.vcov[np.ix_(~kept, ~kept)], dropped)
        return float(statistic + kept.sum() * np.log(len(starts)))

    return {
        name: " + ".join(f"x{i}" for i in np.flatnonzero(min(subsets, key=criterion))[1:])
        for name, criterion in (("QIC", qic), ("Wald", wald))
    }
