"""Score tests that a term's slopes are the same at every cut-point of an ordinal response.

Under the alternative, each column has a slope of its own at each cut-point. The scores of those
slopes are freed of the model's own, and summed within units (Stiger, Barnhart & Williamson 1999).
"""

from collections.abc import Callable, Sequence

import numpy as np

from klic.arrays import Floats
from klic.gmm.data import Data
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.ordinal import Cells
from klic.gmm.whitening import spectrum

# With fewer units than this for each degree of freedom, the robust statistic has no power: it
# cannot exceed their number.
_UNITS_PER_DF = 2


class _Widened:
    """The model with a slope for each of q cut-points and P columns. Column 0 is the constant."""

    def __init__(self, data: Data, beta: Floats) -> None:
        q, size, sums = data.family.n_cuts, data.n_columns - data.family.n_cuts + 1, np.zeros(2)
        self.scores, bands = np.empty((q, size, data.n_units)), np.zeros((2 * q - 1, size, size))
        for block in data.blocks:
            cells, x = Cells(data.family, block, beta), block.x[q - 1 :]
            scores, flat = block.weighted(cells.cut_scores), x.reshape(size, -1)
            self.scores[..., block.subjects] = np.einsum("ctn,ktn->ckn", scores, x)
            for band, weight in zip(bands, np.concatenate(cells.cut_information()), strict=True):
                band += (flat * block.weighted(weight).ravel()) @ flat.T
            counts = block.counts
            sums += np.vdot(counts, counts), counts.sum()
        # The information within a cut-point, and between it and the next. Further apart is none.
        self.same, self.next = bands[:q], bands[q:]
        self.dispersion = sums[0] / sums[1]  # what unequal weights multiply the scores' variance by

    def information(self, columns: Sequence[int]) -> Floats:
        """The rows of these columns, as (q, d, q, P)."""
        q, cut = len(self.same), np.arange(len(self.same))
        rows = np.zeros((q, len(columns), q, self.same.shape[1]))
        rows[cut, :, cut] = self.same[:, columns]
        rows[cut[1:], :, cut[:-1]] = rows[cut[:-1], :, cut[1:]] = self.next[:, columns]
        return rows

    def fitted_information(self) -> Floats:
        """That of the model as it was fitted, (K, K)."""
        cuts = _fitted(self.information([0]))[:, 0]
        slopes = (self.same.sum(axis=0) + 2 * self.next.sum(axis=0))[1:, 1:]
        return np.block([[cuts], [cuts[:, len(cuts) :].T, slopes]])


def proportional_tests(
    data: Data, beta: Floats, terms: Sequence[Sequence[int]], by_unit: Callable[[Floats], Floats]
) -> list[ChiSquare]:
    """One test for each term's columns. `by_unit` takes subjects' scores (A, N) to the units'.

    When a level is rare in some group, its scores vary less in the sample than they should, and
    the robust statistic runs high. So it is capped by the statistic for independent rows.
    """
    q, wide = data.family.n_cuts, _Widened(data, beta)
    scores = by_unit(wide.scores.reshape(-1, data.n_units)).reshape(*wide.scores.shape[:2], -1)
    own, inverse = _fitted(scores.transpose(2, 0, 1)).T, np.linalg.inv(wide.fitted_information())
    tests = []
    for term in terms:
        columns, size = [c - q + 1 for c in term], (q - 1) * len(term)
        if _UNITS_PER_DF * size > own.shape[1]:
            tests.append(ChiSquare(np.nan, size))
            continue
        rows = wide.information(columns)[1:]
        cross = _fitted(rows).reshape(size, -1)
        left = scores[1:, columns].reshape(size, -1) - cross @ inverse @ own
        expected = rows[:, :, 1:, columns].reshape(size, size) - cross @ inverse @ cross.T
        total = left.sum(axis=1)
        robust, independent = _test(total, left @ left.T), _test(total, wide.dispersion * expected)
        tests.append(ChiSquare(min(robust.statistic, independent.statistic), robust.df))
    return tests


def _fitted(wide: Floats) -> Floats:
    """From (..., q, P) to the fitted model's (..., K): the constants, and each slope's sum."""
    return np.concatenate([wide[..., 0], wide[..., 1:].sum(axis=-2)], axis=-1)


def _test(total: Floats, covariance: Floats) -> ChiSquare:
    variances, directions, _ = spectrum(covariance)
    return ChiSquare(float((total @ directions) ** 2 @ (1 / variances)), len(variances))
