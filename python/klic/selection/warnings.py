"""Reasons to doubt a ranking, worded as warnings."""

from dataclasses import replace

import numpy as np

from klic.arrays import Bools
from klic.errors import count, listing, p_text
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.fitting import Status
from klic.selection.candidates import ModelSpace
from klic.selection.request import Request
from klic.selection.scoring import Scorer, Scores
from klic.selection.search import Ranking
from klic.wording import setting

# The evidence for a term that no reasonable penalty should overrule.
_DECISIVE = 1e-3


def about_search(
    scorer: Scorer, space: ModelSpace, ranking: Ranking, request: Request
) -> list[str]:
    doubts, scores = _unfinished(ranking), ranking.scores
    unsolved = scores.members[scores.status == Status.NO_CONVERGENCE]
    # On moments that a batch can take, it is mostly hopeless models that run off to infinity.
    if len(unsolved) and (
        not scorer.problem.batched or _might_win(scorer, ranking, unsolved).any()
    ):
        doubts.append(
            f"{count(len(unsolved), 'candidate')} did not converge and could not be ranked; see "
            "the table's status column."
        )
    if scorer.own and len(np.unique(ranking.scores.members, axis=0)) > 1:
        doubts.append(
            f"With {setting(moments='own')} a model that leaves out a covariate also loses the "
            "moments that would show it missing, so small models win. Use "
            f"{setting(moments='shared')} to compare covariates."
        )
    if not scorer.own and request.criterion in ("lp", "mppp"):
        doubts += _overruled(scorer, space, ranking, request)
    # With many waves LP's penalty alone would let the intercept win.
    judge = replace(scorer, criterion="bic") if request.criterion == "auto" else scorer
    return doubts + _intercept_wins(judge, space, ranking)


def _unfinished(ranking: Ranking) -> list[str]:
    if not ranking.gap:
        return []
    margin = f" by up to {ranking.gap:.3g}" if np.isfinite(ranking.gap) else ""
    fewer = "a smaller `top`, " if ranking.top != 1 else ""
    return [
        "The search stopped at its work limit, so the table holds the best models found: one that "
        f"it did not reach could beat the last row{margin}. For an exact answer, narrow the search "
        f"with {fewer}more terms in `keep` or a low `max_terms`."
    ]


def _might_win(scorer: Scorer, ranking: Ranking, members: Bools) -> Bools:
    """A guess for warnings alone: whether the linearised J leaves a model near the top."""
    try:
        j_stat = scorer.linearised_j(members)
    except np.linalg.LinAlgError:
        return np.ones(len(members), dtype=bool)
    return j_stat / 2 + scorer.penalty(members) < scorer.values(ranking.scores.take(slice(1)))[0]


def _intercept_wins(scorer: Scorer, space: ModelSpace, ranking: Ranking) -> list[str]:
    """The model with no terms is no candidate unless it is listed, so something always wins."""
    empty = np.zeros((1, len(space.keep)), dtype=bool)
    if scorer.own or space.keep.any() or not scorer.problem.panel.intercept:
        return []
    if not _might_win(scorer, ranking, empty)[0]:
        return []
    gap = scorer.values(ranking.scores.take(slice(1)))[0] - scorer.values(scorer.score(empty))[0]
    gap /= scorer.penalties.scale(scorer.criterion)
    if not gap > 1e-6:
        return []
    return [
        f"The intercept alone beats the winner, by {gap:.1f} on {scorer.criterion.upper()}. "
        "The data support none of these terms, so do not report the winner as a finding."
    ]


def _overruled(scorer: Scorer, space: ModelSpace, ranking: Ranking, request: Request) -> list[str]:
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
    name = f"c_{scorer.criterion}"
    automatic = "" if getattr(request, name) == "auto" else f" or {setting(**{name: 'auto'})}"
    return [
        f"The penalty, not the data, left out {listing(added)}: KLIC would fall by "
        f"{gain.statistic:.1f} on {gain.df} df ({p_text(gain.p_value)}), but "
        f"{scorer.criterion.upper()} charges {values[best] - values[0] + gain.statistic:.1f}. The "
        f"default constants suit 3 to 5 waves and few terms. Use {setting(criterion='bic')}"
        f"{automatic}."
    ]
