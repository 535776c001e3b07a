"""The pooled GLM, which is GEE with the independence working correlation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from klic.arrays import Floats
from klic.errors import DataError, FitError, listing
from klic.gmm import ordinal
from klic.gmm.data import Block, Data, FittedBlock
from klic.gmm.dispersion import estimate_theta
from klic.wording import function, setting

_MAX_ITERATIONS = 300
# Under separation the information along the steps decays to nothing.
_VANISHED = 1e-10
_EDGE = 1e-8
# θ and β are orthogonal, so each round gains about two digits of θ.
_THETA_ROUNDS, _THETA_TOLERANCE = 50, 1e-8


def fit_pilot(data: Data) -> tuple[Data, Floats]:
    """The GLM's β (K,), after the data with the family's θ estimated, if it has one to estimate."""
    if not data.family.estimates_theta:
        return data, fit_glm(data)
    data = replace(data, family=replace(data.family, theta=np.inf))
    beta = fit_glm(data)
    # Any θ gives a consistent β, so one that is still moving at the end does no harm.
    for _ in range(_THETA_ROUNDS):
        theta = _likeliest_theta(data, beta)
        if np.isclose(theta, data.family.theta, rtol=_THETA_TOLERANCE, atol=0):
            break
        data = replace(data, family=replace(data.family, theta=theta))
        beta = fit_glm(data, beta)
    return data, beta


def _likeliest_theta(data: Data, beta: Floats) -> float:
    parts = [
        np.reshape([b.y, mu, b.weighted(b.masked(np.ones_like(mu)))], (3, -1))
        for b, _, mu, _, _ in working(data, beta)
    ]
    rows = np.hstack(parts)
    return estimate_theta(*rows[:, rows[2] > 0])


def fit_glm(data: Data, start: Floats | None = None) -> Floats:
    """Fisher scoring with step halving, or for an ordinal response Newton's method. β is (K,)."""
    beta = _start(data) if start is None else start
    loss, score, information = _evaluate(data, beta)
    at_start = information
    for iteration in range(_MAX_ITERATIONS):
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        decrement = step @ information @ step
        # Under the identity and inverse links, β has the response's units.
        unit = 1 if data.family.link.low > -np.inf else abs(beta).max()
        if data.family.least_squares:
            if iteration:  # the second step only removes rounding error
                return beta + step
        elif decrement <= 1e-22 * at_start[0, 0] * unit**2 and abs(step).max() < 1e-6 * unit:
            return _interior(data, beta + step)
        elif decrement < _VANISHED * (step @ at_start @ step):
            raise _separation(data, step)
        for _ in range(60):
            trial = _evaluate(data, beta + step)
            # Fisher's step can go as far past the minimum as it was short, at no cost in loss.
            overshot = not data.family.canonical and trial[1] @ step < -0.5 * (score @ step)
            if trial[0] <= loss + 1e-12 * abs(loss) and not overshot:
                break
            step = step / 2
        beta, (loss, score, information) = beta + step, trial
        if np.isinf(loss):
            break
    _interior(data, beta)
    raise FitError(
        "The pooled GLM that starts the estimation did not converge. Look for extreme values in "
        "the response, the offset and the covariates."
    )


def glm_influence(data: Data, beta: Floats) -> Floats:
    """Each subject's influence ψ_i (K, N), such that β̂ − β ≈ mean ψ_i."""
    assert not data.family.n_cuts
    inverse = np.linalg.inv(_evaluate(data, beta)[2] / data.n_units)
    influence = np.empty((len(beta), data.n_units))
    for block, _, _, score, _ in working(data, beta):
        influence[:, block.subjects] = inverse @ np.einsum("ktn,tn->kn", block.x, score)
    return influence


def rooted_design(data: Data, block: Block, beta: Floats) -> Floats:
    """x·μ′/√v as (K, S, T, n), whose products sum to the information, were there no weights.

    S is one, or the number of an ordinal response's levels.
    """
    family = data.family
    if family.n_cuts:
        return ordinal.Cells(family, block, beta).rooted_design()
    if family.least_squares:
        return block.x[:, None]
    at = FittedBlock(family, block, block.predictor(beta))
    return block.x[:, None] * at.slope * at.scaling(at.variance)


