"""Repeat a search on resampled subjects."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import FitError, KlicError
from klic.gmm.estimators import Status, estimate
from klic.gmm.tilting import tilting_weights
from klic.parallel import Runner
from klic.selection.record import Record
from klic.selection.search import list_candidates, rank_candidates


@dataclass(frozen=True)
class _Shared:
    record: Record
    members: Bools | None
    weights: Floats  # (N,)
    seed: int


def bootstrap_winners(record: Record, n_boot: int, seed: int, runner: Runner) -> list[Bools]:
    """The winner of each resample in which the search succeeded.

    Subjects are drawn with the full model's tilting weights. Under equal weights the resampled
    moments would have a mean of ḡ, not zero, and every KLIC would run high.
    """
    scope = record.problem().scope
    full = estimate(scope, np.ones((1, scope.data.n_columns), dtype=bool), record.options.estimator)
    if (status := Status(full.status[0])) != Status.OK:
        raise FitError(
            f"Resampling needs weights under which the full model's moments hold, and there are "
            f"none ({status.label}). Select again with `collapse=True` or a smaller `max_lag`."
        )
    weights = tilting_weights(scope.moments, full.beta[0], full.gamma[0])
    record = replace(record, request=replace(record.request, top=1))
    members = list_candidates(record.panel, record.options, record.space, record.request, 1)
    shared = _Shared(record, members, weights, seed)
    winners = runner.collect(_winner, shared, range(n_boot), "resamples")
    return [winner for winner in winners if winner is not None]


def _winner(shared: _Shared, replicate: int) -> Bools | None:
    record, n = shared.record, len(shared.weights)
    subjects = np.random.default_rng([shared.seed, replicate]).choice(n, n, p=shared.weights)
    try:
        record = replace(record, panel=record.panel.resample(subjects, record.options.family_name))
        scorer = record.scorer(record.problem(), Runner())
        return rank_candidates(scorer, record.space, shared.members, record.request).scores.members[
            0
        ]
    except KlicError:
        return None
