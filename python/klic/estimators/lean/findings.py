"""What a fit's summary says of its gain over independence GEE."""

import numpy as np

from klic.arrays import Floats
from klic.estimators.lean.extras import extra_moments, left_to_data
from klic.gmm.data import to_user
from klic.model.estimator import Problem, Solution
from klic.model.units import rests_on_one
from klic.panel.panel import Panel
from klic.wording import Facts

_LISTED = 8


def gain(problem: Problem, solution: Solution) -> Facts:
    panel, columns, typings = problem.panel, solution.columns, problem.varying
    declared = [
        name for name, t in typings.items() if t.source == "declared" or t.type == "extended"
    ]
    lines = (
        below_gee(panel, solution)
        if extra_moments(panel, problem.typings, columns, declared)
        else []
    )
    if extra_moments(panel, problem.typings, columns, left_to_data(problem.typings)):
        text = "types from the data sharpen the estimates; only declared ones narrow the intervals"
        lines.append(("" if lines else "Gain", text))
    return lines


def below_gee(panel: Panel, solution: Solution) -> Facts:
    assert solution.estimate.gee is not None
    cuts = narrower(panel, solution, solution.estimate.covariance, solution.estimate.gee)
    parts = [f"{name} {cut:.0f}%" for name, cut in cuts.items() if cut >= 1]
    text = ", ".join(parts[:_LISTED]) + ", ..." * (len(parts) > _LISTED)
    if parts:
        return [("Gain", f"standard errors below independence GEE's: {text}")]
    if min(cuts.values()) <= -1:
        return [("Gain", "none: no standard error is below independence GEE's, and some are above")]
    return [("Gain", "none: the standard errors are independence GEE's")]


def narrower(panel: Panel, solution: Solution, new: Floats, old: Floats) -> dict[str, float]:
    """By what percentage each standard error is smaller under the `new` covariance, most first."""
    columns, names = solution.columns, np.array(panel.names)
    units = to_user(panel.centre[columns], panel.scale[columns])
    cuts = 100 * (1 - np.sqrt(np.diag(units @ new @ units.T) / np.diag(units @ old @ units.T)))
    cuts[rests_on_one(panel, columns, solution.estimate.few_units)] = 0
    return {str(names[columns][c]): float(cuts[c]) for c in np.argsort(-cuts)}
