"""What a Fit says of its response, row by row and as a whole, where families differ."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from klic.arrays import Floats
from klic.errors import p_text
from klic.formulas.design import Term
from klic.gmm.data import Data
from klic.gmm.ordinal import Cells
from klic.gmm.proportional import proportional_tests
from klic.gmm.units import by_unit
from klic.model.estimator import Problem, Solution
from klic.model.pooled import PooledGlm
from klic.wording import Facts, either

_LISTED = 8
# For all the terms together, by Bonferroni's rule.
_LEVEL = 0.05


@dataclass(frozen=True)
class Response:
    fitted: Floats  # (n,), the means. That of an ordinal response is the expected score.
    variance: Floats | None = None  # (n,), if the family's name does not give it
    theta: float | None = None
    proportional_odds: pl.DataFrame | None = None
    findings: Facts = field(default_factory=list)


def fitted_response(problem: Problem, solution: Solution, terms: list[Term]) -> Response:
    """The `terms` are the model's own, as in its Structure."""
    data, panel, beta = problem.pooled.data, problem.panel, np.zeros(len(solution.columns))
    beta[solution.columns] = solution.estimate.beta
    if data.family.n_cuts:
        return _ordinal(problem, solution, terms, beta)
    means = np.empty(panel.y.shape)
    for block in data.blocks:
        means[:, block.subjects] = data.family.link.mean(block.predictor(beta))
    fitted = panel.by_row(means)
    if data.family.name != "negbin":
        return Response(fitted)
    theta = problem.pooled.only(solution.columns).data.family.theta
    findings = [("Variance", _theta_text(theta, data.family.estimates_theta))]
    return Response(fitted, fitted + fitted**2 / theta, theta, findings=findings)


def _theta_text(theta: float, estimated: bool) -> str:
    if np.isinf(theta):
        return "no more than a Poisson count's, so theta is infinite and this is the Poisson fit"
    return f"mu + mu^2 / theta, with theta = {theta:.4g} ({'estimated' if estimated else 'given'})"


def _ordinal(problem: Problem, solution: Solution, terms: list[Term], beta: Floats) -> Response:
    data, panel = problem.pooled.data, problem.panel
    moments = np.empty((2, *panel.y.shape))
    for block in data.blocks:
        cells = Cells(data.family, block, beta)
        moments[..., block.subjects] = cells.mean, cells.variance
    tests = _proportional_odds(problem.pooled, solution, terms)
    findings = [("Slopes", _meaning(problem))] * bool(solution.model.any())
    findings += [] if tests is None else [("Check", _tests_text(data, tests))]
    fitted, variance = map(panel.by_row, moments)
    return Response(fitted, variance, proportional_odds=tests, findings=findings)


def _meaning(problem: Problem) -> str:
    panel, link = problem.panel, problem.pooled.data.family.link.name
    text = f"a positive one means a higher response, as in {either('R', 'MASS')}'s polr: "
    text += f"{link} P(response <= level) = cut-point - sum of terms"
    read = any(reach.column == panel.response for t in panel.terms for reach in t.reaches)
    if (panel.lagged_outcomes or read) and panel.levels and (ends := panel.levels).in_words:
        text += (
            f". In a term, {panel.response} is a number, from {ends.scores[0]:g} for "
            f"{ends.labels[0]!r} to {ends.scores[-1]:g} for {ends.labels[-1]!r}"
        )
    return text


def _proportional_odds(
    pooled: PooledGlm, solution: Solution, terms: list[Term]
) -> pl.DataFrame | None:
    """With two levels there is nothing to test."""
    if pooled.data.family.n_cuts < 2 or not terms:
        return None
    tests = proportional_tests(
        pooled.data if solution.model.all() else pooled.data.only(solution.columns),
        solution.estimate.beta,
        [term.columns for term in terms],
        partial(by_unit, cluster=pooled.sampling.cluster, dropout=pooled.sampling.dropout),
    )
    columns = {
        "term": [term.label for term in terms],
        "statistic": np.array([test.statistic for test in tests]),
        "df": [test.df for test in tests],
        "p_value": np.array([test.p_value for test in tests]),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _tests_text(data: Data, table: pl.DataFrame) -> str:
    name = "proportional odds" if data.family.link.name == "logit" else "equal slopes"
    rows = list(zip(table["term"], table["p_value"], strict=True))
    tested = sorted((row for row in rows if row[1] is not None), key=lambda row: row[1])
    untested = [term for term, p in rows if p is None]
    failed = [term for term, p in tested if p * len(tested) < _LEVEL]
    parts = []
    if failed:
        parts.append(
            f"{name} fail for {', '.join(failed[:_LISTED])}{', ...' * (len(failed) > _LISTED)}, "
            "whose effect differs between cut-points, so that its slope is an average. To see "
            "how, fit a binary response for each cut-point"
        )
    elif tested:
        parts.append(f"no term clearly departs from {name}")
    if tested:
        listed = [f"{term} {p_text(p)}" for term, p in tested[:_LISTED]]
        parts.append(f"Robust score tests: {', '.join(listed)}{', ...' * (len(tested) > _LISTED)}")
    if untested:
        start = "The" if parts else "the"
        parts.append(f"{start} sample is too small to test {name} for {', '.join(untested)}")
    return ". ".join(parts)
