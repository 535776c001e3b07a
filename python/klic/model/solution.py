"""One candidate solved in full: the estimate, its covariance and each subject's influence."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import FitError
from klic.gmm.covariance import Inference, infer
from klic.gmm.diagnostics import leverage
from klic.gmm.estimators import Estimates, Status, estimate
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

    @cached_property
    def leverage(self) -> tuple[Floats, Floats]:
        return leverage(self.scope, self.free)

    @property
    def standardised(self) -> Floats:
        """The coefficients (k,) of the centred and scaled columns."""
        return (self.beta + self.scope.data.shift)[self.free]


def solve(
    problem: Problem,
    model: Bools,
    own: bool = False,
    known: Mapping[bytes, Estimates] | None = None,
) -> Solution:
    """`known` holds estimates that a search has already made, by their columns."""
    scope, estimator = problem.scope, problem.options.estimator
    free = columns = problem.columns(model[None])[0]
    if own:
        scope, free = own_scope(scope, problem.pairs, columns), columns[columns]
    found = (known or {}).get(free.tobytes()) or estimate(scope, free[None], estimator)
    beta, gamma, status = found.beta[0], found.gamma[0], Status(found.status[0])
    if status in (Status.OK, Status.INFINITE) and np.isfinite(beta).all():
        try:
            inference = infer(scope, free, estimator, beta, gamma)
        except np.linalg.LinAlgError:
            status = Status.NOT_IDENTIFIED
        else:
            klic = float(found.klic[0])
            return Solution(model, columns, scope, free, beta, gamma, klic, status, inference)
    raise FitError(
        f"The model {model_label(problem.panel.terms, model)!r} could not be estimated on "
        f"{scope.rank} moments from {scope.data.n_subjects:,} subjects: {status.label}. Try "
        '`estimator="twostep"`, `instruments="covariate"`, `collapse=True`, or fewer terms.'
    )
