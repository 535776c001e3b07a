"""A panel with its options, its types and the moment set that follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import KlicError
from klic.estimators.lean.extras import extra_moments
from klic.estimators.lean.moments import Lean, Sampling, lean_scope, make_lean
from klic.estimators.waves.remedies import way_out
from klic.gmm.data import Data, make_data
from klic.gmm.dropout import fit_dropout
from klic.gmm.families import get_family
from klic.gmm.pilot import fit_glm
from klic.gmm.scope import Plan, Scope, automatic_scope, make_scope
from klic.model.options import Options
from klic.panel.panel import Panel
from klic.panel.types import Typing, column_pairs

SCORES_ALONE = Plan(False, 0)
_UNITS_PER_MOMENT = 3


@dataclass(frozen=True)
class Problem:
    pooled: "Pooled"
    typings: Mapping[str, Typing]
    pairs: Bools  # (K, T, T), the pairs that give moments
    nominal: Ints  # (K,), each column's share of j
    scope: Scope
    lean: Lean | None = None  # what the scope was made from, if its moments are lean

    @property
    def panel(self) -> Panel:
        return self.pooled.panel

    @property
    def options(self) -> Options:
        return self.pooled.options

    @property
    def df(self) -> float:
        """The degrees of freedom of intervals and tests."""
        return self.panel.n_units - 1 if self.options.lean else np.inf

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
    """The pooled GLM: the part of the work that does not depend on the types."""

    panel: Panel
    options: Options
    data: Data
    glm: Floats
    sampling: Sampling
    columns: Bools  # those of the panel that `data` has

    def only(self, columns: Bools) -> "Pooled":
        """The GLM of a smaller model. It can be estimated, but is the start of no search."""
        data = self.data.only(columns)
        return replace(self, data=data, glm=fit_glm(data), columns=columns)

    def problem(self, typings: Mapping[str, Typing], plan: Plan | None = None) -> Problem:
        """Form the moments, as `plan` says or else as the options ask."""
        panel, options = self.panel, self.options
        pairs = column_pairs(panel, typings)
        nominal = pairs.sum(axis=(1, 2))
        if options.lean:
            return Problem(self, typings, pairs, nominal, *self._lean(typings, plan))
        if options.instruments == "covariate":
            pairs[panel.invariant] = np.eye(panel.n_waves, dtype=bool)
        if plan is None and options.collapse != "auto":
            plan = Plan(bool(options.collapse), options.max_lag)
        given = (self.data, pairs, self.glm, options.first_step)
        try:
            if plan is None:
                scope = automatic_scope(*given, options.max_lag, self.budget)
            else:
                scope = make_scope(*given, plan)
        except KlicError as error:
            raise type(error)(f"{str(error).strip()} {way_out(self, pairs, plan)}") from None
        return Problem(self, typings, pairs, nominal, scope)

    def _lean(self, typings: Mapping[str, Typing], plan: Plan | None) -> tuple[Scope, Lean]:
        """KLIC needs several units for each moment. Short of that it is of the scores alone."""
        extras = extra_moments(self.panel, typings, self.columns)
        if plan is None:
            room = _UNITS_PER_MOMENT * (self.data.n_columns + len(extras)) <= self.panel.n_units
            plan = Plan(False, None) if room or not extras else SCORES_ALONE
        extras = [] if plan == SCORES_ALONE else extras
        lean = make_lean(self.data, self.glm, extras, self.sampling, searched=True)
        return lean_scope(lean, self.data, plan), lean

    @property
    def budget(self) -> int:
        """N, or for a binary response the count of the rarer outcome if that is smaller."""
        panel = self.panel
        if self.data.family.name != "binomial" or (panel.y % 1).any():
            return panel.n_subjects
        events = int(panel.y.sum())
        return min(panel.n_subjects, events, panel.n_rows - events)


def pool(panel: Panel, options: Options) -> Pooled:
    weights, dropout = panel.weights, None
    if panel.staying is not None:
        dropout = fit_dropout(panel.staying)
        weights = dropout.weights * (panel.seen if weights is None else weights)
    instruments = None if options.lean else options.instruments
    data = make_data(panel, get_family(options.family), instruments, weights)
    sampling = Sampling(panel.provenance.timing != "none", panel.cluster, dropout, weights)
    return Pooled(
        panel, options, data, fit_glm(data), sampling, np.ones(len(panel.names), dtype=bool)
    )


def own_scope(scope: Scope, pairs: Bools, free: Bools) -> Scope:
    """The scope of one candidate's own columns, reduced by the same plan."""
    data = scope.data.only(free)
    return make_scope(data, pairs[free], fit_glm(data), scope.first_step, scope.plan)
