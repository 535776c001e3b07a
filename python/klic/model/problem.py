"""A panel with its options, its types and the moment set that follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.gmm.data import Data, make_data
from klic.gmm.families import get_family
from klic.gmm.pilot import fit_glm
from klic.gmm.scope import Plan, Scope, automatic_scope, make_scope
from klic.model.options import Options
from klic.panel.panel import Panel
from klic.panel.types import Typing, column_pairs


@dataclass(frozen=True)
class Problem:
    panel: Panel
    options: Options
    typings: Mapping[str, Typing]
    pairs: Bools  # (K, T, T), the pairs that give moments
    nominal: Ints  # (K,), each column's share of j
    scope: Scope

    def columns(self, members: Bools) -> Bools:
        """The columns (C, K) of candidates given by their terms (C, terms)."""
        owner = np.full(len(self.panel.names), -1)
        for index, term in enumerate(self.panel.terms):
            owner[term.columns] = index
        return np.column_stack([members, np.ones(len(members), dtype=bool)])[:, owner]

    def sizes(self, members: Bools) -> tuple[Ints, Ints]:
        """k and j (C,) of each candidate."""
        # einsum converts the booleans a few at a time; a matrix product would copy them all.
        k, j = np.einsum("ct,ts->sc", members, self._term_sizes)
        return k + self.panel.intercept, j + self.panel.intercept * self.nominal[0]

    @cached_property
    def _term_sizes(self) -> Ints:
        sizes = [(len(t.columns), self.nominal[t.columns].sum()) for t in self.panel.terms]
        return np.array(sizes, dtype=np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class Pooled:
    """The part of the work that does not depend on the types."""

    panel: Panel
    options: Options
    data: Data
    glm: Floats

    def problem(self, typings: Mapping[str, Typing], plan: Plan | None = None) -> Problem:
        """Form the moments, as `plan` says or else as the options ask."""
        panel, options = self.panel, self.options
        pairs = column_pairs(panel, typings)
        nominal = pairs.sum(axis=(1, 2))
        if options.instruments == "covariate":
            pairs[panel.invariant] = np.eye(panel.n_waves, dtype=bool)
        if plan is None and options.collapse == "auto":
            scope = automatic_scope(
                self.data, pairs, self.glm, options.first_step, options.max_lag, self.budget
            )
        else:
            plan = plan or Plan(bool(options.collapse), options.max_lag)
            scope = make_scope(self.data, pairs, self.glm, options.first_step, plan)
        return Problem(panel, options, typings, pairs, nominal, scope)

    @property
    def budget(self) -> int:
        """N, or for a binary response the count of the rarer outcome if that is smaller."""
        panel = self.panel
        if self.data.family.name != "binomial" or (panel.y % 1).any():
            return panel.n_subjects
        events = int(panel.y.sum())
        return min(panel.n_subjects, events, panel.n_rows - events)


def pool(panel: Panel, options: Options) -> Pooled:
    data = make_data(panel, get_family(options.family), options.instruments)
    return Pooled(panel, options, data, fit_glm(data))


def own_scope(scope: Scope, pairs: Bools, free: Bools) -> Scope:
    """The scope of one candidate's own columns, reduced by the same plan."""
    data = scope.data.only(free)
    return make_scope(data, pairs[free], fit_glm(data), scope.first_step, scope.plan)
