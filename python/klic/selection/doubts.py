"""Reasons to doubt a ranking, worded as warnings."""

import numpy as np

from klic.errors import count, listing
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.estimators import Status
from klic.model.doubts import p_text
from klic.selection.candidates import Space
from klic.selection.scoring import Scorer, Scores
from klic.selection.search import Ranking

# The evidence for a term that no reasonable penalty should overrule.
_DECISIVE = 1e-3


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
