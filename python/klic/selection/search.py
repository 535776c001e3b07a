"""Run a search and rank its candidates."""

from collections import Counter
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from klic.arrays import Bools, Ints
from klic.errors import ArgumentError, FitError, LimitError, check_choice, check_whole
from klic.gmm.estimators import Status
from klic.limits import MAX_CANDIDATES, MAX_TABLE, MAX_WORK, check_memory
from klic.model.criteria import C_LP, C_MPPP, CRITERIA, OVERRULE
from klic.model.options import Options
from klic.model.remedies import way_out
from klic.panel.panel import Panel
from klic.saved import saved
from klic.selection.candidates import Space
from klic.selection.scoring import Scorer, Scores
from klic.selection.stepwise import search_stepwise
from klic.selection.top import search_top

# A candidate fitted alone takes roughly this many times as long as one in a batch.
_ALONE = 20


@saved("Request")
@dataclass(frozen=True)
class Request:
    criterion: str
    c_mppp: float | str
    c_lp: float | str
    moments: str
    search: str
    top: int | None

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("auto", *CRITERIA))
        check_choice("moments", self.moments, ("shared", "own"))
        check_choice("search", self.search, ("exhaustive", "forward", "backward", "stepwise"))
        for name in ("c_mppp", "c_lp"):
            c = getattr(self, name)
            if not (isinstance(c, str) and c == "auto"):
                check_constant(name, c, " or 'auto'")
        if self.top is not None:
            object.__setattr__(self, "top", check_whole("top", self.top, 1))

    def settled(self, options: Options) -> "Request":
        """The criterion stays "auto" only where BIC may overrule LP."""
        usual = options.lean and (self.c_mppp, self.c_lp) == (C_MPPP, C_LP)
        return replace(self, criterion="lp") if self.criterion == "auto" and not usual else self


@dataclass(frozen=True)
class Ranking:
    scores: Scores  # every candidate that was fitted, best first
    order: Ints  # each row's place among the candidates as they were scored
    n_candidates: int
    complete: bool  # every candidate in the space was fitted
    criterion: str  # the one that ranked
    overruled: tuple[Bools, float] | None = None  # LP's winner and how far it trails, if BIC ranked

    @property
    def n_skipped(self) -> int:
        return self.n_candidates - len(self.order)


def check_constant(name: str, c: object, otherwise: str = "") -> float:
    if not isinstance(c, Real) or isinstance(c, bool) or not 0 <= float(c) < np.inf:
        raise ArgumentError(f"`{name}` must be a number of at least zero{otherwise}, not {c!r}.")
    return float(c)


def list_candidates(
    panel: Panel, options: Options, space: Space, request: Request, n_jobs: int
) -> Bools | None:
    """All candidates of an exhaustive search, refusing one that would not finish."""
    if request.search != "exhaustive":
        return None
    whole = request.top is None or request.top > MAX_TABLE
    members = space.everything(MAX_TABLE if whole else MAX_CANDIDATES)
    remedy = 'Narrow the search with `keep` or `max_terms`, or use `search="stepwise"`.'
    task = f"A search of {len(members):,} candidates"
    per_row = 200 + 40 * len(panel.terms) if whole else 64 + len(panel.terms)
    check_memory(len(members) * per_row, task, remedy)

    alone = (options.scored_by, options.instruments, request.moments) != (
        "twostep", "covariate", "shared",
    )  # fmt: skip
    work = panel.x.size * (2 if options.lean else panel.n_waves) * (_ALONE if alone else 1)
    if n_jobs != 1 and len(members) * work > MAX_WORK:
        import joblib

        work //= joblib.effective_n_jobs(int(n_jobs))
    if len(members) * work > MAX_WORK:
        raise LimitError(
            f"{task} would take many hours. For this panel and these options the limit is "
            f"{int(MAX_WORK // work):,}, and it grows with `n_jobs`. {remedy}"
        )
    return members


def rank_candidates(
    scorer: Scorer, space: Space, members: Bools | None, request: Request
) -> Ranking:
    """Under "auto" LP ranks, unless its winner trails BIC's by more than `OVERRULE` on BIC."""
    ranking = _rank(scorer, space, members, request)
    if request.criterion != "auto":
        return ranking
    by_bic = replace(scorer, criterion="bic")
    if ranking.complete:
        order = by_bic.order(ranking.scores.take(np.argsort(ranking.order)))
        scores = ranking.scores.take(np.argsort(ranking.order)[order])
        rival = replace(ranking, scores=scores, order=order, criterion="bic")
    else:
        rival = _rank(by_bic, space, members, request)
    gap = float(np.subtract(*(by_bic.values(r.scores.take(slice(1)))[0] for r in (ranking, rival))))
    return replace(rival, overruled=(ranking.scores.members[0], gap)) if gap > OVERRULE else ranking


def _rank(scorer: Scorer, space: Space, members: Bools | None, request: Request) -> Ranking:
    with scorer.runner.bar(None if members is None else len(members), "models") as bar:
        if members is None:
            scores = search_stepwise(scorer, space, request.search, bar)
        elif request.top is None or space.names is not None:
            scores = scorer.score(members, bar)
        else:
            scores = search_top(scorer, members, request.top, bar)
    if not (scores.status == Status.OK).any():
        raise _all_failed(scorer, space, scores)
    order = scorer.order(scores)
    complete = members is not None and len(order) == len(members)
    size = len(order if members is None else members)
    return Ranking(scores.take(order), order, size, complete, scorer.criterion)


def failure_counts(status: Ints) -> str:
    counts = Counter(status[status != Status.OK].tolist())
    return ", ".join(f"{Status(code).label} ({n:,})" for code, n in counts.most_common())


def _all_failed(scorer: Scorer, space: Space, scores: Scores) -> FitError:
    problem, scope, why = scorer.problem, scorer.problem.scope, ""
    if (scores.status == Status.INFINITE).any():
        why = (
            f"KLIC is infinite when no weighting of the {scope.data.n_subjects:,} subjects can "
            f"satisfy all {scope.rank} moments. "
        )
    if space.listed is not None and not scores.members.all(axis=1).any():
        remedy = "The data reject them all: add the full formula to `candidates`."
    elif space.max_terms < len(space.keep):
        remedy = "The data reject every model of this size: leave `max_terms` out."
    elif problem.options.lean:
        remedy = "Fit the full formula with `klic_fit`."
    else:
        remedy = way_out(problem.pooled, problem.pairs, scope.plan)
    return FitError(f"Every candidate failed: {failure_counts(scores.status)}. {why}{remedy}")
