"""Calibrate the constant in c·k·j to the panel at hand."""

import numpy as np

from klic.gmm.covariance import infer
from klic.gmm.diagnostics import fit_scope
from klic.selection.criteria import Penalties
from klic.selection.problem import Problem


def make_penalties(problem: Problem, c_mppp: float | str, c_lp: float | str) -> Penalties:
    """With both constants on "auto", MPPP and LP are the same criterion."""
    n_subjects, n_rows = problem.panel.n_subjects, problem.panel.n_rows
    unit = _price_of_kj(problem) if "auto" in (c_mppp, c_lp) else np.nan
    return Penalties(
        n_subjects,
        n_rows,
        unit if c_mppp == "auto" else float(c_mppp),
        float(unit / np.log(n_rows)) if c_lp == "auto" else float(c_lp),
    )


def _price_of_kj(problem: Problem) -> float:
    """The c at which the terms that are in doubt cost what BIC would charge for them.

    What a term adds to k·j depends on the model that it joins, so it is measured at a reference
    model: the terms whose Wald statistic in the full model exceeds ln N for each coefficient.
    One c cannot price every term alike, so those nearest that threshold count most. When W is
    noisy, differences in KLIC run high, and the price rises with Windmeijer's correction.
    """
    panel, scope = problem.panel, problem.scope
    beta, threshold = fit_scope(scope)[0], np.log(panel.n_subjects)
    inference = infer(scope, np.ones(len(beta), dtype=bool), "twostep", beta, np.empty(0))
    wald, inflation = np.empty((2, len(panel.terms)))
    for i, term in enumerate(panel.terms):
        own, block = beta[term.columns], np.ix_(term.columns, term.columns)
        corrected = inference.corrected[block]
        wald[i] = own @ np.linalg.pinv(corrected, hermitian=True) @ own / len(own)
        inflation[i] = np.trace(np.linalg.solve(inference.uncorrected[block], corrected)) / len(own)

    reference = wald > threshold
    k, j = problem.sizes(np.vstack([reference, reference ^ np.eye(len(reference), dtype=bool)]))
    added_k, added_kj = abs(k[1:] - k[0]), abs(k[1:] * j[1:] - k[0] * j[0])
    distance = (np.sqrt(wald) - np.sqrt(threshold)) ** 2
    doubt = np.exp(-2 * (distance - distance.min()))
    return float(threshold * np.sqrt(inflation.mean()) * (doubt @ added_k) / (doubt @ added_kj))
