"""Let the data say which moments are valid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from klic.arrays import Bools, Floats
from klic.estimators.lean.extras import BLOCKS, extra_moments, one_sided_types, with_block
from klic.estimators.lean.moments import make_lean
from klic.gmm.diagnostics import ChiSquare, block_tests, fit_scope, pair_statistics
from klic.gmm.scope import Plan
from klic.gmm.whitening import spectrum
from klic.model.problem import Pooled, Problem, pool
from klic.panel.types import INTERCEPT, Typing, declare, typed

ALPHA = 0.05


@dataclass(frozen=True)
class Suggestion:
    type: str
    tests: dict[str, ChiSquare]  # by block


@dataclass(frozen=True)
class Fault:
    variable: str
    block: str
    test: ChiSquare


def resolve(pooled: Pooled, typings: Mapping[str, Typing]) -> dict[str, Typing]:
    """Settle the variables whose source is 'auto' or 'extended'."""
    resolved, n_waves = dict(typings), pooled.panel.n_waves
    automatic = [name for name, typing in typings.items() if typing.source == "auto"]
    for name, suggestion in suggest_types(pooled, automatic, ALPHA).items():
        resolved[name] = typed(suggestion.type, "tested", n_waves)
    for name, typing in typings.items():
        if typing.source == "extended":
            resolved[name] = Typing("extended", "tested", pair_tests(pooled, name)[1])
    return resolved


def suggest_types(pooled: Pooled, variables: list[str], alpha: float) -> dict[str, Suggestion]:
    """Test each variable's two blocks against the base in which every covariate is Type III."""
    if not variables:
        return {}
    test = lean_block_tests if pooled.options.lean else _wave_block_tests
    suggestions = {}
    for name, tests in test(pooled, variables).items():
        # A block that could not be tested has a NaN p-value, and is not admitted.
        later, earlier = (test.p_value >= alpha for test in tests.values())
        suggested = ("I" if earlier else "II") if later else "IV" if earlier else "III"
        suggestions[name] = Suggestion(suggested, tests)
    return suggestions


def lean_block_tests(pooled: Pooled, variables: list[str]) -> dict[str, dict[str, ChiSquare]]:
    """Whether the very moments that Types II and IV would add have mean zero at the pilot."""
    panel, base = pooled.panel, declare(pooled.panel, None, [])
    groups = {
        (name, kind): extra_moments(panel, with_block(base, [name], kind), pooled.columns, [name])
        for name in variables
        for kind in one_sided_types(panel)
    }
    extras = [extra for group in groups.values() for extra in group]
    surplus = make_lean(pooled.data, pooled.glm, extras, pooled.sampling).surplus
    ends = np.cumsum([len(group) for group in groups.values()])
    tests = dict(zip(groups, map(_mean_test, np.split(surplus, ends[:-1])), strict=True))
    return {
        name: {block: tests.get((name, kind)) or tests[name, "I"] for kind, block in BLOCKS.items()}
        for name in variables
    }


def _mean_test(values: Floats) -> ChiSquare:
    if not values.any():
        return ChiSquare(0.0, 0)
    variances, vectors, _ = spectrum(values @ values.T)
    return ChiSquare(float((values.sum(axis=1) @ vectors) ** 2 @ (1 / variances)), len(variances))


def _wave_block_tests(pooled: Pooled, variables: list[str]) -> dict[str, dict[str, ChiSquare]]:
    """J with the block minus J without it.

    Both fits estimate β and take W from the same pilot, which is how the difference allows for the
    estimation.
    """
    panel = pooled.panel
    # Derivative instruments involve every covariate, so they could not single one out.
    options = replace(pooled.options, instruments="covariate", first_step="gee")
    pooled = pooled if options == pooled.options else pool(panel, options)
    base = declare(panel, None, [])
    base_tests: dict[Plan, ChiSquare] = {}
    tests: dict[str, dict[str, ChiSquare]] = {name: {} for name in variables}
    for name in variables:
        for one_sided, block in BLOCKS.items():
            scope = pooled.problem(with_block(base, [name], one_sided)).scope
            if scope.plan not in base_tests:
                base_tests[scope.plan] = fit_scope(pooled.problem(base, scope.plan).scope)[1]
            tests[name][block] = fit_scope(scope)[1] - base_tests[scope.plan]
    return tests


def pair_tests(pooled: Pooled, variable: str, alpha: float = ALPHA) -> tuple[Floats, Bools]:
    """z (T, T) for each pair, and which pairs Holm's step-down procedure keeps.

    A variable with several columns shows its most extreme z, and loses a pair if any column does.
    """
    panel, data = pooled.panel, pooled.data
    columns = [
        column
        for term in panel.terms
        if {v for v in term.variables if panel.kinds[v] == "time-varying"} == {variable}
        for column in term.columns
        if pooled.columns[column]
    ]
    same_wave = np.eye(panel.n_waves, dtype=bool)
    if not columns or panel.provenance.timing == "none":
        return np.full(same_wave.shape, np.nan), same_wave
    eta = np.hstack([block.predictor(pooled.glm) for block in data.blocks])
    mu = data.family.link.mean(eta)
    factor = data.family.link.slope(eta, mu) if data.moving else 1.0
    rest = (panel.y - mu, panel.seen, pooled.sampling.weights, panel.cluster)
    z = np.array([pair_statistics(panel.x[c] * factor, *rest) for c in columns])
    if not data.moving:
        z[panel.flat[columns]] = np.nan
    z[:, same_wave] = np.nan

    tested = np.isfinite(z)
    p = 2 * ndtr(-abs(z[tested]))
    order = np.argsort(p)
    rejected = np.zeros(len(p), dtype=bool)
    rejected[order] = np.logical_and.accumulate(p[order] < alpha / np.arange(len(p), 0, -1))
    invalid = np.zeros(z.shape, dtype=bool)
    invalid[tested] = rejected
    extreme = np.take_along_axis(z, np.where(tested, abs(z), -1).argmax(axis=0)[None], axis=0)[0]
    return extreme, same_wave | (tested.any(axis=0) & ~invalid.any(axis=0))


def find_fault(problem: Problem, beta: Floats) -> Fault | None:
    """The variable and block whose removal lowers J most significantly, if any stands out."""
    panel, layout = problem.panel, problem.scope.layout
    columns = {INTERCEPT: [0]} if panel.intercept else {}
    for term in panel.terms:
        for variable in term.variables:
            columns.setdefault(variable, []).extend(term.columns)
    sides = {"s > t": layout.lags > 0, "s < t": layout.lags < 0, "s = t": layout.lags == 0}
    # A column's last s = t moment stays: without it the coefficient is free to absorb any misfit.
    blocks = {
        (variable, block): chosen
        for variable, own in columns.items()
        for block, side in sides.items()
        if (chosen := side & np.isin(layout.moment_columns, own)).sum()
        > len(own) * (block == "s = t")
    }
    tests = block_tests(problem.scope, beta, list(blocks.values()))
    faults = [Fault(*key, test) for key, test in zip(blocks, tests, strict=True) if test.df > 0]
    worst = min(faults, key=lambda f: (f.test.p_value, -f.test.statistic), default=None)
    return worst if worst and worst.test.p_value < ALPHA else None
