"""Gather a ranking into a Selection."""

from dataclasses import replace

import numpy as np
import polars as pl

from klic.arrays import Floats, Ints
from klic.gmm.fitting import Status
from klic.model.estimator import FullFit
from klic.model.labels import model_label, model_labels
from klic.results import describe
from klic.results.fit import Fit
from klic.results.search_facts import allow_for_screen, misfit_facts, missing_facts, search_facts
from klic.results.selection import Selection
from klic.selection.request import Request
from klic.selection.run import Outcome, winners
from klic.selection.scoring import Scorer, Scores


def make_selection(outcome: Outcome, asked: Request, best: Fit, full: FullFit) -> Selection:
    record, scorer, ranking = outcome.record, outcome.scorer, outcome.ranking
    problem, penalties, screened = scorer.problem, record.penalties, record.passed is not None
    terms, scores = problem.panel.terms, ranking.scores.take(slice(ranking.top))
    table = _table(scorer, scores)
    if record.space.names is not None:
        names = pl.Series("name", record.space.names).gather(ranking.order[: ranking.top])
        table = table.insert_column(0, names)

    choices = {name: model_label(terms, model) for name, model in winners(outcome, asked).items()}
    whose = (
        " by the full model; each candidate has its own" if scorer.own else " by every candidate"
    )
    facts = describe.facts(problem, problem.scope, problem.nominal.sum(), whose)
    if full and full[1].df and not scores.members[0].all():
        facts.append(("Full fit", describe.test_text("J", full[1]) + " with every term"))
    best = allow_for_screen(best, outcome)
    members = np.asfortranarray(record.widened(scores.members))
    return Selection(
        table=table,
        terms=pl.DataFrame(members, [term.label for term in record.all_terms], orient="row"),
        best=best,
        criterion=ranking.criterion,
        choices=choices,
        c_mppp=penalties.c_mppp,
        c_lp=penalties.c_lp,
        n_candidates=ranking.n_candidates,
        n_skipped=ranking.n_skipped,
        exact=ranking.gap == 0 and not screened,
        gap=ranking.gap or None,
        warnings=best.warnings,
        _facts=facts + search_facts(outcome, asked),
        _record=replace(record, request=replace(record.request, top=ranking.top)),
        screened=[term.label for term in terms] if screened else None,
        _findings=missing_facts(outcome.offer) + misfit_facts(best, outcome),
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
            "ebic": scorer.values(scores, "ebic") / scorer.penalties.inflation,
        },
        nan_to_null=bool(np.isnan(scores.klic).any()),
    )


def _whole(values: Floats) -> pl.Series | Ints:
    if np.isnan(values).any():
        return pl.Series(values, nan_to_null=True).cast(pl.Int64)
    return values.astype(np.int64)
