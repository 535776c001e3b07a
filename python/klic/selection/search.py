"""Run a search and rank its candidates."""

from collections import Counter
from dataclasses import dataclass
from numbers import Real

import numpy as np

from klic.arrays import Bools, Ints
from klic.errors import ArgumentError, FitError, LimitError, check_choice, check_whole
from klic.gmm.estimators import Status
from klic.limits import MAX_CANDIDATES, MAX_TABLE, MAX_WORK, check_memory
from klic.model.criteria import CRITERIA
from klic.model.options import Options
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
        if self.criterion == "auto":
            object.__setattr__(self, "criterion", "lp")
        check_choice("moments", self.moments, ("shared", "own"))
        check_choice("search", self.search, ("exhaustive", "forward", "backward", "stepwise"))
        for name in ("c_mppp", "c_lp"):
            c = getattr(self, name)
            if not (isinstance(c, str) and c == "auto"):
                check_constant(name, c, " or 'auto'")
        if self.top is not None:
            object.__setattr__(self, "top", check_whole("top", self.top, 1))


@dataclass(frozen=True)
class Ranking:
    scores: Scores  # every candidate that was fitted, best first
    order: Ints  # each row's place among the candidates as they were scored
    n_candidates: int
    complete: bool  # every candidate in the space was fitted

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

    alone = (options.estimator, options.instruments, request.moments) != (
        "twostep", "covariate", "shared",
    )  # fmt: skip
    work = panel.x.size * panel.n_waves * (_ALONE if alone else 1)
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
    with scorer.runner.bar(None if members is None else len(members), "models") as bar:
        if members is None:
            scores = search_stepwise(scorer, space, request.search, bar)
        elif request.top is None or space.names is not None:
            scores = scorer.score(members, bar)
        else:
            scores = search_top(scorer, members, request.top, bar)
    if not (scores.status == Status.OK).any():
        raise _all_failed(scorer, scores)
    order = scorer.order(scores)
    complete = members is not None and len(order) == len(members)
    return Ranking(scores.take(order), order, len(order if members is None else members), complete)


def failure_counts(status: Ints) -> str:
    counts = Counter(status[status != Status.OK].tolist())
    return ", ".join(f"{Status(code).label} ({n:,})" for code, n in counts.most_common())


def _all_failed(scorer: Scorer, scores: Scores) -> FitError:
    scope = scorer.problem.scope
    fewer = "a smaller `max_lag`" if scope.plan.collapse else "`collapse=True`"
    if (scores.status == Status.INFINITE).any():
        why = (
            f"KLIC is infinite when no weighting of the {scope.data.n_subjects:,} subjects can "
            f"satisfy all {scope.rank} moments: there are too many, or some are far from valid. "
            f"Try {fewer}, safer `types`, or terms for the waves."
        )
    else:
        why = f'Try {fewer}, `estimator="twostep"`, `instruments="covariate"`, or fewer terms.'
    return FitError(f"Every candidate failed: {failure_counts(scores.status)}. {why}")
