"""Each unit's influence on the pilot as leaving it out would show it (Mancl & DeRouen 2001)."""

import numpy as np

from klic.arrays import Floats
from klic.estimators.lean.moments import PilotMoments

_TOLERANCE = 1e-11
# Without the unit, this share of the information is left in some direction: that is, none.
_NOTHING = 1e-8


def left_out_influence(lean: PilotMoments) -> Floats:
    """N (A − A_i)⁻¹ g_i as (K, U), where A_i is unit i's part of the information A.

    Forming every A_i would take N·T·K² operations. Conjugate gradients, on all of a block's units
    at once and preconditioned by A, take a few passes of N·T·K, since A_i is small beside A.
    """
    data, size, n = lean.moments.data, len(lean.pilot), lean.values.shape[1]
    information = -n * lean.jacobian[:size]
    inverse = np.linalg.inv(information)
    scores = lean.scores
    floor = _TOLERANCE**2 * np.vdot(inverse, scores @ scores.T) / n
    moved = np.zeros((size, n))
    for at in data.at(lean.pilot):
        block, slope = at.block, at.slope
        residual, found = scores[:, block.subjects].copy(), moved[:, block.subjects]
        direction = inverse @ residual
        norm = np.einsum("kn,kn->n", residual, direction)
        for _ in range(2 * size + 2):
            if norm.max() <= floor:
                break
            whole = information @ direction
            by_row = np.einsum("ktn,kn->tn", block.x, direction) * slope
            rest = whole - np.einsum("ktn,tn->kn", block.z[:size], by_row)
            curvature = np.einsum("kn,kn->n", direction, rest)
            live = (norm > floor) & (curvature > _NOTHING * np.einsum("kn,kn->n", direction, whole))
            length = np.where(live, norm / curvature, 0)
            found += length * direction
            residual -= length * rest
            steepest = inverse @ residual
            previous, norm = norm, np.einsum("kn,kn->n", residual, steepest) * live
            direction = steepest + np.where(live, norm / previous, 0) * direction
    if lean.explained is not None:
        moved -= inverse @ lean.explained[:size]
    if lean.observed is not None:
        moved = np.linalg.solve(n * lean.observed, information) @ moved
    moved *= n
    return moved
