"""The rivals: independence GEE, with QIC or with Wald + k ln N. Shares no code with klic."""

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


def fit_gee(x: Floats, y: Floats, starts: Floats, family: str, beta: Floats | None = None) -> Gee:
    """The canonical-link fit, with its sandwich covariance and QIC as geepack defines it."""
    beta = np.zeros(len(x)) if beta is None else beta
    for _ in range(50):
        eta = beta @ x
        if family == "gaussian":
            mu, variance = eta, np.ones_like(eta)
        elif family == "binomial":
            mu = 1 / (1 + np.exp(-eta))
            variance = mu * (1 - mu)
        else:
            mu = variance = np.exp(eta)
        information = (x * variance) @ x.T
        step = np.linalg.solve(information, x @ (y - mu))
        if abs(step).max() < 1e-8:
            break
        beta = beta + step
    influence = np.linalg.solve(information, np.add.reduceat(x * (y - mu), starts, axis=1))
    vcov = influence @ influence.T
    if family == "gaussian":
        quasi = -0.5 * np.sum((y - mu) ** 2)
    else:
        quasi = y @ eta + (np.log1p(-mu).sum() if family == "binomial" else -mu.sum())
    scale = np.mean((y - mu) ** 2 / variance)
    return Gee(beta, vcov, float(2 * (np.trace(information @ vcov) / scale - quasi)))


def rival_choices(panel: pl.DataFrame, family: str) -> dict[str, str]:
    """The non-empty subset that each rival selects."""
    x, y, starts = arrays(panel)
    full = fit_gee(x, y, starts, family)
    terms = np.arange(len(x) - 1)
    subsets = [np.r_[True, (code >> terms) & 1 > 0] for code in range(1, 2 ** len(terms))]

    def qic(kept: Bools) -> float:
        return fit_gee(x[kept], y, starts, family, full.beta[kept]).qic

    def wald(kept: Bools) -> float:
        dropped = full.beta[~kept]
        statistic = dropped @ np.linalg.solve(full.vcov[np.ix_(~kept, ~kept)], dropped)
        return float(statistic + kept.sum() * np.log(len(starts)))

    return {
        name: " + ".join(f"x{i}" for i in np.flatnonzero(min(subsets, key=criterion))[1:])
        for name, criterion in (("QIC", qic), ("Wald", wald))
    }
