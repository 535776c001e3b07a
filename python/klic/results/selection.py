"""A ranking of candidate models."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.errors import ArgumentError, check_whole, count
from klic.gmm.diagnostics import ChiSquare
from klic.gmm.estimators import Status
from klic.model.criteria import CRITERIA
from klic.model.labels import model_label, model_labels
from klic.results import describe, text
from klic.results.fit import IGNORES_SELECTION, Fit
from klic.results.storage import Result
from klic.selection.record import Record
from klic.selection.scoring import Scorer, Scores
from klic.selection.search import Ranking, failure_counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 5
# Within this many units of the winner, a model has over a third of its weight.
_CLOSE = 2


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Result):
    """The result of `klic_select`. docs/reference.md lists the fields."""

    table: pl.DataFrame
    terms: pl.DataFrame
    best: Fit
    criterion: str
    choices: dict[str, str]
    c_mppp: float
    c_lp: float
    n_candidates: int
    n_skipped: int
    exact: bool
    warnings: list[str]
    _facts: text.Facts
    _record: Record

    @property
    def _whole(self) -> bool:
        """Whether the table has every candidate."""
        return self.exact and self.table.height == self.n_candidates

    def plot(self, n: int = 20) -> "Figure":
        """Plot the best `n` models as fit plus penalty, beside the terms that each contains."""
        from klic.plots import models

        n = check_whole("n", n, 1)
        return models.ranking(
            self.table.head(n), self.terms.head(n), self.criterion, self.n_candidates
        )

    def __str__(self) -> str:
        shown = self.table.head(_SHOWN)
        value = self.table[self.criterion]
        columns = {name: shown[name].to_list() for name in ("name", "model") if name in shown}
        left = len(columns)
        columns |= {name: text.fixed(shown[name], 0) for name in ("k", "j")}
        columns |= {name: text.fixed(shown[name], 2) for name in ("klic", self.criterion)}
        columns["delta"] = text.fixed((value - value[0]).head(_SHOWN), 2)
        if (shown["status"] != "ok").any():
            columns["status"] = shown["status"].to_list()
        ranking = text.grid(columns, left)
        if self.table.height > _SHOWN:
            ranking += f"\n... and {self.table.height - _SHOWN:,} more in the table"

        chosen: dict[str, list[str]] = {}
        for criterion, model in self.choices.items():
            chosen.setdefault(model, []).append(criterion.upper())
        lines = [
            ("" if i else "Choice", f"{', '.join(names)}: {model}")
            for i, (model, names) in enumerate(chosen.items())
        ]
        if rivals := int((value - value[0] < _CLOSE).sum()) - 1:
            partial = "at least " if rivals + 1 == self.table.height < self.n_candidates else ""
            lines.append(("Rivals", f"{partial}{count(rivals, 'model')} within {_CLOSE} units"))
        return text.page(
            f"Model selection by penalized KLIC\n{text.facts(self._facts)}",
            f"{ranking}\n{text.facts(lines)}",
            f"{text.coefficient_grid(self.best.table)}\n{text.facts(self.best._tests())}",
            text.notes([IGNORES_SELECTION], self.warnings),
        )


def check_selection(selection: object) -> Selection:
    if not isinstance(selection, Selection):
        raise ArgumentError("`selection` must be a result of `klic_select`.")
    return selection


def make_selection(
    record: Record, scorer: Scorer, ranking: Ranking, best: Fit, scope_test: ChiSquare | None
) -> Selection:
    problem, request, penalties = scorer.problem, record.request, record.penalties
    terms, scores = problem.panel.terms, ranking.scores.take(slice(request.top))
    table = _table(scorer, scores)
    if record.space.names is not None:
        names = pl.Series("name", record.space.names).gather(ranking.order[: request.top])
        table = table.insert_column(0, names)

    # A search that left candidates out was steered by its own criterion, and vouches for no other.
    choices = {request.criterion: best.model}
    for criterion in CRITERIA if ranking.complete else ():
        winner = scorer.order(ranking.scores, criterion)[0]
        choices[criterion] = model_label(terms, ranking.scores.members[winner])

    whose = (
        " by the full model; each candidate has its own" if scorer.own else " by every candidate"
    )
    facts = describe.sample_facts(problem.panel, problem.options) + describe.type_facts(problem)
    facts += describe.moment_facts(problem.options, problem.scope, problem.nominal.sum(), whose)
    if scope_test is not None:
        facts.append(("Scope", describe.test_text("J", scope_test) + " for the full model"))
    facts.append(("Search", _search_text(record, ranking)))
    return Selection(
        table=table,
        terms=pl.DataFrame({term.label: scores.members[:, i] for i, term in enumerate(terms)}),
        best=best,
        criterion=request.criterion,
        choices=choices,
        c_mppp=penalties.c_mppp,
        c_lp=penalties.c_lp,
        n_candidates=ranking.n_candidates,
        n_skipped=ranking.n_skipped,
        exact=request.search == "exhaustive",
        warnings=best.warnings,
        _facts=facts,
        _record=record,
    )


def _table(scorer: Scorer, scores: Scores) -> pl.DataFrame:
    k, j = scorer.problem.sizes(scores.members)
    n_moments = pl.Series(scores.n_moments, nan_to_null=True).cast(pl.Int64)
    return pl.DataFrame(
        {
            "model": model_labels(scorer.problem.panel.terms, scores.members),
            "k": k,
            "j": j,
            "klic": scores.klic,
            **{name: scorer.values(scores, name) for name in ("mppp", "lp", "aic", "bic")},
            "n_moments": n_moments,
            "df": n_moments - pl.Series(k),
            "status": pl.Series([s.label for s in Status]).gather(scores.status.astype(np.int64)),
        },
        nan_to_null=bool(np.isnan(scores.klic).any()),
    )


def _search_text(record: Record, ranking: Ranking) -> str:
    request, size = record.request, count(ranking.n_candidates, "candidate")
    line = f"all {size}" if ranking.n_candidates > 1 else size
    if request.search != "exhaustive":
        line = f"{request.search}, a heuristic that can miss the best model: {size} visited"
    elif not ranking.complete:
        line = f"the exact top {request.top} of {size} ({ranking.n_skipped:,} ruled out by bounds)"
    line += f", ranked by {request.criterion.upper()}"
    if request.criterion in ("lp", "mppp"):
        name = f"c_{request.criterion}"
        line += f" with {name} = {getattr(record.penalties, name):.3g}"
        line += " (automatic)" if getattr(request, name) == "auto" else ""
    if failures := failure_counts(ranking.scores.status):
        line += f"; not ranked: {failures}"
    return line
