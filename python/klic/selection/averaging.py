"""Criterion weights, and coefficients averaged over models."""

from dataclasses import dataclass

import numpy as np

from klic.arrays import Bools, Floats
from klic.model.problem import Problem
from klic.model.solution import solve
from klic.parallel import Runner


@dataclass(frozen=True)
class _Shared:
    problem: Problem
    own: bool


def criterion_weights(values: Floats) -> Floats:
    """exp(−Δ/2), scaled to sum to one."""
    weights = np.exp(-0.5 * (values - values.min()))
    return weights / weights.sum()


def estimate_each(
    problem: Problem, members: Bools, own: bool, runner: Runner
) -> tuple[Floats, Floats]:
    """Standardised coefficients (C, K) and covariances (C, K, K), zero where a term is absent."""
    parts = runner.collect(_estimate, _Shared(problem, own), list(members), "models")
    return np.array([beta for beta, _ in parts]), np.array([cov for _, cov in parts])


def mixture(weights: Floats, betas: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The weighted mean, and a covariance that adds the spread between models to that within."""
    weights = weights / weights.sum()
    mean = weights @ betas
    apart = betas - mean
    return mean, np.tensordot(weights, covariances, 1) + (apart.T * weights) @ apart


def _estimate(shared: _Shared, model: Bools) -> tuple[Floats, Floats]:
    solution = solve(shared.problem, model, shared.own)
    columns = solution.columns
    beta, covariance = np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
    beta[columns] = solution.standardised
    covariance[np.ix_(columns, columns)] = solution.inference.corrected
    return beta, covariance
