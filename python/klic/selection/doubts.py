"""Reasons to doubt a result, worded as warnings."""

from collections.abc import Mapping

import numpy as np

from klic.arrays import Floats
from klic.errors import count, listing
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.estimators import Status, responsiveness
from klic.panel.types import INTERCEPT
from klic.selection.candidates import Space
from klic.selection.problem import Problem
from klic.selection.scoring import Scorer, Scores
from klic.selection.search import Ranking
from klic.selection.solution import Solution
from klic.selection.typetests import ALPHA, Fault, Suggestion, find_fault

# The evidence for a term that no reasonable penalty should overrule.
_DECISIVE = 1e-3
_SHRUNK = 0.1
# The leverage at which a subject all but sets a direction of W.
ALONE = 0.95


def about_moments(problem: Problem) -> list[str]:
    scope, panel = problem.scope, problem.panel
    doubts = list(panel.provenance.warnings)
    if scope.thin.any():
        thin = [name for name, is_thin in zip(panel.names, scope.thin, strict=True) if is_thin]
        doubts.append(
            f"Too few subjects inform the moments of {listing(thin)}, so standard errors and tests "
            "are unreliable. Merge rare levels, or drop the term."
        )
    if scope.rank > panel.n_subjects / 3:
        fewer = "`collapse=True` and a small `max_lag`"
        if scope.plan.collapse:
            fewer = "fewer terms or waves" if scope.plan.max_lag == 0 else "a smaller `max_lag`"
        doubts.append(
            f"There are {scope.rank} moments for {panel.n_subjects:,} subjects. Beyond one for "
            f"every three, KLIC runs high and standard errors are unreliable. Use {fewer}."
        )
    return doubts


def about_estimate(solution: Solution) -> list[str]:
    scope, doubts = solution.scope, []
    if np.isinf(solution.klic):
        doubts.append(
            f"KLIC is infinite: no weighting of the {scope.data.n_subjects:,} subjects satisfies "
            f"all {scope.rank} moments. Use `collapse=True`, a smaller `max_lag` or safer `types`."
        )
    if alone := int((solution.leverage[0] > ALONE).sum()):
        doubts.append(
            f"Some moments rest on one subject each ({count(alone, 'subject')}, first in "
            "`influence`), so estimates and tests are unreliable. Correct a gross error, drop a "
            "wave or level that few subjects have, or use `collapse=True`."
        )
    if scope.data.moving and responsiveness(scope, solution.free, solution.beta) < _SHRUNK:
        doubts.append(
            "The derivative instruments have nearly vanished at this estimate, which makes J "
            'small whatever the fit. Do not rely on it: use `instruments="covariate"`, or '
            '`estimator="cue"`.'
        )
    return doubts


def about_rejection(problem: Problem, beta: Floats, test: ChiSquare, stake: str) -> list[str]:
    """`beta` and `test` are the full model's; `stake` says what rests on its moments."""
    if not test.p_value < ALPHA:
        return []
    return [
        f"The J test rejects the full model's moments (J = {test.statistic:.1f} on {test.df} df, "
        f"{p_text(test.p_value)}), so {stake} on a doubtful base. "
        + _advice(problem, find_fault(problem, beta))
    ]


def about_search(scorer: Scorer, space: Space, ranking: Ranking) -> list[str]:
    doubts = []
    if unsolved := int((ranking.scores.status == Status.NO_CONVERGENCE).sum()):
        doubts.append(
            f"{count(unsolved, 'candidate')} did not converge and could not be ranked; see the "
            "table's status column."
        )
    if scorer.own and len(np.unique(ranking.scores.members, axis=0)) > 1:
        doubts.append(
            'With `moments="own"` a model that leaves out a covariate also loses the moments that '
            'would show it missing, so small models win. Use `moments="shared"` to compare '
            "covariates."
        )
    if not scorer.own and scorer.criterion in ("lp", "mppp"):
        doubts += _overruled(scorer, space, ranking)
    return doubts


def about_untested(suggestions: Mapping[str, Suggestion]) -> list[str]:
    untested = [name for name, s in suggestions.items() if any(t.df < 1 for t in s.tests.values())]
    if not untested:
        return []
    return [
        f"A block of {listing(untested)} adds no moments, so it was neither tested nor admitted. "
        "That happens when there is room for no lags, or when a covariate rises equally for "
        "everyone, as age does. Declare its type in `types`."
    ]


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _advice(problem: Problem, fault: Fault | None) -> str:
    mean_model = "a term may be missing, or an effect may change over the waves."
    if fault is None:
        return f"No one block stands out: {mean_model}"
    blame = (
        f"Most at fault is the {fault.block} block of {fault.variable!r} "
        f"({fault.test.statistic:.1f} on {fault.test.df} df): "
    )
    if fault.variable == INTERCEPT:
        return blame + "the mean moves between waves, so add terms for the waves."
    if fault.block == "s = t" or problem.panel.kinds[fault.variable] != "time-varying":
        return blame + mean_model
    return blame + "give it a type without that block, or check it with `klic_types`."


def _overruled(scorer: Scorer, space: Space, ranking: Ranking) -> list[str]:
    """Warn if a model that extends the winner fits decisively better and wins under BIC."""
    problem, scores = scorer.problem, ranking.scores
    winner = scores.members[0]
    if not ranking.complete:
        near = space.listed if space.listed is not None else space.neighbours(winner, True, False)
        scores = Scores.join([scores.take(slice(1)), scorer.score(near)])
    nested = scores.take(scores.members[:, winner].all(axis=1) & (scores.status == Status.OK))
    k, values = problem.sizes(nested.members)[0], scorer.values(nested)
    best = int(np.argmin(scorer.values(nested, "bic")))
    gain = ChiSquare(nested.klic[0] - nested.klic[best], int(k[best] - k[0]))
    if not gain.p_value < _DECISIVE or values[best] < values[0]:
        return []
    added = [problem.panel.terms[i].label for i in np.flatnonzero(nested.members[best] & ~winner)]
    automatic = f'`c_{scorer.criterion}="auto"`'
    return [
        f"The penalty, not the data, left out {listing(added)}: KLIC would fall by "
        f"{gain.statistic:.1f} on {gain.df} df ({p_text(gain.p_value)}), but "
        f"{scorer.criterion.upper()} charges {values[best] - values[0] + gain.statistic:.1f}. The "
        f'default constants suit 3 to 5 waves and few terms. Use `criterion="bic"` or {automatic}.'
    ]
