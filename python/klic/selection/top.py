"""The exact top K, without fitting the candidates that provably cannot be among them."""

import numpy as np
from tqdm import tqdm

from klic.arrays import Bools, Floats
from klic.gmm import batch
from klic.gmm.bounds import Bounds, make_bounds
from klic.gmm.estimators import Status
from klic.gmm.whitening import full_rank
from klic.selection.scoring import Scorer, Scores

_SLICE = 1024
_LARGEST_ROUND = 2**15
# A bound must clear the cutoff by more than the solvers' error.
_MARGIN = 1e-6
# Below this many candidates, tabulating the bounds costs more than it saves.
_WORTH_BOUNDING = 128


def search_top(scorer: Scorer, members: Bools, top: int, bar: tqdm) -> Scores:
    """The candidates that had to be fitted; the best `top` of all are among them.

    The linearised J only sets the order of work, so that good models come first and the cutoff
    falls early. Skipping rests on proofs: KLIC ≥ 0, `gmm.bounds`, and the tilting's own iterates.
    """
    problem, scope = scorer.problem, scorer.problem.scope
    if scorer.own or len(members) <= top or not full_rank(scope.jacobian.T @ scope.jacobian):
        return scorer.score(members, bar)
    penalty = scorer.penalties.of(scorer.criterion, *problem.sizes(members), scope.rank)
    queue = np.argsort(linearised_j(scorer, members) + penalty, kind="stable")
    bounds = _bounds(scorer) if len(members) > _WORTH_BOUNDING else None

    fitted: list[Scores] = []
    best, size = np.full(top, np.inf), max(top, 16)
    while len(queue):
        rows, queue = queue[:size], queue[size:]
        size = min(8 * size, _LARGEST_ROUND)
        cutoff = best[-1] - penalty[rows] + _MARGIN * (1 + abs(best[-1]))
        hopeful = cutoff >= 0
        if bounds is not None and np.isfinite(best[-1]):
            bound = _lower_bounds(scorer, bounds, members[rows[hopeful]])
            hopeful[hopeful] = ~(bound > cutoff[hopeful])
        bar.update(int((~hopeful).sum()))
        scores = scorer.score(members[rows[hopeful]], bar, cutoff[hopeful])
        fitted.append(scores.take(scores.status != Status.SKIPPED))
        best = np.sort(np.concatenate([best, scorer.values(fitted[-1])]))[:top]
    return Scores.join(fitted)


def linearised_j(scorer: Scorer, members: Bools) -> Floats:
    """Each candidate's J, with the moments linearised at the pilot."""
    scope = scorer.problem.scope
    j_stat = np.empty(len(members))
    for start in range(0, len(members), _SLICE):
        part = slice(start, start + _SLICE)
        means = batch.linearised(scope, scorer.problem.columns(members[part]))[1]
        j_stat[part] = scope.data.n_subjects * np.vecdot(means, means)
    return j_stat


def _bounds(scorer: Scorer) -> Bounds | None:
    """Pool the full model's γ with that of each model that lacks one term."""
    if not scorer.batched:
        return None
    n_terms = len(scorer.problem.panel.terms)
    members = np.vstack([np.ones(n_terms, dtype=bool), ~np.eye(n_terms, dtype=bool)])
    return make_bounds(scorer.problem.scope, scorer.problem.columns(members))


def _lower_bounds(scorer: Scorer, bounds: Bounds, members: Bools) -> Floats:
    bound = np.empty(len(members))
    for start in range(0, len(members), _SLICE):
        part = slice(start, start + _SLICE)
        beta = batch.linearised(scorer.problem.scope, scorer.problem.columns(members[part]))[0]
        bound[part] = bounds.at(beta)
    return bound
