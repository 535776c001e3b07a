"""Fit one model under each working correlation in question, and keep the most precise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from klic.arrays import Bools, Floats
from klic.estimators.correlated.equations import Root, evaluate, independent, iterated
from klic.estimators.correlated.influence import left_out_influence, pieces, plain_influence
from klic.estimators.correlated.instruments import Instruments, make_instruments
from klic.estimators.correlated.structures import STRUCTURES, Working
from klic.gmm.few_units import find_few_units
from klic.gmm.units import covariance
from klic.model.estimator import Estimate
from klic.model.pooled import PooledGlm
from klic.panel.types import Typings, column_pairs

INDEPENDENCE = "independence"
# The level of the test against the plain scores, as of the lean estimator's J test.
_LEVEL = 0.01
# In standard errors. Were a smaller gap all bias, a 95% interval would still cover 92%.
_HARMLESS = 0.5
# A variance below this share of the largest is rounding error.
_NO_VARIANCE = 1e-16


@dataclass(frozen=True)
class Tried:
    alpha: float | Floats
    variance: float  # over independence's: the geometric mean over the coefficients


@dataclass(frozen=True, kw_only=True)
class Choice(Estimate):
    corstr: str
    root: Root
    tried: dict[str, Tried]  # those whose equations have a solution
    at_odds: Bools  # (K,), the coefficients on which the plain scores disagree
    p_value: float  # of that disagreement


def choose_structure(
    pooled: PooledGlm,
    typings: Typings,
    corstrs: Sequence[str],
    solve: Callable[[Instruments, type[Working]], Root | None] = iterated,
) -> Choice | None:
    """None if none of the `corstrs` has a solution."""
    sampling, columns = pooled.sampling, pooled.columns
    pairs = column_pairs(pooled.panel, typings, columns)[columns]
    given = make_instruments(pooled.data, pooled.glm, pairs, sampling.dropout is not None)
    plain = independent(given)
    baseline = left_out_influence(given, plain, sampling)
    variances = np.vecdot(baseline, baseline)
    known = variances > _NO_VARIANCE * variances.max()
    # What rests on one unit has no variance to compare, and a crowd of dummies would decide.
    if len(corstrs) > 1 and (few_units := find_few_units(partial(pieces, plain, sampling))):
        known &= ~few_units.alone(np.eye(len(known)))

    tried: dict[str, Tried] = {}
    best = None
    for corstr in corstrs:
        root = plain if corstr == INDEPENDENCE else solve(given, STRUCTURES[corstr])
        if root is None:
            continue
        influence = baseline if root is plain else left_out_influence(given, root, sampling)
        logs = np.log(np.vecdot(influence, influence) / variances)[known]
        ratio = np.exp(logs.mean()) if known.any() else 1.0
        # Structures that give one fit differ by rounding, and the first is the simpler.
        if all(ratio < other.variance * (1 - 1e-6) for other in tried.values()):
            best = corstr, root, influence
        tried[corstr] = Tried(root.working.alpha if root.working else 0.0, float(ratio))
    if best is None:
        return None

    corstr, root, influence = best
    ours = plain_influence(*root.evaluated, sampling)
    gaps = plain_influence(*evaluate(plain.data, root.beta), sampling) - ours
    p_values = _p_values(gaps)
    matters = abs(plain.beta - root.beta) > _HARMLESS * np.sqrt(np.diag(covariance(influence)))
    at_odds = known & matters & (p_values < _LEVEL)
    return Choice(
        root.beta + pooled.data.shift,
        covariance(influence),
        covariance(ours),
        influence,
        covariance(baseline),
        pieces=partial(pieces, root, sampling),
        corstr=corstr,
        root=root,
        tried=tried,
        at_odds=at_odds,
        p_value=float(p_values.min(initial=1, where=at_odds)),
    )


def _p_values(gaps: Floats) -> Floats:
    """Whether each row of `gaps` (K, U) has mean zero, with Bonferroni's correction.

    Their mean is how far the plain scores would move a coefficient. The variance is uncentred, so
    that a few units cannot reject.
    """
    return 2 * len(gaps) * ndtr(-abs(gaps.sum(axis=1)) / np.linalg.norm(gaps, axis=1))
