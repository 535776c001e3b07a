"""Heuristic searches that move one term at a time."""

import numpy as np
from tqdm import tqdm

from klic.errors import ArgumentError
from klic.gmm.batch import linearised_j
from klic.selection.candidates import ModelSpace
from klic.selection.guide import keys, unseen
from klic.selection.scoring import Scorer, Scores
from klic.wording import setting


def search_stepwise(scorer: Scorer, space: ModelSpace, search: str, bar: tqdm) -> Scores:
    """Every model visited. 'forward' adds, 'backward' drops, and 'stepwise' adds or drops."""
    backward = search == "backward"
    model = np.ones_like(space.keep) if backward else space.keep
    if backward and space.max_terms < len(model):
        raise ArgumentError(
            "A backward search starts from all the terms.",
            f"With `max_terms`, use {setting(search='forward')}.",
        )
    visited = [scorer.score(model[None][space.allows(model[None])], bar)]
    value = min(np.nan_to_num(scorer.values(visited[0]), nan=np.inf, posinf=np.inf), default=np.inf)
    seen = set(keys(model[None]))
    while True:
        # A model seen before was no better than the one chosen then, so it cannot be the next.
        near = unseen(space.neighbours(model, add=not backward, drop=search != "forward"), seen)
        if not len(near):
            break
        visited.append(scorer.score(near, bar))
        best = scorer.order(visited[-1])[0]
        if (best_value := scorer.values(visited[-1])[best]) < value:
            model, value = near[best], best_value
        elif np.isinf(value):
            # Nothing so far has a finite KLIC, so J leads the way toward models that do.
            model = near[
                np.argmin(linearised_j(scorer.problem.scope, scorer.problem.columns(near)))
            ]
        else:
            break
    return Scores.join(visited)
