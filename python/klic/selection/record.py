"""What is needed to take a search up again."""

from dataclasses import dataclass

from klic.gmm.scope import Plan
from klic.model.criteria import Penalties
from klic.model.options import Options
from klic.model.problem import Problem, pool
from klic.panel.panel import Panel
from klic.panel.types import Typing
from klic.parallel import Runner
from klic.saved import saved
from klic.selection.candidates import Space
from klic.selection.scoring import Scorer
from klic.selection.search import Request


@saved("Record")
@dataclass(frozen=True)
class Record:
    """Whatever was chosen from the data (types, collapsing, constants) is fixed here."""

    panel: Panel
    options: Options
    typings: dict[str, Typing]
    plan: Plan
    space: Space
    request: Request
    penalties: Penalties

    def problem(self) -> Problem:
        return pool(self.panel, self.options).problem(self.typings, self.plan)

    def scorer(self, problem: Problem, runner: Runner) -> Scorer:
        own = self.request.moments == "own"
        criterion = "lp" if self.request.criterion == "auto" else self.request.criterion
        return Scorer(problem, own, criterion, self.penalties, runner)
