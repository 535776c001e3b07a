"""One candidate solved in full: its KLIC, its estimate and its J statistic."""

from collections.abc import Mapping

from klic.arrays import Bools
from klic.gmm.fitting import Estimates, Status, estimate, whitener_at
from klic.gmm.objectives import j_value
from klic.model.estimator import Problem, Scored, Solution


def score(problem: Problem, model: Bools, known: Mapping[bytes, Estimates] | None = None) -> Scored:
    """`known` holds estimates that a search has already made, by their columns."""
    scope, estimator = problem.scope, problem.estimator
    free = columns = problem.columns(model[None])[0]
    if problem.own_scope:
        scope, free = problem.own_scope(columns), columns[columns]
    found = (known or {}).get(free.tobytes()) or estimate(scope, free[None], estimator.scored_by)
    beta, gamma, klic = found.beta[0], found.gamma[0], float(found.klic[0])
    return Scored(model, columns, scope, free, beta, gamma, klic, Status(found.status[0]))


def solve(
    problem: Problem, model: Bools, known: Mapping[bytes, Estimates] | None = None
) -> Solution:
    scored, estimator, j_stat = score(problem, model, known), problem.estimator, 0.0
    found, scope = estimator.estimate(problem, model, scored), scored.scope
    if scope.rank > scored.free.sum():
        whitener, _ = whitener_at(scope, estimator.scored_by, scored.beta, scored.gamma)
        j_stat = j_value(scope.moments, whitener, scored.beta)
    return Solution(**vars(scored), j_stat=j_stat, estimate=found)
