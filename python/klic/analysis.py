"""From a Panel to a result: the steps that Python and R share."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from klic.arrays import Floats
from klic.diagnosis import find_types
from klic.errors import FitError, emit
from klic.estimators import choose
from klic.gmm.diagnostics import ChiSquare, fit_scope
from klic.model.criteria import Penalties
from klic.model.estimator import Problem
from klic.model.options import Options
from klic.model.solution import solve
from klic.model.typetests import resolve
from klic.panel.panel import Panel
from klic.panel.types import Typing
from klic.parallel import Runner, numerics
from klic.results.fit import Fit
from klic.results.make_fit import make_fit
from klic.results.make_selection import make_selection
from klic.results.selection import Selection
from klic.selection.calibration import make_penalties
from klic.selection.candidates import Space
from klic.selection.record import Record
from klic.selection.scoring import Scorer
from klic.selection.search import Request, list_candidates, rank_candidates
from klic.selection.warnings import about_search

__all__ = ["find_types", "fit", "select"]

if TYPE_CHECKING:
    from klic.formulas.encoding import Encoder


@numerics()
def fit(
    panel: Panel, typings: dict[str, Typing], options: Options, encoder: "Encoder | None"
) -> Fit:
    problem, estimator = _problem(panel, typings, options), choose(options)
    solution = solve(problem, np.ones(len(panel.terms), dtype=bool))
    test = ChiSquare(solution.j_stat, problem.scope.rank - len(panel.names))
    warnings = panel.provenance.warnings + estimator.doubt_moments(
        problem, (solution.beta, test), "the estimates rest"
    )
    warnings += estimator.doubt_solution(problem, solution)
    penalties = Penalties(panel.n_units, panel.n_rows)
    return make_fit(problem, solution, penalties, encoder, emit(warnings), selected=False)


@numerics()
def select(
    panel: Panel,
    typings: dict[str, Typing],
    options: Options,
    encoder: "Encoder | None",
    space: Space,
    request: Request,
    runner: Runner,
) -> Selection:
    estimator = choose(options)
    request = request.settled(estimator)
    members = list_candidates(panel, options, space, request, runner.n_jobs)
    problem = estimator.for_search(_problem(panel, typings, options))
    penalties = make_penalties(problem, request.c_mppp, request.c_lp)
    plan = problem.scope.plan
    record = Record(panel, options, dict(problem.typings), plan, space, request, penalties)
    scorer = record.scorer(problem, runner)
    ranking = rank_candidates(scorer, space, members, request)
    scorer = replace(scorer, criterion=ranking.criterion)

    try:
        full = _test_scope(scorer)
    except FitError:
        full = None
    warnings = panel.provenance.warnings + estimator.doubt_moments(
        problem, full, "the ranking rests"
    )
    warnings += about_search(scorer, space, ranking, request)
    # Alone and in a batch the last digits can differ; the winner reports the table's.
    solution = solve(problem, ranking.scores.members[0], scorer.own, scorer.estimates)
    solution = replace(solution, klic=float(ranking.scores.klic[0]))
    warnings += estimator.doubt_solution(problem, solution)
    best = make_fit(problem, solution, penalties, encoder, emit(warnings), selected=True)
    return make_selection(record, scorer, ranking, best, full and full[1])


def _test_scope(scorer: Scorer) -> tuple[Floats, ChiSquare]:
    scope = scorer.problem.scope
    full = scorer.estimates.get(np.ones(scope.data.n_columns, dtype=bool).tobytes())
    if full is None or not scorer.batched:
        return fit_scope(scope)
    mean = scope.moments.mean(full.beta[0]) @ scope.whitener
    j_stat = scope.data.n_subjects * float(mean @ mean)
    return full.beta[0], ChiSquare(j_stat, scope.rank - scope.data.n_columns)


def _problem(panel: Panel, typings: dict[str, Typing], options: Options) -> Problem:
    estimator = choose(options)
    pooled = estimator.pool(panel)
    return estimator.problem(pooled, resolve(estimator, pooled, typings))
