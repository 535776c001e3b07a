"""One candidate solved in full: its KLIC, its estimate and its J statistic."""

from collections.abc import Mapping

import numpy as np

from klic.arrays import Bools
from klic.gmm.fitting import Estimates, Status, estimate, whitener_at
from klic.model.estimator import Problem, Scored, Solution


def score(
    problem: Problem,
    model: Bools,
    own: bool = False,
    known: Mapping[bytes, Estimates] | None = None,
) -> Scored:
    """`known` holds estimates that a search has already made, by their columns."""
    scope, estimator = problem.scope, problem.estimator
    free = columns = problem.columns(model[None])[0]
    if own:
        scope, free = estimator.own_scope(problem, columns), columns[columns]
    found = (known or {}).get(free.tobytes()) or estimate(scope, free[None], estimator.scored_by)
    beta, gamma, klic = found.beta[0], found.gamma[0], float(found.klic[0])
    return Scored(model, columns, scope, free, beta, gamma, klic, Status(found.status[0]))


def solve(
    problem: Problem,
    model: Bools,
    own: bool = False,
    known: Mapping[bytes, Estimates] | None = None,
) -> Solution:
    scored, estimator, j_stat = score(problem, model, own, known), problem.estimator, 0.0
    found, scope = estimator.estimate(problem, model, scored), scored.scope
    if scope.rank > scored.free.sum():
        whitener, _ = whitener_at(scope, estimator.scored_by, scored.beta, scored.gamma)
        j_stat = scope.data.n_units * float(
            np.sum((scope.moments.mean(scored.beta) @ whitener) ** 2)
        )
    fields = {name: getattr(scored, name) for name in Scored.__dataclass_fields__}
    return Solution(**fields, j_stat=j_stat, estimate=found)
