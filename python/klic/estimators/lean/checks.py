"""Checks of the full model's residuals. They are reported, and never feed an estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from klic.arrays import Floats
from klic.estimators.lean.moments import PilotMoments
from klic.gmm.ordinal import Cells
from klic.gmm.pilot import working
from klic.gmm.units import by_unit
from klic.model.estimator import Problem

_WAVE_LEVEL = 0.01
_LEAVING_LEVEL = 0.001


@dataclass(frozen=True)
class Finding:
    z: float
    p_value: float
    wave: int = 0


@dataclass(frozen=True)
class Checks:
    """None where there is nothing to report."""

    wave: Finding | None  # the wave whose mean the model misses most
    leaving: Finding | None  # z is positive if those with a high response leave


def check_residuals(problem: Problem, lean: PilotMoments) -> Checks:
    panel, pooled = problem.panel, problem.pooled
    if panel.provenance.timing == "none":
        return Checks(None, None)
    scores, expected = np.empty(panel.y.shape), np.zeros(panel.n_waves)
    slopes, q = np.zeros((len(panel.names), panel.n_waves)), pooled.data.family.n_cuts
    for block, _, _, score, weight in working(pooled.data, pooled.glm):
        scores[:, block.subjects] = block.masked(score)
        slopes[q:] += np.vecdot(block.x[q:], weight)
        if q:
            cells = Cells(pooled.data.family, block, pooled.glm)
            slopes[:q] += block.weighted(cells.to_score * cells.slope).sum(axis=-1)
        variance = weight * (1 if block.weights is None else block.weights)
        expected += block.masked(variance).sum(axis=1)
    return Checks(
        _wave(problem, lean, scores, slopes, expected)
        if panel.provenance.timing == "waves"
        else None,
        _leaving(problem, scores) if panel.staying is None else None,
    )


def _wave(
    problem: Problem, lean: PilotMoments, scores: Floats, slopes: Floats, expected: Floats
) -> Finding | None:
    """The score test for each wave's indicator, with Bonferroni's correction."""
    sampling, raw = problem.pooled.sampling, np.vecdot(scores, scores)
    if sampling.dropout is not None:
        scores = scores - sampling.dropout.explained(scores)
    information = problem.panel.n_units * lean.jacobian[: len(slopes)]
    left = slopes.T @ np.linalg.inv(information) @ lean.values[: len(slopes)]
    left += by_unit(scores, sampling.cluster)
    variance = np.vecdot(left, left)
    if problem.options.family_name in ("binomial", "poisson", "negbin", "ordinal"):
        # A wave with few events would otherwise seem to have next to no variance.
        variance *= np.fmax(expected / raw, 1)
    testable = (variance > 1e-8 * raw) & (raw > 1e-16 * raw.max())
    z = np.where(testable, scores.sum(axis=1) / np.sqrt(variance), 0)
    worst = int(np.argmax(abs(z)))
    p_value = 2 * len(z) * float(ndtr(-abs(z[worst])))
    return Finding(float(z[worst]), p_value, worst) if p_value < _WAVE_LEVEL else None


def _leaving(problem: Problem, scores: Floats) -> Finding | None:
    """Whether, within waves, the residual predicts that a row is the subject's last."""
    seen = problem.panel.seen
    if seen[-1].all():
        return None
    seen_from = np.logical_or.accumulate(seen[::-1])[::-1]
    leaves = seen[:-1] & ~seen_from[1:]
    seen, size = seen[:-1], np.maximum(seen[:-1].sum(axis=1, keepdims=True), 1)
    share = leaves.sum(axis=1, keepdims=True) / size
    residuals = (scores[:-1] - scores[:-1].sum(axis=1, keepdims=True) / size) * seen
    products = by_unit(((leaves - share) * residuals).sum(axis=0)[None], problem.panel.cluster)[0]
    variance = max(products @ products, float((share * (1 - share) * residuals**2).sum()))
    z = float(products.sum() / np.sqrt(variance)) if variance else 0.0
    p_value = 2 * float(ndtr(-abs(z)))
    return Finding(z, p_value) if p_value < _LEAVING_LEVEL else None
