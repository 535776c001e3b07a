"""Which model minimises KLIC + c·k·j, as the price c varies."""

from dataclasses import replace

import numpy as np

from klic.arrays import Floats
from klic.errors import LimitError
from klic.gmm.fitting import Status
from klic.gmm.tilting import largest_finite_klic
from klic.model.estimator import Problem
from klic.parallel import Runner
from klic.selection.extent import list_candidates
from klic.selection.record import SearchRecord
from klic.selection.scoring import Scores
from klic.selection.search import rank_candidates

# Small models are the hardest to bound, so high prices are approached by steps of this size.
_GROWTH, _FIRST_PRICE = 4, 0.01


def lower_envelope(klic: Floats, slope: Floats) -> list[tuple[int, float, float]]:
    """The rows that minimise klic + c·slope as c rises from zero, each with its range of c.

    All values must be finite. At a boundary the model with the smaller slope wins.
    """
    current, low = int(np.lexsort((slope, klic))[0]), 0.0
    pieces = []
    while len(flatter := np.flatnonzero(slope < slope[current])):
        crossing = (klic[flatter] - klic[current]) / (slope[current] - slope[flatter])
        first = np.lexsort((slope[flatter], crossing))[0]
        high = max(float(crossing[first]), low)
        if high > low:
            pieces.append((current, low, high))
        current, low = int(flatter[first]), high
    return [*pieces, (current, low, np.inf)]


def search_envelope(record: SearchRecord, problem: Problem, first: float, last: float) -> Scores:
    """Models whose envelope is the true one on every piece that meets the prices given.

    The envelope is concave, so a piece is right if no model beats it at either end. Each end is
    therefore searched, until no search brings a new one.
    """
    request = replace(record.request, criterion="mppp", top=1)
    members = list_candidates(record.panel, record.options, record.space, request, 1)
    scorer = replace(record, request=request).scorer(problem, Runner())
    if members is not None:
        scores = scorer.score(members)
        return scores.take(scores.status == Status.OK)
    # At this price one unit of k·j outweighs any finite KLIC.
    highest = largest_finite_klic(problem.scope.data.n_units)
    found, searched, prices = list[Scores](), list[float](), [first, last]
    with Runner(progress=None).bar(None, "searches") as bar:
        while prices:
            for price in prices:
                priced = replace(scorer, penalties=replace(scorer.penalties, c_mppp=price))
                ranking = rank_candidates(priced, record.space, None, request)
                if ranking.gap:
                    raise LimitError(
                        "The search for the winner at another constant stopped at its work limit. "
                        "Select again with more terms in `keep` or a low `max_terms`."
                    )
                found.append(ranking.scores.take(ranking.scores.status == Status.OK))
                bar.update()
            searched += prices
            scores = Scores.join(found)
            scores = scores.take(np.sort(np.unique(scores.members, True, axis=0)[1]))
            pieces = lower_envelope(scores.klic, np.multiply(*problem.sizes(scores.members)) * 1.0)
            met = [(low, high) for _, low, high in pieces if low <= last and high >= first]
            onward = min(_GROWTH * max(searched) + _FIRST_PRICE, max(highest, *searched))
            ends = {onward if c == np.inf else c for piece in met for c in piece}
            prices = [c for c in sorted(ends) if not np.isclose(c, searched, 1e-9, 0).any()]
    return scores
