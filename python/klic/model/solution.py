"""One candidate solved in full: the estimate, its covariance and each subject's influence."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import FitError
from klic.estimators.lean.control import LeanEstimate
from klic.estimators.lean.estimate import fit_lean
from klic.estimators.waves.covariance import Inference, infer
from klic.estimators.waves.remedies import way_out
from klic.gmm.diagnostics import leverage
from klic.gmm.fitting import Estimates, Status, estimate
from klic.gmm.scope import Scope
from klic.model.labels import model_label
from klic.model.problem import Problem, own_scope


@dataclass(frozen=True)
class Solution:
    model: Bools  # (terms,)
    columns: Bools  # (K,), among the panel's
    scope: Scope  # the moments that it was fitted to
    free: Bools  # its columns among those of `scope`
    beta: Floats  # standardised, and zero where not `free`
    gamma: Floats
    klic: float
    status: Status
    inference: Inference
    standardised: Floats  # (k,), the reported coefficients of the centred and scaled columns
    lean: LeanEstimate | None = None  # with it, `beta` is only the point at which KLIC was taken

    @cached_property
    def leverage(self) -> tuple[Floats, Floats]:
        return leverage(self.scope, self.free)


def solve(
    problem: Problem,
    model: Bools,
    own: bool = False,
    known: Mapping[bytes, Estimates] | None = None,
) -> Solution:
    """`known` holds estimates that a search has already made, by their columns."""
    scope, estimator = problem.scope, problem.options.scored_by
    free = columns = problem.columns(model[None])[0]
    if own:
        scope, free = own_scope(scope, problem.pairs, columns), columns[columns]
    found = (known or {}).get(free.tobytes())
    if found is None and problem.options.lean and model.all() and scope.rank == len(free):
        none = np.zeros((1, scope.moments.layout.size))
        found = Estimates(scope.pilot[None], none, np.zeros(1), np.array([Status.OK]))
    found = found or estimate(scope, free[None], estimator)
    beta, gamma, status = found.beta[0], found.gamma[0], Status(found.status[0])
    scored = (model, columns, scope, free, beta, gamma, float(found.klic[0]), status)
    if problem.options.lean:
        lean, mean = fit_lean(problem, model), scope.moments.mean(beta) @ scope.whitener
        j_stat = scope.data.n_subjects * float(mean @ mean) if scope.rank > free.sum() else 0.0
        inference = Inference(j_stat, lean.uncorrected, lean.covariance)
        return Solution(*scored, inference, lean.beta + scope.data.shift[free], lean)
    if status in (Status.OK, Status.INFINITE) and np.isfinite(beta).all():
        try:
            inference = infer(scope, free, estimator, beta, gamma)
        except np.linalg.LinAlgError:
            status = Status.NOT_IDENTIFIED
        else:
            return Solution(*scored, inference, (beta + scope.data.shift)[free])
    raise FitError(
        f"The model {model_label(problem.panel.terms, model)!r} could not be estimated on "
        f"{scope.rank} moments from {scope.data.n_subjects:,} subjects: {status.label}. "
        + way_out(problem.pooled, problem.pairs, scope.plan)
    )
