"""Which subjects drive a KLIC."""

import numpy as np
import polars as pl

from klic.errors import count, plain
from klic.estimators.waves.warnings import ALONE
from klic.gmm.tilting import tilting_weights
from klic.model.solution import Solution
from klic.panel.panel import Panel
from klic.results.text import Facts

# A weight is extreme when it is this many times above or below 1/N, and its logarithm lies this
# many robust standard deviations from the median.
_RATIO = 5
_DEVIATIONS = 8
# A subject with so large a residual that it sets a direction of W can keep an ordinary weight.
_LEVERAGE = 0.5
_TIMES_AVERAGE = 6
_LISTED = 4


def influence_table(panel: Panel, solution: Solution) -> pl.DataFrame:
    """One row for each subject or cluster, the extreme ones first. Weights average one."""
    scope, n, share = solution.scope, panel.n_units, solution.leverage[0]
    # With few subjects each has much leverage, which does a lean estimate no harm.
    ceiling = ALONE if solution.lean is None else 1.01
    extreme = share > min(max(_LEVERAGE, _TIMES_AVERAGE * share.mean()), ceiling)
    weight = np.full(n, np.nan)
    if finite := bool(np.isfinite(solution.klic)):
        weight = n * tilting_weights(scope.moments, solution.beta, solution.gamma)
        logs = np.log(np.maximum(weight, np.finfo(float).tiny))
        distance = abs(logs - np.median(logs))
        extreme |= (abs(logs) > np.log(_RATIO)) & (
            distance > _DEVIATIONS * 1.4826 * np.median(distance)
        )
    ids = panel.provenance.ids if panel.cluster is None else panel.provenance.clusters
    columns = {"id": ids, "weight": weight, "leverage": share, "extreme": extreme}
    table, flagged = pl.DataFrame(columns, nan_to_null=not finite), np.flatnonzero(extreme)
    if not len(flagged):
        return table
    return table[np.concatenate([flagged[np.argsort(-share[flagged])], np.flatnonzero(~extreme)])]


def extreme_facts(influence: pl.DataFrame, unit: str) -> Facts:
    flagged = influence.filter("extreme")
    if flagged.is_empty():
        return []
    named = [
        f"{plain(id)} ({'' if weight is None else f'weight {weight:.2g}, '}leverage {share:.2f})"
        for id, weight, share, _ in flagged.head(_LISTED).iter_rows()
    ]
    more = ", ..." if flagged.height > _LISTED else ""
    line = f"{count(flagged.height, unit)} to check for errors: {', '.join(named)}{more}"
    return [("Extreme", line)]
