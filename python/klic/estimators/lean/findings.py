"""What a lean fit's summary says below its coefficients: the gain over GEE, and the checks."""

import re

import numpy as np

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
    panel, columns, lean, lines = problem.panel, solution.columns, solution.estimate, []
    assert lean.gee is not None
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
        units = to_user(panel.centre[columns], panel.scale[columns])
        ours, gee = (np.diag(units @ c @ units.T) for c in (lean.covariance, lean.gee))
        cuts, names = 100 * (1 - np.sqrt(ours / gee)), np.array(panel.names)[columns]
        parts = [f"{names[c]} {cuts[c]:.0f}%" for c in np.argsort(-cuts) if cuts[c] >= 1]
        text = ", ".join(parts[:_LISTED]) + ", ..." * (len(parts) > _LISTED)
        text = f"standard errors below independence GEE's: {text}"
        lines.append(
            ("Gain", text if parts else "none: the standard errors are independence GEE's")
        )
    if extra_moments(panel, problem.typings, columns, left_to_data(problem.typings)):
        text = "types from the data sharpen the estimates; only declared ones narrow the intervals"
        lines.append(("" if lines else "Gain", text))
    return lines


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
