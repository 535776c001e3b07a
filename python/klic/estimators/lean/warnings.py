"""Reasons to doubt a lean fit. Each is something that the user must act on."""

import numpy as np

from klic.arrays import Bools
from klic.errors import listing, p_text
from klic.estimators.lean.typetests import lean_block_tests
from klic.gmm.diagnostics import ChiSquare
from klic.model.estimator import Problem
from klic.model.pooled import weights_vary
from klic.wording import function

_LEVEL = 0.01
# A wave's weights are dominated by a few when its effective size is below this share of its size.
_DOMINATED = 0.3
_PLAIN = (("III", "assumed"), ("III", "declared"))
_HAS = {"I": ("s > t", "s < t"), "II": ("s > t",), "IV": ("s < t",)}


def about_units(problem: Problem, names: list[str], thin: Bools) -> list[str]:
    """`names` are those of the fit's columns."""
    panel = problem.panel
    doubts, unit = [], "subject" if panel.cluster is None else "cluster"
    if panel.n_units <= len(panel.names):
        doubts.append(
            f"There are {panel.n_units} {unit}s for the formula's {len(panel.names)} coefficients. "
            "Each has a standard error, but joint tests and rankings are unreliable. "
            "Use fewer terms."
        )
    elif thin.any():
        doubts.append(
            f"The estimate for {listing(np.array(names)[thin].tolist())} rests on one {unit}, "
            "or on a response that never varies, so its standard error is too small. Merge rare "
            "levels, or drop the term."
        )
    return doubts


def about_weights(problem: Problem) -> list[str]:
    panel, dropout, doubts = problem.panel, problem.pooled.sampling.dropout, []
    typed = [
        name
        for name, typing in problem.typings.items()
        if panel.kinds.get(name) == "time-varying" and (typing.type, typing.source) not in _PLAIN
    ]
    if typed and weights_vary(panel):
        doubts.append(
            f"The types of {listing(typed)} were not used, and the fit is weighted independence "
            f"GEE. The weights in {panel.provenance.weights!r} vary within a subject, so a pair of "
            "rows has no known weight, and a guess would bias the slopes. Leave `types` out, or if "
            "the weights are for dropout, give its model as `dropout` instead."
        )
    if dropout is not None:
        weights, size = dropout.weights * panel.seen, panel.seen.sum(axis=1)
        effective = weights.sum(axis=1) ** 2 / np.vecdot(weights, weights)
        if (share := effective / size)[wave := int(np.nanargmin(share))] < _DOMINATED:
            doubts.append(
                f"A few dropout weights dominate: the largest is {weights.max():.3g}, and the "
                f"{size[wave]:,} subjects of wave {panel.provenance.waves[wave]} count as "
                f"{effective[wave]:.0f}. Intervals may be too narrow. Use fewer terms in "
                "`dropout`, or leave out the late waves."
            )
    return doubts


def about_types(problem: Problem, test: ChiSquare | None) -> list[str]:
    """Warn if the data reject a declared type. `test` is the full model's J, if it has them all."""
    declared = {
        name: _HAS[typing.type]
        for name, typing in problem.typings.items()
        if typing.source == "declared"
        and typing.type in _HAS
        and problem.panel.kinds.get(name) == "time-varying"
    }
    tested = test is not None and test.df > 0
    if not declared or (test is not None and tested and test.p_value >= _LEVEL):
        return []
    found = lean_block_tests(problem.pooled, list(declared))
    blocks = [(found[name][b], name, b) for name, own in declared.items() for b in own]
    blocks = [block for block in blocks if block[0].df > 0]
    if not blocks:
        return []
    worst, name, block = min(blocks, key=lambda b: (b[0].p_value, -b[0].statistic))
    if not tested and worst.p_value * len(blocks) >= _LEVEL:
        return []
    holds = [b for b in declared[name] if b != block and found[name][b].p_value >= 0.05]
    safer = {"s > t": "II", "s < t": "IV"}[holds[0]] if holds else "III"
    verdict = "The data reject the declared types"
    if test is not None and tested:
        verdict = (
            f"The J test rejects the declared types (J = {test.statistic:.1f} on {test.df} df, "
            f"{p_text(test.p_value)})"
        )
    return [
        f"{verdict}, so the estimates may be biased. Most at fault is the {block} block of "
        f"{name!r} ({worst.statistic:.1f} on {worst.df} df). Declare {name!r} as Type {safer} in "
        f"`types`, or check it with {function('klic_types')}."
    ]