def _start(data: Data) -> Floats:
    """The least-squares fit to the link of a response shrunk toward its mean.

    Where that leaves the family's range, the response is shrunk further.
    """
    if data.family.least_squares:
        return np.zeros(data.n_columns)
    if data.family.n_cuts:
        return ordinal.start(data)
    rows = sum(b.y.size if b.seen is None else b.seen.sum() for b in data.blocks)
    mean = sum(b.y.sum() for b in data.blocks) / rows
    for share in (0.5, 0.1, 0):
        gram, cross = np.zeros((data.n_columns, data.n_columns)), np.zeros(data.n_columns)
        for block in data.blocks:
            x = block.x.reshape(data.n_columns, -1)
            eta = data.family.link.predictor(share * block.y + (1 - share) * mean)
            eta = eta if block.seen is None else np.where(block.seen, eta, 0)
            gram += x @ x.T
            cross += x @ (eta if block.offset is None else eta - block.offset).ravel()
        if np.isfinite(cross).all() and data.in_range(beta := np.linalg.lstsq(gram, cross)[0]):
            return beta
    raise _out_of_range(data)


def _interior(data: Data, beta: Floats) -> Floats:
    """Refuse an estimate that only the edge of the range holds back: its score is not zero."""
    for block in data.blocks if data.family.bounded else ():
        mu, (low, high) = data.family.link.mean(block.predictor(beta)), data.family.range
        seen = mu if block.seen is None else mu[block.seen > 0]
        near = _EDGE * min(abs(seen).max(initial=0), 1 if high == 1 else np.inf)
        if ((seen >= high - near) | (seen <= low + near * (data.family.link.low < low))).any():
            raise _out_of_range(data)
    return beta


def working(data: Data, beta: Floats) -> Iterator[tuple[Block, Floats, Floats, Floats, Floats]]:
    """Each block with its η, mean, score and Fisher weight, all (T, n) and on the scale of η.

    An ordinal response's η leaves out the cut-points, and its mean is the expected score.
    """
    family = data.family
    for block in data.blocks:
        if family.n_cuts:
            cells = ordinal.Cells(family, block, beta)
            score, weight = block.weighted(cells.score), block.weighted(cells.weight)
            yield block, cells.eta, cells.mean, score, weight
            continue
        eta = block.predictor(beta)
        mu = family.link.mean(eta)
        slope, score = family.link.slope(eta, mu), block.y - mu
        if not family.canonical:
            ratio = slope / family.variance(eta, mu)
            slope, score = ratio * slope, ratio * score
        yield block, eta, mu, block.weighted(score), block.weighted(slope)


def _evaluate(data: Data, beta: Floats) -> tuple[float, Floats, Floats]:
    """The loss, the score (K,) and the information (K, K). Out of range, the loss is infinite."""
    if data.family.n_cuts:
        return ordinal.likelihood(data, beta)
    loss, total, information = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for block, eta, mu, score, weight in working(data, beta):
        if data.family.bounded and data.family.outside(mu).any():
            return np.inf, total, information
        x = block.x.reshape(len(beta), -1)
        loss += block.weighted(block.masked(data.family.loss(block.y, eta, mu))).sum()
        total += x @ score.ravel()
        information += (x * weight.ravel()) @ x.T
    return loss, total, information


def _out_of_range(data: Data) -> FitError:
    family, (low, high) = data.family, data.family.range
    limits = f"between {low:g} and {high:g}" if high < np.inf else f"above {max(low, 0):g}"
    safe = "gaussian" if family.name == "ztpoisson" else family.name
    return FitError(
        f"The mean leaves its range: under the {family.link.name} link, no estimate keeps every "
        f"fitted mean {limits}.",
        f"Use {setting(family=safe)}, whose link cannot leave it, and get differences or ratios of "
        f"means from {function('klic_effects')}.",
    )


def _separation(data: Data, step: Floats) -> DataError:
    size = abs(step)
    if len(size) > (intercepts := data.family.n_cuts or data.intercept):
        size[:intercepts] = 0
    names = [name for name, s in zip(data.names, size, strict=True) if s > 0.25 * size.max()]
    return DataError(
        f"Separation: {listing(names)} can predict the response perfectly in some rows, so a "
        "coefficient would be infinite. Drop the term, or merge the levels in which the response "
        "never varies."
    )
