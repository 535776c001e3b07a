"""Reasons to doubt a fit, worded as warnings."""

from collections.abc import Mapping

import numpy as np

from klic.arrays import Floats
from klic.errors import count, listing
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.estimators import responsiveness
from klic.model.problem import Problem
from klic.model.solution import Solution
from klic.model.typetests import ALPHA, Fault, Suggestion, find_fault
from klic.panel.types import INTERCEPT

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
