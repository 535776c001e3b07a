"""From a Panel to a result: the steps that Python and R share."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from klic.arrays import Floats
from klic.errors import ArgumentError, FitError, KlicError, check_level, emit
from klic.estimators.lean import warnings as lean_doubts
from klic.estimators.waves import warnings as doubts
from klic.estimators.waves.remedies import use_lean
from klic.gmm.batch import linearised
from klic.gmm.diagnostics import ChiSquare, fit_scope
from klic.gmm.fitting import Status, estimate
from klic.model.criteria import Penalties
from klic.model.options import Options
from klic.model.problem import SCORES_ALONE, Problem, pool
from klic.model.solution import Solution, solve
from klic.model.typetests import pair_tests, resolve, suggest_types
from klic.panel.panel import Panel
from klic.panel.types import Typing
from klic.parallel import Runner, numerics
from klic.results.fit import Fit
from klic.results.make_fit import make_fit
from klic.results.make_selection import make_selection
from klic.results.selection import Selection
from klic.results.types import TypeTests, make_type_tests
from klic.selection.calibration import make_penalties
from klic.selection.candidates import Space
from klic.selection.record import Record
from klic.selection.scoring import Scorer
from klic.selection.search import Request, list_candidates, rank_candidates
from klic.selection.warnings import about_search

if TYPE_CHECKING:
    from klic.formulas.encoding import Encoder


@numerics()
def fit(
    panel: Panel, typings: dict[str, Typing], options: Options, encoder: "Encoder | None"
) -> Fit:
    problem = _problem(panel, typings, options)
    solution = solve(problem, np.ones(len(panel.terms), dtype=bool))
    test = ChiSquare(solution.inference.j_stat, problem.scope.rank - len(panel.names))
    warnings = _about_scope(problem, (solution.beta, test), "the estimates rest")
    warnings += _about_solution(problem, solution)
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
    request = request.settled(options)
    members = list_candidates(panel, options, space, request, runner.n_jobs)
    problem = _searchable(_problem(panel, typings, options))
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
    warnings = _about_scope(problem, full, "the ranking rests")
    warnings += about_search(scorer, space, ranking, request)
    # Alone and in a batch the last digits can differ; the winner reports the table's.
    solution = solve(problem, ranking.scores.members[0], scorer.own, scorer.estimates)
    solution = replace(solution, klic=float(ranking.scores.klic[0]))
    warnings += _about_solution(problem, solution)
    best = make_fit(problem, solution, penalties, encoder, emit(warnings), selected=True)
    return make_selection(record, scorer, ranking, best, full and full[1])


@numerics()
def find_types(
    panel: Panel, typings: dict[str, Typing], options: Options, alpha: float
) -> TypeTests:
    """`typings` are the defaults, in which every time-varying covariate is Type III.

    Where the panel cannot support wave-by-wave moments, the lean ones are tested.
    """
    alpha = check_level("alpha", alpha)
    varying = [name for name, kind in panel.kinds.items() if kind == "time-varying"]
    if not varying:
        raise ArgumentError(
            "Every covariate in the formula is time-invariant or depends on the wave alone, so all "
            "are Type I and there is nothing to test. Add a time-varying covariate."
        )
    pooled, test, warnings = pool(panel, options), None, list(panel.provenance.warnings)
    try:
        suggestions = suggest_types(pooled, varying, alpha)
    except KlicError as error:
        if options.lean:
            raise
        if options.moved:
            cause = str(error).partition(" Use ")[0]
            raise type(error)(f"{cause} Leave out `{'` and `'.join(options.moved)}`.") from None
        return find_types(panel, typings, replace(options, estimator="lean"), alpha)
    if not options.lean:
        base = pooled.problem(typings)
        beta, test = fit_scope(base.scope)
        warnings += doubts.about_moments(base, advise=False)
        warnings += doubts.about_rejection(base, beta, test, "the type tests rest")
    warnings += doubts.about_untested(suggestions)
    pairs = {name: pair_tests(pooled, name, alpha) for name in varying}
    return make_type_tests(pooled, suggestions, pairs, test, alpha, emit(warnings))


def _about_scope(problem: Problem, full: tuple[Floats, ChiSquare] | None, stake: str) -> list[str]:
    """`full` is the full model's estimate with its J test, if there is one."""
    warnings = list(problem.panel.provenance.warnings)
    if problem.options.lean:
        return warnings + lean_doubts.about_types(problem, full and full[1])
    warnings += doubts.about_moments(problem)
    if full is None:
        return [*warnings, "The full model could not be estimated, so its moments were not tested."]
    return warnings + doubts.about_rejection(problem, *full, stake)


def _about_solution(problem: Problem, solution: Solution) -> list[str]:
    if solution.lean is None:
        return doubts.about_estimate(problem, solution)
    names = [problem.panel.names[c] for c in np.flatnonzero(solution.columns)]
    return lean_doubts.about_sample(problem, names, solution.lean)


def _searchable(problem: Problem) -> Problem:
    """If the extra moments reject even the full model, rank on the scores, which it must meet."""
    scope, everything = problem.scope, np.ones((1, len(problem.panel.names)), dtype=bool)
    if not problem.options.lean or scope.rank == everything.size:
        return problem
    # J / N, which is far from small when KLIC is infinite.
    if np.sum(linearised(scope, everything)[1] ** 2) < 0.05:
        return problem
    if estimate(scope, everything, "twostep").status[0] == Status.OK:
        return problem
    return problem.pooled.problem(problem.typings, SCORES_ALONE)


def _test_scope(scorer: Scorer) -> tuple[Floats, ChiSquare]:
    scope = scorer.problem.scope
    full = scorer.estimates.get(np.ones(scope.data.n_columns, dtype=bool).tobytes())
    if full is None or not scorer.batched:
        return fit_scope(scope)
    mean = scope.moments.mean(full.beta[0]) @ scope.whitener
    j_stat = scope.data.n_subjects * float(mean @ mean)
    return full.beta[0], ChiSquare(j_stat, scope.rank - scope.data.n_columns)


def _problem(panel: Panel, typings: dict[str, Typing], options: Options) -> Problem:
    pooled = pool(panel, options)
    try:
        typings = resolve(pooled, typings)
    except FitError as error:
        raise FitError(f"{str(error).partition(' Use ')[0]} Use {use_lean(options)}.") from None
    return pooled.problem(typings)
