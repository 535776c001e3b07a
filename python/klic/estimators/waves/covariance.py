"""The J statistic and the covariance of one candidate's estimate."""

from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats
from klic.gmm.pilot import glm_influence
from klic.gmm.scope import Scope
from klic.gmm.tilting import tilting_weights
from klic.gmm.whitening import rewhiten


@dataclass(frozen=True)
class Inference:
    """Covariances are (k, k), for the candidate's standardised coefficients."""

    j_stat: float
    uncorrected: Floats
    corrected: Floats


def infer(scope: Scope, free: Bools, estimator: str, beta: Floats, gamma: Floats) -> Inference:
    """The uncorrected covariance is (D'WD)⁻¹/N, with D and ḡ at the estimate.

    Two-step takes W at the pilot, the others at the estimate. ET forms D and W under its tilting
    weights, as R's `gel` does. Only two-step has a correction.
    """
    moments, n = scope.moments, scope.data.n_subjects
    weights = tilting_weights(moments, beta, gamma) if estimator == "et" else None
    two_step = estimator == "twostep"
    whitener = scope.whitener if two_step else rewhiten(moments, beta, scope.basis, weights)
    mean = moments.mean(beta) @ whitener
    solver = _left_inverse(whitener.T @ moments.jacobian(beta, weights)[:, free])
    uncorrected = corrected = solver @ solver.T / n
    if two_step:
        # Windmeijer (2005) in general form: the second step's own influence, plus the pilot's
        # carried through W. Summing before squaring brings in their cross-covariance.
        influence = pilot_sensitivity(scope, free, beta) @ _pilot_influence(scope)
        influence -= moments.scores(scope.pilot, solver @ whitener.T)
        corrected = influence @ influence.T / n**2
    return Inference(n * float(mean @ mean), uncorrected, corrected)


def pilot_sensitivity(scope: Scope, free: Bools, beta: Floats) -> Floats:
    """Windmeijer's derivative of the two-step estimate with respect to the pilot, as (k, K).

    With λ = Wḡ and Ω = W⁻¹, differentiating D'Wḡ = 0 gives H⁻¹ D'W (∂Ω/∂pilot) λ, where H is the
    exact Hessian D'WD + ∂²(λ'ḡ).
    """
    moments, pilot, whitener = scope.moments, scope.pilot, scope.whitener
    n = scope.data.n_subjects
    direction = whitener @ (moments.mean(beta) @ whitener)
    jacobian = whitener.T @ moments.jacobian(beta)[:, free]
    weighted = jacobian.T @ whitener.T
    change = weighted @ moments.jacobian(pilot, moments.scores(pilot, direction[None])[0] / n)
    change += moments.scores(pilot, weighted) @ moments.score_gradients(pilot, direction).T / n
    hessian = jacobian.T @ jacobian + moments.curvature(beta, direction)[np.ix_(free, free)]
    return np.linalg.solve(hessian, change)


def _pilot_influence(scope: Scope) -> Floats:
    if scope.first_step == "gee":
        return glm_influence(scope.data, scope.pilot)
    return -scope.moments.scores(scope.pilot, _left_inverse(scope.moments.jacobian(scope.pilot)))


def _left_inverse(matrix: Floats) -> Floats:
    q, r = np.linalg.qr(matrix)
    return np.linalg.solve(r, q.T)
