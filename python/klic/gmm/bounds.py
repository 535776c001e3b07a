"""Proven lower bounds on KLIC for the identity link, at a small fraction of a fit's cost.

KLIC is a maximum over γ, so any γ bounds it. For a fixed γ the scores γ'g_i(β) are linear in β:
once they are tabulated, a candidate's bound takes N·K operations, whatever the number of moments.
"""

from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats
from klic.gmm import batch
from klic.gmm.scope import Scope
from klic.gmm.tilting import log_mean_exp

_MOST_NUMBERS = 2e7


@dataclass(frozen=True)
class Bounds:
    """A pool of P values of γ."""

    scores: Floats  # (P, K + 1, N): γ'g_i(β) = (β, 1) @ scores
    means: Floats  # (P, K + 1): the scores' means
    klic: Floats  # (P,): the bound at the β that each γ came from
    beta: Floats  # (P, K)

    def at(self, beta: Floats) -> Floats:
        """A lower bound on KLIC at each β (B, K), from the γ that promises most."""
        n = self.scores.shape[2]
        extended = np.column_stack([beta, np.ones(len(beta))])
        at_home = np.vecdot(self.beta, self.means[:, :-1]) + self.means[:, -1]
        choice = np.argmax(self.klic - 2 * n * (extended @ self.means.T - at_home), axis=1)
        bound, size = np.empty(len(beta)), max(1, 2**16 // n)
        for p, scores in enumerate(self.scores):
            rows = np.flatnonzero(choice == p)
            for start in range(0, len(rows), size):
                part = rows[start : start + size]
                bound[part] = -2 * n * log_mean_exp(extended[part] @ scores)
        return bound


def make_bounds(scope: Scope, free: Bools) -> Bounds | None:
    """Pool the γ of the models `free` (P, K). None if this kind of bound does not apply."""
    n, n_columns = scope.data.n_subjects, scope.data.n_columns
    free = free[: int(_MOST_NUMBERS / (n * (n_columns + 1)))]
    if not scope.data.family.linear or not len(free):
        return None
    beta, means = batch.linearised(scope, free)
    klic, gamma, _ = batch.tilt_many(scope, beta, means, np.full(len(free), np.inf))
    zero = np.zeros(n_columns)
    scores = np.empty((len(free), n_columns + 1, n))
    scores[:, -1] = scope.moments.scores(zero, gamma)
    for p, direction in enumerate(gamma):
        scores[p, :-1] = scope.moments.score_gradients(zero, direction)
    return Bounds(scores, scores.mean(axis=2), np.minimum(klic, 2 * n * np.log(n)), beta)
