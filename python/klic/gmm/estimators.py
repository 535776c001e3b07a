"""Estimate and score candidates on a scope's moments, by the fastest route that is exact."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import KlicError
from klic.gmm import batch
from klic.gmm.objectives import iterate_weights, minimize_cue, minimize_et, minimize_quadratic
from klic.gmm.pilot import fit_glm
from klic.gmm.scope import Scope
from klic.gmm.tilting import tilt
from klic.gmm.whitening import full_rank

_REFINEMENTS = {"iterated": iterate_weights, "cue": minimize_cue, "et": minimize_et}
ESTIMATORS = ("twostep", *_REFINEMENTS)


class Status(IntEnum):
    OK = 0
    INFINITE = 1
    NO_CONVERGENCE = 2
    NOT_IDENTIFIED = 3
    SKIPPED = 4

    @property
    def label(self) -> str:
        return ("ok", "infinite KLIC", "no convergence", "not identified", "skipped")[self]


@dataclass(frozen=True)
class Estimates:
    """One row for each candidate. What could not be computed is NaN."""

    beta: Floats  # (B, K)
    gamma: Floats  # (B, m)
    klic: Floats  # (B,)
    status: Ints  # (B,)


def estimate(scope: Scope, free: Bools, estimator: str, cutoff: Floats | None = None) -> Estimates:
    """Fit the candidates `free` (B, K). One whose KLIC provably exceeds `cutoff` may be skipped."""
    size = len(free)
    cutoff = np.full(size, np.inf) if cutoff is None else cutoff
    beta = np.full(free.shape, np.nan)
    gamma = np.full((size, scope.moments.layout.size), np.nan)
    klic, status = np.full(size, np.nan), np.full(size, Status.NO_CONVERGENCE, dtype=np.int8)
    pending = identified(scope, free)
    status[~pending] = Status.NOT_IDENTIFIED

    if not scope.data.moving and pending.any():
        rows = np.flatnonzero(pending)
        found, means, converged = batch.two_step(scope, free[rows])
        rows, means = rows[converged], means[converged]
        beta[rows] = found[converged]
        if estimator == "twostep" and len(rows):
            bound, gamma[rows], exact = batch.tilt_many(scope, beta[rows], means, cutoff[rows])
            klic[rows[exact]] = bound[exact]
            status[rows[~exact & (bound > cutoff[rows])]] = Status.SKIPPED
            pending &= np.isnan(klic) & (status != Status.SKIPPED)

    for row in np.flatnonzero(pending):
        try:
            beta[row], gamma[row], klic[row] = _alone(scope, free[row], estimator, beta[row])
        except (np.linalg.LinAlgError, KlicError):
            beta[row] = np.nan
    status[np.isfinite(klic)] = Status.OK
    status[np.isinf(klic)] = Status.INFINITE
    return Estimates(beta, gamma, klic, status)


def identified(scope: Scope, free: Bools) -> Bools:
    """Whether the moments determine each candidate's coefficients."""
    if full_rank(scope.jacobian.T @ scope.jacobian):
        return np.ones(len(free), dtype=bool)
    return full_rank(batch.normal_matrices(scope, free))


def _alone(scope: Scope, free: Bools, estimator: str, beta: Floats) -> tuple[Floats, Floats, float]:
    """β, γ and KLIC of one candidate. `beta` is its two-step estimate, or NaN if not yet known."""
    moments, converged, value = scope.moments, True, 0.0
    if np.isnan(beta).any():
        start = np.zeros(len(free))
        start[free] = scope.pilot if free.all() else fit_glm(scope.data.only(free))
        beta, value, converged = minimize_quadratic(moments, scope.whitener, start, free)
    if converged and estimator != "twostep":
        beta, value, converged = _REFINEMENTS[estimator](moments, scope.basis, beta, free)
    unknown = np.full(moments.layout.size, np.nan)
    if not converged:
        # ET cannot leave a start at which KLIC is infinite, and has no estimate to report.
        infinite = estimator == "et" and np.isinf(value)
        return np.full(len(free), np.nan), unknown, np.inf if infinite else np.nan
    klic, gamma = tilt(moments, beta, scope.basis)
    return beta, gamma, klic
