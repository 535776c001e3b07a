"""What to advise when wave-by-wave moments fail. Nothing that is already set is advised."""

import numpy as np

from klic.errors import KlicError
from klic.estimators.waves.moments import make_scope, moment_pairs
from klic.gmm.fitting import Status, estimate
from klic.gmm.scope import MomentPlan
from klic.model.options import Options
from klic.model.pooled import PooledGlm
from klic.panel.types import Typings
from klic.wording import setting


def use_lean(options: Options) -> str:
    """The remedy that always works."""
    moved = [f"`{name}`" for name in options.moved]
    return setting(estimator="lean") + (f" without {' and '.join(moved)}" if moved else "")


def way_out(pooled: PooledGlm, typings: Typings, plan: MomentPlan | None) -> str:
    """Advise fewer moments than `plan` has if the full model then has a KLIC, and the lean ones."""
    options, pairs = pooled.options, moment_pairs(pooled, typings)
    given, everything = (pooled.data, pairs, pooled.glm), np.ones((1, len(pairs)), dtype=bool)
    for lag in (1, 0):
        if plan and plan.collapse and plan.max_lag is not None and plan.max_lag <= lag:
            continue
        try:
            scope = make_scope(*given, options.first_step, MomentPlan(True, lag))
        except KlicError:
            continue
        if estimate(scope, everything, options.estimator).status[0] == Status.OK:
            collapse = "" if options.collapse is True else f"{setting(collapse=True)} with "
            return f"Use {collapse}{setting(max_lag=lag)}, or {use_lean(options)}."
    return f"Use {use_lean(options)}."
