"""The model that each criterion would choose."""

from dataclasses import replace

from klic.arrays import Bools
from klic.model.criteria import CRITERIA
from klic.selection import extent
from klic.selection.extent import list_candidates
from klic.selection.request import Request
from klic.selection.run import Outcome
from klic.selection.scoring import Scores
from klic.selection.top import search_listed
from klic.selection.tree import Tree

# Among more candidates than a table holds, near ties can take minutes to settle.
_MOST_STEPS = 5000


def winners(outcome: Outcome, asked: Request) -> dict[str, Bools]:
    """A search that left candidates out was steered by its own criterion, and vouches for no other.

    But programs read the others' winners from a default search. An exact one goes on to find them,
    and any other gives the best that it fitted.
    """
    scorer, ranking, record = outcome.scorer, outcome.ranking, outcome.record
    by_default = (asked.criterion, ranking.criterion) == ("auto", "ebic")
    whole, scores = record.passed is None, ranking.scores
    others: tuple[str, ...] = CRITERIA if by_default or (ranking.complete and whole) else ()
    if by_default and whole and ranking.gap == 0 and not ranking.complete:
        few = record.space.size <= extent.MAX_TABLE
        others = CRITERIA if few else ("lp", "bic")
        scores = Scores.join([scores, _search_for(outcome, dict.fromkeys(others, 1), few)])
    found = {ranking.criterion: ranking.scores.members[0]}
    found |= {name: scores.members[scorer.order(scores, name)[0]] for name in others}
    return found if ranking.overruled is None else found | {"lp": ranking.overruled}


def _search_for(outcome: Outcome, goals: dict[str, int], few: bool) -> Scores:
    scorer, record = outcome.scorer, outcome.record
    what = scorer.problem.panel, scorer.problem.options, record.space
    members = list_candidates(*what, replace(record.request, top=1), scorer.runner.n_jobs)
    with scorer.runner.bar(None, "steps") as bar:
        if members is not None:
            return search_listed(scorer, members, goals, bar)
        limit = extent.step_limit(*what, 1) if few else _MOST_STEPS
        tree = Tree(scorer, record.space, limit, bar)
        tree.search(goals)
        return tree.scores
