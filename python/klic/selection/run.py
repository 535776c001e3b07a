"""From all the terms on offer to a ranking: the screen if there is one, and then the search."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools
from klic.errors import DataError, LimitError
from klic.estimators import choose
from klic.limits import MAX_COLUMNS
from klic.model.options import Options
from klic.model.typetests import resolve
from klic.panel.panel import check_estimable
from klic.panel.types import declare
from klic.parallel import Runner
from klic.selection.calibration import make_penalties
from klic.selection.candidates import OfferedTerms
from klic.selection.extent import list_candidates
from klic.selection.record import SearchRecord
from klic.selection.request import Request
from klic.selection.scoring import Scorer
from klic.selection.screen import Screen
from klic.selection.search import Ranking, rank_candidates
from klic.wording import setting

# How often the screen may look again, from a new winner.
_LOOKS = 5
_MOST_LISTED = 2**8


@dataclass(frozen=True)
class Outcome:
    record: SearchRecord
    scorer: Scorer
    ranking: Ranking
    offer: OfferedTerms
    screen: Screen | None = None

    @property
    def winner(self) -> Bools:
        """Among all the terms on offer."""
        return self.record.widened(self.ranking.scores.members[:1])[0]


def run(offer: OfferedTerms, options: Options, request: Request, runner: Runner) -> Outcome:
    """`request` is settled."""
    if request.search != "screen":
        n_columns, most = len(offer.panel.names), min(MAX_COLUMNS, offer.panel.n_rows - 1)
        if n_columns > most:
            raise (LimitError if n_columns > MAX_COLUMNS else DataError)(
                f"Too {'many columns' if n_columns > MAX_COLUMNS else 'few rows'}: the formula has "
                f"{n_columns:,} columns, and without a screen the limit here is {most}.",
                f"Use {setting(search='screen')}, or fewer terms.",
            )
        return _search(offer, np.ones_like(offer.kept), options, request, runner)
    screen = Screen(offer, choose(options), request.criterion)
    passed = screen.passed()
    for _ in range(_LOOKS):
        outcome = _search(offer, passed, options, request, runner)
        if ((wider := screen.again(outcome.winner, passed)) == passed).all():
            break
        passed = wider
    return outcome if outcome.record.passed is None else replace(outcome, screen=screen)


def _search(
    offer: OfferedTerms, passed: Bools, options: Options, request: Request, runner: Runner
) -> Outcome:
    estimator, whole = choose(options), bool(passed.all())
    panel = offer.panel if whole else offer.panel.only(passed)
    estimator.check_panel(panel)
    check_estimable(panel, options.family_name)
    space, typings = offer.space(panel, passed), declare(panel, offer.types, offer.typed)
    method = request
    if request.search == "screen" and space.size > _MOST_LISTED:
        # A branch and bound can take minutes, and after a screen no answer is exact anyway.
        unlimited = space.max_terms == passed.sum()
        method = replace(request, search="backward" if unlimited else "stepwise")
    members = list_candidates(panel, options, space, method, runner.n_jobs)
    pooled = estimator.pool(panel)
    problem = estimator.for_search(estimator.problem(pooled, resolve(estimator, pooled, typings)))
    penalties = make_penalties(problem, request.c_mppp, request.c_lp, offer)
    screened = (None, None) if whole else (offer, passed)
    typings, plan = dict(problem.typings), problem.scope.plan
    record = SearchRecord(panel, options, typings, plan, space, request, penalties, *screened)
    scorer = record.scorer(problem, runner)
    ranking = rank_candidates(scorer, space, members, method)
    return Outcome(record, replace(scorer, criterion=ranking.criterion), ranking, offer)
