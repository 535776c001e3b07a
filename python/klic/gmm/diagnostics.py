"""Tests of blocks and pairs of moments, and each subject's influence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from klic.arrays import Bools, Floats
from klic.errors import FitError
from klic.gmm import batch
from klic.gmm.objectives import minimize_quadratic
from klic.gmm.scope import Scope
from klic.gmm.whitening import spectrum


@dataclass(frozen=True)
class ChiSquare:
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        """NaN when there is nothing to test."""
        return float(chdtrc(self.df, max(self.statistic, 0))) if self.df > 0 else np.nan

    def __sub__(self, other: "ChiSquare") -> "ChiSquare":
        return ChiSquare(max(self.statistic - other.statistic, 0.0), self.df - other.df)


def fit_scope(scope: Scope) -> tuple[Floats, ChiSquare]:
    """The full model's two-step estimate and its J test."""
    everything = np.ones(scope.data.n_columns, dtype=bool)
    try:
        if scope.data.family.linear:
            (beta,), (mean,) = batch.linearised(scope, everything[None])
            value, converged = scope.data.n_subjects * float(mean @ mean), True
        else:
            beta, value, converged = minimize_quadratic(
                scope.moments, scope.whitener, scope.pilot, everything
            )
    except np.linalg.LinAlgError:
        converged = False
    if not converged or scope.rank < len(everything):
        raise FitError(
            "The full model could not be estimated on its moments. Use fewer terms, or merge rare "
            "factor levels."
        )
    return beta, ChiSquare(value, scope.rank - len(everything))


def block_tests(scope: Scope, beta: Floats, blocks: list[Bools]) -> list[ChiSquare]:
    """For each block of moments (m,), the fall in J when it is left out, linearised at `beta`."""
    mean, jacobian = scope.moments.mean(beta), scope.moments.jacobian(beta)

    def j_test(kept: Bools) -> ChiSquare:
        if not kept.any():
            return ChiSquare(0.0, 0)
        values, vectors, _ = spectrum(scope.outer[np.ix_(kept, kept)])
        whitener = (vectors / np.sqrt(values)).T
        g, d = whitener @ mean[kept], whitener @ jacobian[kept]
        step, _, identified, _ = np.linalg.lstsq(d, g, rcond=1e-9)
        left = g - d @ step
        return ChiSquare(scope.data.n_subjects * float(left @ left), len(values) - int(identified))

    full = j_test(np.ones(len(mean), dtype=bool))
    return [full - j_test(~block) for block in blocks]


def pair_statistics(d: Floats, e: Floats, seen: Bools) -> Floats:
    """z (T, T) for instrument d_s against residual e_t, after Lalonde, Wilson & Yin (2014).

    All inputs are (T, N). z = √N corr(d_s, e_t) / √mean(d_s² e_t²), with d and e standardised in
    each wave, over the subjects seen in both. It is NaN where there is nothing to test.
    """

    def standardise(values: Floats) -> Floats:
        size = seen.sum(axis=1, keepdims=True)
        centred = (values - values.sum(axis=1, keepdims=True) / size) * seen
        return centred / np.sqrt((centred**2).sum(axis=1, keepdims=True) / size)

    d, e = standardise(d * seen), standardise(e * seen)
    return (d @ e.T) / np.sqrt(d**2 @ (e**2).T)


def leverage(scope: Scope) -> Floats:
    """g_i'W g_i / N at the pilot (N,). Near 1, a subject alone sets a direction of W."""
    whitened = (scope.whitener.T @ g for g in scope.moments.values(scope.pilot))
    return np.concatenate([np.einsum("mn,mn->n", g, g) for g in whitened]) / scope.data.n_subjects
