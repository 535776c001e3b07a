"""How much of a space a search lists, and how much work it may do."""

import numpy as np

from klic.arrays import Bools
from klic.errors import LimitError
from klic.estimators import choose
from klic.limits import check_memory
from klic.model.options import Options
from klic.panel.panel import Panel
from klic.selection.candidates import ModelSpace
from klic.selection.request import HEURISTICS, Request
from klic.wording import setting

MAX_TABLE = 2**18
# Under EBIC, unless the search is named "exhaustive": few of so many models have any weight.
MAX_AUTOMATIC_TABLE = 2**10
# Candidates × subjects × waves² × columns: the multiplications in one pass over every candidate.
MAX_WORK = 1e13
# What a search returns when a full table would pass either limit.
AUTOMATIC_TOP = 100
# A branch and bound stops after this many steps, unless it could fit every candidate.
MAX_STEPS = 200_000
ALWAYS_FINISHED = 2**22
_STEPS_PER_ROW = 10
# Up to this many candidates, going through them all costs less than a tree.
_WORTH_A_TREE = 128


def table_fits(panel: Panel, options: Options, space: ModelSpace) -> bool:
    """Whether a search with no `top` fits every candidate."""
    if space.listed is not None or space.size <= _WORTH_A_TREE:
        return True
    if space.size > MAX_TABLE or space.size * choose(options).work(panel) > MAX_WORK:
        return False
    try:
        check_memory(_table_bytes(space), "", "")
    except LimitError:
        return False
    return True


def list_candidates(
    panel: Panel, options: Options, space: ModelSpace, request: Request, n_jobs: int
) -> Bools | None:
    """The candidates to go through one by one, or None to leave them to a tree or a heuristic."""
    if request.search in HEURISTICS:
        return None
    top = request.top
    if request.search != "exhaustive":
        # Floors are slow where units are few, so a short list is gone through even for a `top`.
        top = top or AUTOMATIC_TOP if space.size > MAX_AUTOMATIC_TABLE else None
    size, work = space.size, choose(options).work(panel)
    task, remedy = f"A table of {size:,} candidates", f"Use {setting(top=AUTOMATIC_TOP)}."
    # Candidates with their own moments have no floors, so a tree saves them little.
    wants_tree = top is not None and options.moments != "own"
    if space.listed is not None:
        remedy = "List fewer `candidates`."
    elif size <= _WORTH_A_TREE:
        remedy = "Narrow the search with `keep` or `max_terms`."
    elif top is not None and min(top, size) > MAX_TABLE:
        raise LimitError(f"`top` is {top:,}, and a table's limit is {MAX_TABLE:,} rows. {remedy}")
    elif (top or 0) < size and (wants_tree or not table_fits(panel, options, space)):
        return None
    check_memory(_table_bytes(space), task, remedy)
    if n_jobs != 1 and size * work > MAX_WORK:
        import joblib

        work //= joblib.effective_n_jobs(int(n_jobs))
    if size * work > MAX_WORK:
        raise LimitError(
            f"{task} would take many hours. For this panel and these options the limit is "
            f"{int(MAX_WORK // work):,}, and it grows with `n_jobs`. {remedy}"
        )
    return space.everything()


def step_limit(panel: Panel, options: Options, space: ModelSpace, top: int) -> float:
    """A step is one model, or one set of models, examined."""
    affordable = MAX_WORK // choose(options).work(panel)
    if space.size <= min(ALWAYS_FINISHED, affordable):
        return np.inf
    return max(min(MAX_STEPS, affordable), _STEPS_PER_ROW * top)


def _table_bytes(space: ModelSpace) -> int:
    return space.size * (200 + 40 * len(space.keep))
