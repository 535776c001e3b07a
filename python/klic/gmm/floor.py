"""A floor under the KLIC of every model within a set of columns: its minimum over their β.

With u for γ in whitened coordinates, KLIC(β) is the maximum over u of
F(β, u) = −2N ln mean exp(−u'L'g_i(β) / √N). The maximum of F − λu'u is no larger, so its minimum
over β is a floor too. Unlike KLIC it is finite where the data reject a model outright, and as the
ridge λ grows it tends to the convex J / λ. A set that lacks a strong term therefore gets a large λ,
and any other a λ too small to matter.

The one assumption is that the minimum found from the two-step estimate is the lowest. A fit that
did not converge gives no floor.
"""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Floats
from klic.gmm import batch
from klic.gmm.estimators import identified
from klic.gmm.layout import RowSums
from klic.gmm.links import Inverse
from klic.gmm.saddle import Saddles, find_saddles
from klic.gmm.scope import Scope
from klic.gmm.tilting import tilting_weights
from klic.gmm.whitening import spectrum

_ATTEMPTS = 4
# What the smallest ridge takes off a floor.
_LOSS = 0.01
# The pilot's share in the anchor's W and Jacobian, which keeps them of full rank.
_PILOT = 0.1


@dataclass(frozen=True)
class Anchor:
    """The full set's floor, and the moments linearised there. It guides, and proves nothing."""

    scope: Scope
    floor: float
    shift: float  # what turns the linearised J into a guess at KLIC

    def guess(self, free: Bools) -> Floats:
        """About what the floor of each set of columns (B, K) will be."""
        means = batch.linearised(self.scope, free)[1]
        return self.shift + self.scope.data.n_subjects * np.vecdot(means, means)


def make_anchor(scope: Scope) -> Anchor:
    """The sets that matter are tilted much as the full one is, so their fits start from it."""
    n, everything = scope.data.n_subjects, np.ones((1, scope.data.n_columns), dtype=bool)
    plain = Anchor(scope, 0.0, 0.0)
    if scope.rank <= everything.size or not identified(scope, everything)[0]:
        return plain
    found = _fit(scope, everything, _least_ridge(plain.guess(everything)))
    if np.isnan(found.value[0]):
        return plain
    beta, gamma, moments = found.beta[0], found.gamma[0], scope.moments
    weights = (1 - _PILOT) * tilting_weights(moments, beta, gamma) + _PILOT / n
    values, vectors = np.linalg.eigh(moments.outer(beta, scope.whitener, weights))
    roots = np.sqrt(np.maximum(values, _PILOT))
    whitener = scope.whitener @ (vectors / roots)
    jacobian = whitener.T @ moments.jacobian(beta, weights)
    mean = roots * (found.u[0] @ vectors) / np.sqrt(n)
    tilted = replace(scope, whitener=whitener, jacobian=jacobian, at_zero=mean - jacobian @ beta)
    floor = float(found.value[0])
    return Anchor(tilted, floor, floor - float(Anchor(tilted, 0, 0).guess(everything)[0]))


def floors(anchor: Anchor, task: tuple[Bools, Floats]) -> Floats:
    """A floor (B,) for each set of columns (B, K), or NaN. None need be above its `enough` (B,)."""
    free, enough = task
    if not (known := identified(anchor.scope, free)).all():
        floor = np.full(len(free), np.nan)
        floor[known] = floors(anchor, (free[known], enough[known])) if known.any() else []
        return floor
    guess, floor = np.maximum(anchor.guess(free), 0), np.full(len(free), np.nan)
    least, spare = _least_ridge(guess), guess / (2 * enough + 10) - 1
    ridge = np.where(spare > 0.5, spare, least)
    scope, rows = anchor.scope, np.arange(len(free))
    has_extras = isinstance(scope.moments.layout, RowSums) and scope.rank > free.shape[1]
    for _ in range(_ATTEMPTS):
        if not len(rows):
            break
        value = _fit(scope, free[rows], ridge[rows]).value
        floor[rows] = np.fmax(floor[rows], value)
        weak = (value <= enough[rows]) & (ridge[rows] > least[rows])
        unsolved = np.isnan(floor[rows])
        lower = np.where(ridge[rows] > 0.1, ridge[rows] / 8, least[rows])
        ridge[rows] = np.where(unsolved, np.maximum(8 * ridge[rows], 0.05), lower)
        if has_extras and len(hard := rows[unsolved]):
            floor[hard], unsolved[:] = floors(_on_scores(scope), (free[hard], enough[hard])), False
        rows = rows[weak | unsolved]
    return floor


def _on_scores(scope: Scope) -> Anchor:
    """Fewer moments never raise KLIC. Lean ones are tamer without those across waves."""
    size = scope.data.n_columns
    values, vectors, _ = spectrum(scope.outer[:size, :size])
    whitener = np.zeros((len(scope.outer), len(values)))
    whitener[:size] = vectors / np.sqrt(values)
    jacobian = whitener.T @ scope.moments.jacobian(scope.pilot)
    scores = replace(scope, whitener=whitener, jacobian=jacobian, at_zero=-jacobian @ scope.pilot)
    return Anchor(scores, 0.0, 0.0)


def _least_ridge(guess: Floats) -> Floats:
    return _LOSS / (1 + guess)


def _fit(scope: Scope, free: Bools, ridge: Floats) -> Saddles:
    found = find_saddles(scope, free, ridge)
    if isinstance(scope.data.family.link, Inverse):
        # A minimum beyond the link's pole says nothing of the models on this side.
        found.value[~scope.data.in_range(found.beta)] = np.nan
    return found
