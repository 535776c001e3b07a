"""Each unit's influence (K, U) on the root of the equations, for standardised columns."""

from collections.abc import Iterator

import numpy as np

from klic.arrays import Floats
from klic.estimators.correlated.equations import Root, scoring_step
from klic.estimators.correlated.instruments import Instruments, Pearson
from klic.estimators.correlated.structures import Unstructured
from klic.gmm.few_units import Piece
from klic.gmm.units import Sampling, by_cluster, by_unit

# Keeps A − A_i invertible where unit i alone informs a direction.
_RIDGE = 1e-9
# A solution this many times its right side may be the ridge's doing.
_VAST = 100
# For the slope of β in one correlation. Far below any eigenvalue that a working correlation has.
_NUDGE = 1e-6
# With more units than this, a few terms of a series usually reach its tolerance.
_MANY, _SERIES_TERMS, _SERIES_TOLERANCE = 1000, 5, 1e-6


def plain_influence(values: Floats, slopes: Floats, sampling: Sampling) -> Floats:
    """U A⁻¹ g_i, whose covariance is geeglm's."""
    values = sampling.by_unit(values)
    return values.shape[1] * np.linalg.inv(slopes) @ values


def left_out_influence(given: Instruments, root: Root, sampling: Sampling) -> Floats:
    """U (A − A_i)⁻¹ g_i, where A_i is unit i's part of the slopes A (Mancl & DeRouen 2001)."""
    data, beta, cluster = root.data, root.beta, sampling.cluster
    values, slopes = root.evaluated
    inverse = np.linalg.inv(slopes)
    units = data if cluster is None else by_cluster(data, cluster)
    solve = _by_series if units.n_units > _MANY else _left_out
    moved = np.hstack(
        [solve(inverse, at.block.z, at.derivative, at.residuals) for at in units.at(beta)]
    )
    if sampling.dropout is not None:
        moved -= inverse @ by_unit(sampling.dropout.explained(values), cluster)
    if isinstance(root.working, Unstructured):
        moved += by_unit(_through_correlation(given, root.working, beta), cluster)
    return units.n_units * moved


def _left_out(inverse: Floats, z: Floats, derivative: Floats, residual: Floats) -> Floats:
    """A is not symmetric, so each unit has its own system: in its rows, or in the K columns."""
    moves, slopes = np.tensordot(inverse, z, 1).transpose(2, 0, 1), derivative.transpose(2, 1, 0)
    r = residual.T[..., None]
    if z.shape[1] < len(z):
        return (moves @ _solved(slopes @ moves, r))[..., 0].T
    return _solved(moves @ slopes, moves @ r)[..., 0].T


def _solved(own: Floats, right: Floats) -> Floats:
    """(I − own)⁺ right, for each unit.

    A Type III column that one unit alone has leaves the system singular, and with no solution.
    """
    system = np.eye(own.shape[1]) - own
    found = np.linalg.solve(system + _RIDGE * np.eye(own.shape[1]), right)
    vast = abs(found).max(axis=(1, 2)) > _VAST * abs(right).max(axis=(1, 2))
    found[vast] = np.linalg.pinv(system[vast], rtol=_VAST * _RIDGE) @ right[vast]
    return found


def _by_series(inverse: Floats, z: Floats, derivative: Floats, residual: Floats) -> Floats:
    """The same as Σ (A⁻¹A_i)^j A⁻¹ g_i, which is quicker where no unit has much leverage."""
    total = term = inverse @ np.einsum("ktn,tn->kn", z, residual)
    enough = _SERIES_TOLERANCE * abs(total).max(axis=1)
    for _ in range(_SERIES_TERMS):
        term = inverse @ np.einsum("ktn,tn->kn", z, np.einsum("ktn,kn->tn", derivative, term))
        total = total + term
        if (abs(term).max(axis=1) <= enough).all():
            return total
    return _left_out(inverse, z, derivative, residual)


def _through_correlation(given: Instruments, working: Unstructured, beta: Floats) -> Floats:
    """How each subject moves β by moving the correlations (K, N).

    With one correlation this is negligible. With one for each pair of waves it is not.
    """
    at_beta = given.rows(beta)
    e = np.hstack([rows.root_weighted(rows.e) for rows in at_beta])
    present = np.hstack([rows.root_weighted(rows.seen.astype(float)) for rows in at_beta])
    squares, sizes = (e**2).sum(axis=0), (present**2).sum(axis=0)
    e /= np.sqrt(squares.sum() / sizes.sum())
    dispersion = squares / squares.sum() - sizes / sizes.sum()
    counts, products = present @ present.T, e @ e.T
    step, moved = scoring_step(given, working, at_beta), np.zeros((len(beta), len(sizes)))
    for s, t in np.argwhere(np.triu(counts, 1)):
        nudged, alpha = working.alpha.copy(), products[s, t] / counts[s, t]
        nudged[[s, t], [t, s]] += _NUDGE
        slope = (scoring_step(given, Unstructured(nudged), at_beta) - step) / _NUDGE
        own = (e[s] * e[t] - alpha * present[s] * present[t]) / counts[s, t]
        moved += np.outer(slope, own - alpha * dispersion)
    return moved


def pieces(root: Root, sampling: Sampling) -> Iterator[Piece]:
    """The equations on errors that the working correlation makes uncorrelated."""
    for block in root.data.blocks:
        rows = Pearson(root.data.family, block, block.predictor(root.beta))
        z, d = block.z / np.where(rows.seen, rows.scale, 1), rows.d
        if root.working is not None:
            z, d = root.working.decorrelated(z, d, rows.seen)
        yield Piece(sampling.units_of(block), z, d)
