"""Gather a ranking into a Selection."""

from dataclasses import replace

import numpy as np
import polars as pl

from klic.arrays import Floats, Ints
from klic.errors import count
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.fitting import Status
from klic.model.criteria import CRITERIA, OVERRULE
from klic.model.labels import model_label, model_labels
from klic.results import describe
from klic.results.fit import Fit
from klic.results.selection import Selection
from klic.selection.record import Record
from klic.selection.scoring import Scorer, Scores
from klic.selection.search import Ranking, failure_counts


def make_selection(
    record: Record, scorer: Scorer, ranking: Ranking, best: Fit, scope_test: ChiSquare | None
) -> Selection:
    problem, penalties = scorer.problem, record.penalties
    terms, scores = problem.panel.terms, ranking.scores.take(slice(ranking.top))
    table = _table(scorer, scores)
    if record.space.names is not None:
        names = pl.Series("name", record.space.names).gather(ranking.order[: ranking.top])
        table = table.insert_column(0, names)

    # A search that left candidates out was steered by its own criterion, and vouches for no other.
    choices = {ranking.criterion: best.model}
    for criterion in CRITERIA if ranking.complete else ():
        winner = scorer.order(ranking.scores, criterion)[0]
        choices[criterion] = model_label(terms, ranking.scores.members[winner])

    whose = (
        " by the full model; each candidate has its own" if scorer.own else " by every candidate"
    )
    facts = describe.sample_facts(problem.pooled) + describe.type_facts(problem)
    facts += problem.estimator.describe(problem, problem.scope, problem.nominal.sum(), whose)
    if scope_test is not None and scope_test.df:
        facts.append(("Scope", describe.test_text("J", scope_test) + " for the full model"))
    facts.append(("Search", _search_text(record, ranking)))
    if ranking.overruled is not None:
        model, gap = ranking.overruled
        choices["lp"] = model_label(terms, model)
        facts.append(
            (
                "Why BIC",
                f"it puts LP's choice {gap:.2f} behind, and LP stands only within {OVERRULE:g}",
            )
        )
    return Selection(
        table=table,
        terms=pl.DataFrame({term.label: scores.members[:, i] for i, term in enumerate(terms)}),
        best=best,
        criterion=ranking.criterion,
        choices=choices,
        c_mppp=penalties.c_mppp,
        c_lp=penalties.c_lp,
        n_candidates=ranking.n_candidates,
        n_skipped=ranking.n_skipped,
        exact=ranking.gap == 0,
        gap=ranking.gap,
        warnings=best.warnings,
        _facts=facts,
        _record=replace(record, request=replace(record.request, top=ranking.top)),
    )


def _table(scorer: Scorer, scores: Scores) -> pl.DataFrame:
    k, j = scorer.problem.sizes(scores.members)
    labels = np.array([status.label for status in Status], dtype=object)
    return pl.DataFrame(
        {
            "model": model_labels(scorer.problem.panel.terms, scores.members),
            "k": k,
            "j": j,
            "klic": scores.klic,
            **{name: scorer.values(scores, name) for name in ("mppp", "lp", "aic", "bic")},
            "n_moments": _whole(scores.n_moments),
            "df": _whole(scores.n_moments - k),
            "status": labels[scores.status].tolist(),
        },
        nan_to_null=bool(np.isnan(scores.klic).any()),
    )


def _whole(values: Floats) -> pl.Series | Ints:
    if np.isnan(values).any():
        return pl.Series(values, nan_to_null=True).cast(pl.Int64)
    return values.astype(np.int64)


def _search_text(record: Record, ranking: Ranking) -> str:
    request, size = record.request, count(ranking.n_candidates, "candidate")
    line = f"all {size}" if ranking.n_candidates > 1 else size
    if request.search != "exhaustive":
        line = f"{request.search}, a heuristic that can miss the best model: {size} visited"
    elif ranking.gap:
        line = (
            f"the best {ranking.top} found among {size} by the work limit (gap {ranking.gap:.3g})"
        )
    elif not ranking.complete:
        line = f"the exact top {ranking.top} of {size} ({ranking.n_skipped:,} ruled out by bounds)"
    if ranking.top != request.top:
        line = f"too many for a full table, so {line}"
    line += f", ranked by {ranking.criterion.upper()}"
    if ranking.criterion in ("lp", "mppp"):
        name = f"c_{ranking.criterion}"
        line += f" with {name} = {getattr(record.penalties, name):.3g}"
        line += " (automatic)" if getattr(request, name) == "auto" else ""
    status = ranking.scores.status
    if (rejected := status == Status.INFINITE).any():
        line += f"; rejected by the data: infinite KLIC ({rejected.sum():,})"
        status = status[~rejected]
    if failures := failure_counts(status):
        line += f"; not ranked: {failures}"
    return line
