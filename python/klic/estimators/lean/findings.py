"""What a fit's summary says of its gain over independence GEE."""

import numpy as np

from klic.arrays import Floats
from klic.estimators.lean.extras import extra_moments, left_to_data
from klic.gmm.data import to_user
from klic.model.estimator import Problem, Solution
from klic.panel.panel import Panel
from klic.wording import Facts

_LISTED = 8


def gain(problem: Problem, solution: Solution) -> Facts:
    panel, columns, lines = problem.panel, solution.columns, []
    declared = [
        name
        for name, t in problem.typings.items()
        if t.source == "declared" or t.type == "extended"
    ]
    if extra_moments(
        panel,
        problem.typings,
        columns,
        [n for n in declared if panel.kinds.get(n) == "time-varying"],
    ):
        lines += below_gee(panel, solution)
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
    columns, few_units = solution.columns, solution.estimate.few_units
    units, names = to_user(panel.centre[columns], panel.scale[columns]), np.array(panel.names)
    cuts = 100 * (1 - np.sqrt(np.diag(units @ new @ units.T) / np.diag(units @ old @ units.T)))
    if few_units is not None:
        cuts[few_units.alone(units)] = 0
    return {str(names[columns][c]): float(cuts[c]) for c in np.argsort(-cuts)}
