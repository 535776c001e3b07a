"""The pooled GLM, which is GEE with the independence working correlation."""

from collections.abc import Iterator

import numpy as np

from klic.arrays import Floats
from klic.errors import DataError, FitError, listing
from klic.gmm.data import Block, Data

_MAX_ITERATIONS = 300
# Under separation the information along the steps decays to nothing.
_VANISHED = 1e-10


def fit_glm(data: Data) -> Floats:
    """Fisher scoring with step halving. Returns β (K,)."""
    beta = _start(data)
    loss, score, information = _evaluate(data, beta)
    at_start = information
    for iteration in range(_MAX_ITERATIONS):
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        decrement = step @ information @ step
        if data.family.linear:
            if iteration:  # the second step only removes rounding error
                return beta + step
        elif decrement <= 1e-22 * at_start[0, 0] and abs(step).max() < 1e-6:
            return beta + step
        elif decrement < _VANISHED * (step @ at_start @ step):
            raise _separation(data, step)
        for _ in range(60):
            trial = _evaluate(data, beta + step)
            if trial[0] <= loss + 1e-12 * abs(loss):
                break
            step = step / 2
        beta, (loss, score, information) = beta + step, trial
    raise FitError(
        "The pooled GLM that starts the estimation did not converge. Look for extreme values in "
        "the response, the offset and the covariates, or try another `family`."
    )


def glm_influence(data: Data, beta: Floats) -> Floats:
    """Each subject's influence ψ_i (K, N), such that β̂ − β ≈ mean ψ_i."""
    inverse = np.linalg.inv(_evaluate(data, beta)[2] / data.n_subjects)
    influence = np.empty((len(beta), data.n_subjects))
    for block, _, score, _ in _working(data, beta):
        influence[:, block.subjects] = inverse @ np.einsum("ktn,tn->kn", block.x, score)
    return influence


def _start(data: Data) -> Floats:
    """The least-squares fit to the link of a response shrunk toward its mean."""
    if data.family.linear:
        return np.zeros(data.n_columns)
    rows = sum(b.y.size if b.seen is None else b.seen.sum() for b in data.blocks)
    mean = sum(b.y.sum() for b in data.blocks) / rows
    gram, cross = np.zeros((data.n_columns, data.n_columns)), np.zeros(data.n_columns)
    for block in data.blocks:
        x = block.x.reshape(data.n_columns, -1)
        eta = data.family.link.predictor((block.y + mean) / 2)
        gram += x @ x.T
        cross += x @ (eta if block.offset is None else eta - block.offset).ravel()
    return np.linalg.lstsq(gram, cross)[0]


def _working(data: Data, beta: Floats) -> Iterator[tuple[Block, Floats, Floats, Floats]]:
    """Each block with its mean, score and Fisher weight, all (T, n) and on the scale of η."""
    for block in data.blocks:
        eta = block.predictor(beta)
        mu = data.family.link.mean(eta)
        slope = data.family.link.slope(eta, mu)
        ratio = slope / data.family.variance(mu)
        yield block, mu, ratio * (block.y - mu), ratio * slope


def _evaluate(data: Data, beta: Floats) -> tuple[float, Floats, Floats]:
    """The loss, the score (K,) and the information (K, K)."""
    loss, total, information = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for block, mu, score, weight in _working(data, beta):
        x = block.x.reshape(len(beta), -1)
        loss += block.masked(data.family.loss(block.y, mu)).sum()
        total += x @ score.ravel()
        information += (x * weight.ravel()) @ x.T
    return loss, total, information


def _separation(data: Data, step: Floats) -> DataError:
    size = abs(step)
    if data.intercept and len(size) > 1:
        size[0] = 0
    names = [name for name, s in zip(data.names, size, strict=True) if s > 0.25 * size.max()]
    return DataError(
        f"Separation: {listing(names)} can predict the response perfectly in some rows, so a "
        "coefficient would be infinite. Drop the term, or merge the levels in which the response "
        "never varies."
    )
