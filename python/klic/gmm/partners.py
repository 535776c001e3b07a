"""Is a row's residual related to a column's values in the subject's other waves?

Each row is paired with a weighted mean of those values, its partner. The test is the score test of
adding the partner to the GLM, with an intercept for each wave and a variance by independent unit.
Since the partner is first regressed on every column of its row, the pilot's error drops out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats, Ints, slices
from klic.gmm.units import Sampling, by_unit
from klic.panel.panel import Panel

# Numbers (columns × waves × subjects) taken at a time, so that the design is never copied whole.
_PORTION = 2**17
# Up to this many numbers, though, the first pass keeps its columns for the second.
_KEPT = 2**22
# A partner that keeps less than this share of its sum of squares follows from its row's columns.
_SPANNED = 1e-9
# With rare events the sandwich is near zero just when no two of them coincide, and that would pass
# for a negative relation. So it must reach this share of what `PilotRows.covariance` implies.
_LEAST_VARIANCE = 0.7


@dataclass(frozen=True)
class PilotRows:
    """The panel at the pilot. All is zero where a subject lacks a wave."""

    panel: Panel
    sampling: Sampling  # of whose weights a pair of rows takes the later one's
    score: Floats  # (T, N), on the scale of η, and without the weights
    fisher: Floats  # (T, N), the score's weight, likewise
    residual: Floats  # (T, N), y − μ
    covariance: Floats  # (T, T), a working one of score / √fisher

    @property
    def weights(self) -> Floats:
        return self.panel.seen if self.sampling.weights is None else self.sampling.weights


@dataclass(frozen=True)
class Relation:
    """Each field is (P,), and NaN for a column that cannot be tested."""

    total: Floats  # the score: Σ partner · score, after the regressions
    spread: Floats  # its standard deviation if there is no relation
    skewness: Floats  # of `total`
    of_partner: Floats  # total / this is the partner's slope on the scale of η
    of_residual: float  # total / this is the slope of the partner on the residual
    df: int  # zero if too few rows have a partner


def relate(rows: PilotRows, columns: Ints, shares: Floats) -> Relation:
    """`shares` (T, T), indexed by s and t, is what wave s counts for in the partner of wave t."""
    if not len(partnered := np.flatnonzero(shares.any(axis=0))):
        return _untested(columns)
    waves = slice(partnered[0], partnered[-1] + 1)  # the others would have no weight
    panel, sampling, size = rows.panel, rows.sampling, len(rows.panel.x)
    width, seen = size + len(columns), rows.weights
    sums = np.array([*(np.einsum("tn,tn->t", panel.x[c], seen) for c in columns), seen.sum(axis=1)])
    sums = sums if sampling.ordered else sums.sum(axis=1, keepdims=True)  # all are then one wave
    wave_means = _ratio(sums[:-1], sums[-1])

    def parts() -> Iterator[tuple[slice, Floats, Floats]]:
        for part in portions(panel.seen, width):
            yield part, *_with_partners(rows, waves, part, columns, wave_means, shares)

    kept_parts = list(parts()) if width * seen.size <= _KEPT else []
    gram, cross = np.zeros((width, width)), np.zeros(width)
    paired = np.zeros_like(panel.seen[waves])
    sums = np.zeros((width + 2, len(paired)))
    for part, values, weight in kept_parts or parts():
        fisher, score = weight * rows.fisher[waves, part], weight * rows.score[waves, part]
        flat = values.reshape(width, -1)
        gram += (flat * fisher.ravel()) @ flat.T
        cross += flat @ score.ravel()
        sums += np.vstack([np.vecdot(values, fisher), score.sum(axis=1), fisher.sum(axis=1)])
        paired[:, part] = weight > 0

    # The regressions of each partner, and last of the working residual, on the row's columns.
    before = np.diag(gram)[size:].copy()
    pooled = sums if sampling.ordered else sums.sum(axis=1, keepdims=True)
    means = _ratio(pooled[:-1], pooled[-1])
    within = np.column_stack([gram, cross]) - pooled[:width] @ means.T
    values, vectors = np.linalg.eigh(within[:size, :size] / np.outer(panel.scale, panel.scale))
    kept = values > _SPANNED * np.max(np.diag(gram)[:size] / panel.scale**2)
    vectors = vectors[:, kept] / panel.scale[:, None]
    slopes = (vectors / values[kept]) @ vectors.T @ within[:size, size:]
    constants = (means[size:] - slopes.T @ means[:size])[..., None]

    totals, of_residual = np.empty((len(columns), panel.n_subjects)), 0.0
    information, implied = np.zeros((2, len(columns)))
    for part, values, weight in kept_parts or parts():
        fitted = (slopes.T @ values[:size].reshape(size, -1)).reshape(-1, *weight.shape)
        fitted += constants
        partner, fisher = values[size:], rows.fisher[waves, part]
        partner -= fitted[:-1]
        score = weight * (rows.score[waves, part] - fisher * fitted[-1])
        totals[:, part] = np.einsum("ptn,tn->pn", partner, score)
        information += np.einsum("ptn,ptn,tn->p", partner, partner, weight * fisher)
        partner *= weight * np.sqrt(fisher)
        implied += np.einsum("ptn,ptn->p", rows.covariance[waves, waves] @ partner, partner)
        of_residual += np.vdot(score, rows.residual[waves, part])

    n_rows = int(paired.sum())
    units = by_unit(paired.sum(axis=0)[None], panel.cluster)[0] > 0
    df = int(units.sum()) - 1
    left = n_rows - kept.sum() - np.count_nonzero(pooled[-1]) - 1
    if df < 1 or left < 1:
        return _untested(columns)
    total = np.where(information > _SPANNED * before, totals.sum(axis=1), np.nan)
    totals = sampling.by_unit(totals)
    np.subtract(totals, total[:, None] / (df + 1), out=totals, where=units)
    variance = np.maximum(np.vecdot(totals, totals), _LEAST_VARIANCE * implied)
    return Relation(
        total=total,
        spread=np.sqrt(variance * (df + 1) / df * n_rows / left),
        skewness=np.einsum("pu,pu,pu->p", totals, totals, totals) / variance**1.5,
        of_partner=information,
        of_residual=of_residual,
        df=df,
    )


def portions(seen: Bools, width: int) -> list[slice]:
    """The subjects of `seen` (T, N), a few at a time, for work on `width` columns."""
    return slices(seen.shape[1], max(_PORTION // (width * len(seen)), 64))


def _untested(columns: Ints) -> Relation:
    nothing = np.full(len(columns), np.nan)
    return Relation(nothing, nothing, nothing, nothing, np.nan, 0)


def _with_partners(
    rows: PilotRows, waves: slice, part: slice, columns: Ints, wave_means: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Some subjects' centred columns and then partners (K + P, waves, n), and their weights."""
    panel, weights = rows.panel, rows.sampling.weights
    seen, x = panel.seen[:, part].astype(float), panel.x[:, :, part]
    weights = None if weights is None else weights[:, part]
    own, weight = x[columns], over_pairs(shares.T, seen, weights)[waves]
    own -= wave_means[..., None]
    own *= seen
    partners = over_pairs(shares.T, own, weights)[:, waves]
    values = np.empty((len(x) + len(columns), *weight.shape))
    np.subtract(x[:, waves], panel.centre[:, None, None], out=values[: len(x)])
    np.multiply(partners, _ratio(seen[waves], weight), out=values[len(x) :])
    return values, weight * seen[waves]


def over_pairs(shares: Floats, values: Floats, weights: Floats | None) -> Floats:
    """Σ_s shares_ts values_s, as (..., T, n). A pair of rows takes the later one's weight."""
    if weights is None:
        return shares @ values
    later = np.triu(shares, 1)
    return later @ (values * weights) + (shares - later) @ values * weights


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom != 0, bottom, np.inf)
