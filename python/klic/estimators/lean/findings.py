"""What a lean fit's summary says below its coefficients: the gain over GEE, and the checks."""

import re

import numpy as np

from klic.arrays import Floats
from klic.errors import p_text
from klic.estimators.lean.checks import Finding, check_residuals
from klic.estimators.lean.extras import extra_moments, left_to_data
from klic.estimators.lean.moments import PilotMoments
from klic.gmm.data import to_user
from klic.model.estimator import Problem, Solution
from klic.panel.panel import Panel
from klic.wording import Facts, as_factor, either

_LISTED = 8


def checks(problem: Problem, lean: PilotMoments) -> Facts:
    lines, found = [], check_residuals(problem, lean)
    if found.wave is not None:
        lines.append(("Check", _wave_text(problem, found.wave)))
    if found.leaving is not None:
        lines.append(("Check", _leaving_text(problem.panel, found.leaving)))
    return lines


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


def _wave_text(problem: Problem, found: Finding) -> str:
    panel, source = problem.panel, problem.panel.provenance
    text = (
        f"the mean moves between waves: the full formula fits wave {source.waves[found.wave]} too "
        f"{'low' if found.z > 0 else 'high'} ({p_text(found.p_value)})."
    )
    means = panel.y.sum(axis=1) / np.maximum(panel.seen.sum(axis=1), 1)
    if problem.pooled.data.family.outside(means).any():  # a term for that wave would be infinite
        return text
    trends = [t.label for t in panel.terms if panel.flat[t.columns].all()]
    instead = f", in place of {' and '.join(trends)}" if trends else ""
    return f"{text} To follow it, add `{as_factor(str(source.time))}`{instead}."


def _leaving_text(panel: Panel, found: Finding) -> str:
    source, terms = panel.provenance, [panel.response]
    if pair := re.fullmatch(r"cbind\((.*), ([^,]*)\)", panel.response):
        terms = [f"I(({pair[1]}) / (({pair[1]}) + ({pair[2]})))"]
    elif not re.fullmatch(r"`[^`]*`|[\w.]+(\(.*\))?", panel.response):
        terms = [f"I({panel.response})"]
    if source.timing == "waves" and panel.n_waves > 2:
        terms.append(as_factor(str(source.time)))
    model = f"~ {' + '.join(terms)}"
    advice = either(f'dropout="{model}"', f"dropout = {model}")
    return (
        f"subjects leave more often after a {'high' if found.z > 0 else 'low'} response "
        f"({p_text(found.p_value)}), which biases an unweighted fit. Add "
        f"`{advice}`, with any covariate that leaving depends on."
    )
