"""A ranking of candidate models."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from klic.arrays import Bools
from klic.errors import ArgumentError, count
from klic.plots.entry import Plotted
from klic.plots.figure import Figure
from klic.results import text
from klic.results.fit import Fit, ignores_selection
from klic.results.storage import Result
from klic.saved import saved
from klic.selection.record import SearchRecord
from klic.wording import Facts, function

_SHOWN = 5
# Within this many units of the winner, a model has over a third of its weight.
_CLOSE = 2


@dataclass(frozen=True, repr=False, eq=False)
class Ranked:
    """A selection without its winner's fit: all that a follow-up analysis needs."""

    table: pl.DataFrame
    terms: pl.DataFrame
    criterion: str
    choices: dict[str, str]
    c_mppp: float
    c_lp: float
    n_candidates: int
    n_skipped: int
    exact: bool
    warnings: list[str]
    _facts: Facts
    _record: SearchRecord
    # The most by which a model that was left out could beat the last row. None after a heuristic.
    gap: float | None = field(default=None, kw_only=True)
    screened: list[str] | None = field(default=None, kw_only=True)  # the terms that passed
    _findings: Facts = field(default_factory=list, kw_only=True)

    def __post_init__(self) -> None:
        if self.exact:
            object.__setattr__(self, "gap", 0.0)

    @property
    def _whole(self) -> bool:
        """Whether the table has every candidate."""
        return self.exact and self.table.height == self.n_candidates

    @property
    def _members(self) -> Bools:
        """The table's models (C, terms), among the terms that were searched."""
        passed = self._record.passed
        return self.terms.to_numpy()[:, slice(None) if passed is None else passed]


@saved("Selection")
@dataclass(frozen=True, repr=False, eq=False)
class Selection(Ranked, Plotted, Result):
    """The result of `klic_select`. docs/reference.md lists the fields."""

    best: Fit

    def plot(self, n: int = 20, *, terms: Any = None, ax: Any = None) -> Figure:
        """Plot the best `n` models as fit plus penalty, beside the terms that each contains."""
        return self._draw(terms, ax, n=n)

    def _page(self) -> text.Passage:
        choice = ("Choice", f"{self.criterion.upper()}: {self.best.model}")
        return text.page(
            text.facts([choice, *self._rivals()]),
            text.estimates(self.best.table, "term"),
            self._ranking(),
            text.facts(self._facts + self.best._tests() + self._findings),
            self.best._dropout_grid(),
            text.notes([ignores_selection()], self.warnings),
        )

    def _rivals(self) -> Facts:
        others: dict[str, list[str]] = {}
        vouched = self.criterion != "ebic" or (self.exact and not self.n_skipped)
        for criterion, model in self.choices.items():
            if vouched and model != self.best.model:
                others.setdefault(model, []).append(criterion.upper())
        lines = [
            ("" if i else "Others", f"{' and '.join(names)} would choose {model}")
            for i, (model, names) in enumerate(others.items())
        ]
        value = self.table[self.criterion]
        if close := int((value - value[0] < _CLOSE).sum()) - 1:
            partial = "at least " * (close + 1 == self.table.height < self.n_candidates)
            lines.append(("Rivals", f"{partial}{count(close, 'model')} within {_CLOSE} units"))
        return lines

    def _ranking(self) -> text.Passage:
        shown, criterion = self.table.head(_SHOWN).to_dict(), self.criterion
        shown["delta"] = shown[criterion] - shown[criterion][0]
        styles = dict.fromkeys(("klic", criterion, "delta"), ".2f")
        styles |= {"status": ""} if (shown["status"] != "ok").any() else {}
        more = self.table.height - _SHOWN
        return text.together(
            f"klic is a model's misfit, and {criterion} also charges for its k coefficients. "
            "Smaller is better.",
            text.table(shown, *["name"] * ("name" in shown), "model", "k", **styles),
            f"... and {more:,} more in the table" * (more > 0),
        )


def check_selection(selection: object) -> Ranked:
    if not isinstance(selection, Ranked):
        raise ArgumentError(f"`selection` must be a result of {function('klic_select')}.")
    return selection
