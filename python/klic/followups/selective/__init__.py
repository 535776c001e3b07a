"""Intervals and tests that hold given the model that was chosen. docs/method.md has the steps."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import chdtri, fdtri, stdtrit

from klic.arrays import Floats
from klic.errors import check_level
from klic.followups.selective import pivot
from klic.followups.selective.lines import Lines, chosen_along
from klic.followups.selective.rivals import gather_rivals
from klic.gmm.data import to_user
from klic.model.estimator import Problem, Solution
from klic.model.solution import solve
from klic.parallel import Runner, numerics
from klic.results.coefficients import wald_table
from klic.results.selection import Ranked, check_selection
from klic.results.selective import Selective
from klic.selection.scoring import Scorer


@numerics()
def klic_selective(selection: Ranked, level: float = 0.95) -> Selective:
    """P-values and intervals for the winner's coefficients that allow for its having been chosen.

    Where the choice cannot be followed, as after a heuristic search, they are simultaneous over
    every model instead, which is valid but wider. The result's `method` says which.

    Args:
        selection: A result of `klic_select`.
        level: The confidence level.
    """
    record, level = check_selection(selection)._record, check_level("level", level)
    problem, winner = record.problem(), np.array(selection.terms.row(0))
    scorer = replace(record.scorer(problem, Runner()), criterion=selection.criterion)
    solution, df = solve(problem, winner, scorer.own), problem.df
    panel, columns = problem.panel, solution.columns
    terms = [term for term, present in zip(panel.terms, winner, strict=True) if present]
    units = to_user(panel.centre[columns], panel.scale[columns])
    estimate, covariance = units @ solution.estimate.beta, solution.estimate.covariance
    error = np.sqrt(np.diag(units @ covariance @ units.T))

    # Each coefficient, then each term, is a combination of the estimates with variance one.
    combinations, sizes = [units / error[:, None]], []
    for term in terms:
        own = np.cumsum(columns)[term.columns] - 1
        inverse = np.linalg.pinv(covariance[np.ix_(own, own)], hermitian=True)
        weights = solution.estimate.beta[own] @ inverse @ np.eye(len(units))[own]
        combinations.append(weights / np.sqrt(weights @ covariance @ weights))
        sizes.append(len(own))
    contrasts, k, size = np.vstack(combinations), len(units), np.array(sizes, dtype=np.int64)
    z = contrasts @ solution.estimate.beta

    n_models = selection.n_candidates if selection.exact else 2.0 ** len(winner)
    reach = _reach(scorer, solution, _simultaneous(problem, n_models, pivot.SPARED * (1 - level)))
    lines, rivals = (
        Lines(problem, problem.estimator.directions(problem, solution, contrasts), z, reach),
        None,
    )
    why = "each candidate has its own moments" if scorer.own else "the search was not exact"
    if selection.exact and not scorer.own:
        rivals, why = gather_rivals(selection, scorer, lines), "too many models are close"
    if rivals is None:
        high = np.full(k, _simultaneous(problem, n_models, 1 - level))
        low, p_values = -high, _simultaneous_p(problem, n_models, z, np.r_[[1] * k, size])
    else:
        regions = chosen_along(lines, scorer, rivals, record.request.criterion)
        low, high = pivot.limits(regions[:k], reach, level, df)
        whole = pivot.term_p_values(regions[k:], z[k:], size, df)
        p_values = np.r_[pivot.p_values(regions[:k], z[:k], df), whole]

    names = [panel.names[c] for c in np.flatnonzero(columns)]
    limits = {"conf_low": estimate + low * error, "conf_high": estimate + high * error}
    tests = {"term": [t.label for t in terms], "df": size, "p_value": p_values[k:]}
    return Selective(
        table=pl.DataFrame(
            {"term": names, "estimate": estimate, "p_value": p_values[:k], **limits}
        ),
        terms=pl.DataFrame(tests, schema_overrides={"term": pl.String}),
        ordinary=wald_table(names, estimate, error, level, df),
        model=selection.table["model"][0],
        level=level,
        method="simultaneous" if rivals is None else "conditional",
        _why=why if rivals is None else "",
    )


def _simultaneous(problem: Problem, n_models: float, alpha: float) -> float:
    """The standard errors within which a coefficient lies in every model at once.

    It is the smaller of Bonferroni's constant and Scheffé's.
    """
    size, df = problem.scope.rank, problem.df
    scheffe = chdtri(size, alpha) if np.isinf(df) else size * fdtri(size, df, 1 - alpha)
    return float(min(-stdtrit(df, alpha / 2 / n_models), np.sqrt(scheffe)))


def _simultaneous_p(problem: Problem, n_models: float, z: Floats, sizes: Floats) -> Floats:
    scheffe = pivot.beyond(abs(z), problem.scope.rank, problem.df)
    return np.minimum(n_models * pivot.beyond(abs(z), sizes, problem.df), scheffe)


def _reach(scorer: Scorer, solution: Solution, constant: float) -> float:
    """How far an interval may reach, in standard errors.

    A null term wins only from the tail beyond its penalty. What the simultaneous `constant` cuts
    off must be small beside that tail, so the penalty is added on the χ² scale.
    """
    problem, winner = scorer.problem, solution.model
    members = np.vstack([winner, (winner ^ np.eye(len(winner), dtype=bool))[winner]])
    penalty = scorer.penalties.of(scorer.criterion, *problem.sizes(members), 0)
    return float(np.sqrt(constant**2 + (penalty[0] - penalty).max()))
