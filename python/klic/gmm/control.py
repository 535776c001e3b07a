"""The lean estimate: the extra moments as control variates for the pilot.

The pilot's error is the mean of the influences ψ_i. The surplus h_i has mean zero if the types are
right, so whatever it predicts of ψ_i is noise, and can be subtracted. In large samples that is
efficient GMM. In small ones, predicting each unit from the others avoids GMM's bias, and starting
from what the working correlation implies avoids its loss.
"""

from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats
from klic.gmm.jackknife import left_out_influence
from klic.gmm.lean import Lean
from klic.gmm.whitening import RANK_TOLERANCE

# As shares of each moment's sum of squares.
_RIDGES = (1.0, 0.3, 0.1, 0.01)
_COLLINEAR = 1e-3
# In units: what slopes that are fitted must save, beyond those that are implied, to be believed.
_HANDICAP = 4.0
# A doubtful moment whose z² is this keeps half of its weight.
_HALF = 2.5


@dataclass(frozen=True)
class LeanEstimate:
    """For standardised columns. The covariance is influence · influence' / U²."""

    beta: Floats  # (K,)
    influence: Floats  # (K, U)
    uncorrected: Floats  # (K, K), without the small-sample corrections
    gee: Floats  # (K, K), the pilot's covariance, with them
    thin: Bools  # (K,), coefficients in a direction whose variance the units cannot show

    @property
    def covariance(self) -> Floats:
        return self.influence @ self.influence.T / self.influence.shape[1] ** 2


def lean_estimate(lean: Lean, doubtful: Bools) -> LeanEstimate:
    """`doubtful` (E,) marks the moments whose validity is left to the data.

    They improve the estimate, but get no credit in its covariance: a violation too small to detect
    would cost about what they save.
    """
    psi, inflated = lean.influence, left_out_influence(lean)
    size, n = psi.shape
    # A moment that the scores already span leaves only rounding error.
    squares = np.vecdot(lean.surplus, lean.surplus)
    useful = squares > RANK_TOLERANCE * np.vecdot(lean.values, lean.values)[size:]
    predicted, fitted = _predict(lean, inflated, useful, doubtful)
    beta = lean.pilot - predicted.mean(axis=1)
    if not lean.moments.data.in_range(beta):
        beta, predicted, fitted = lean.pilot, 0 * psi, 0 * psi
    elif doubtful.any():
        predicted, fitted = _predict(lean, inflated, useful & ~doubtful, doubtful)
    plain, gee = psi - fitted, inflated @ inflated.T / n**2
    return LeanEstimate(beta, inflated - predicted, plain @ plain.T / n**2, gee, _thin(lean))


def _thin(lean: Lean) -> Bools:
    """The sandwich is zero along a direction in which one unit alone sets the estimate."""
    size = len(lean.pilot)
    scores = lean.values[:size] + (0 if lean.explained is None else lean.explained[:size])
    root = np.linalg.inv(np.linalg.cholesky(-lean.jacobian[:size]))
    values, vectors = np.linalg.eigh(root @ (scores @ scores.T) @ root.T)
    loading = np.linalg.norm(root.T @ vectors[:, values < 1e-12 * values[-1]], axis=1)
    if lean.moments.data.intercept and loading[1:].any():
        loading[0] = 0
    return loading > 0.5 * loading.max()


def _predict(lean: Lean, inflated: Floats, used: Bools, doubtful: Bools) -> tuple[Floats, Floats]:
    """ψ (K, U) as predicted from the `used` moments without each unit, and with it.

    Each coefficient takes what gives it the smallest standard error: no adjustment, the slopes that
    the working correlation implies, or a ridge regression toward those.
    """
    psi = lean.influence
    predicted, fitted = np.zeros_like(psi), np.zeros_like(psi)
    if lean.working is None or not used.any():
        return predicted, fitted
    size, n = psi.shape
    spread = np.linalg.norm(lean.surplus[used], axis=1)[:, None]
    h, to_h = lean.surplus[used] / spread, lean.split[size:][used] / spread
    # The squared bias that a moment would bring, over its variance, acts as a ridge of its own.
    doubt = np.where(doubtful[used], h.sum(axis=1) ** 2 / _HALF, 0)
    implied = to_h @ lean.working @ to_h.T
    implied += np.diag(np.diag(implied) * (doubt + _COLLINEAR))
    prior = np.linalg.solve(implied, to_h @ lean.working @ lean.split[:size].T).T
    least = np.vecdot(inflated, inflated)

    def offer(left_out: Floats, with_all: Floats, handicap: float) -> None:
        left = inflated - left_out
        better = (error := handicap * np.vecdot(left, left)) < least
        least[better], predicted[better] = error[better], left_out[better]
        fitted[better] = with_all[better]

    offer(prior @ h, prior @ h, 1)
    values, vectors = np.linalg.eigh(h @ h.T + np.diag(doubt))
    h, prior = vectors.T @ h, prior @ vectors
    squares, cross = h**2, psi @ h.T
    for ridge in _RIDGES:
        shrink = 1 / (values + ridge)
        leverage, with_all = shrink @ squares, ((cross + ridge * prior) * shrink) @ h
        offer((with_all - leverage * psi) / (1 - leverage), with_all, 1 + _HANDICAP / n)
    return predicted, fitted
