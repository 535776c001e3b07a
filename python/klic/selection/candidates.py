"""The candidate models. Each is a row of booleans, one for each of the scope's terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from klic.arrays import Bools
from klic.errors import ArgumentError, LimitError, check_whole, listing, suggest
from klic.formulas.design import Subset, Term
from klic.model.labels import model_label
from klic.panel.panel import Panel
from klic.saved import saved
from klic.selection.counting import count_sets


@saved("Space")
@dataclass(frozen=True)
class Space:
    """The models that a search may choose from."""

    needs: Bools  # (terms, terms): a model with the row's term must have the column's
    keep: Bools  # (terms,)
    max_terms: int
    listed: Bools | None  # (C, terms), if the user listed the candidates
    names: list[str] | None

    @cached_property
    def size(self) -> int:
        """The number of models."""
        if self.listed is not None:
            return len(self.listed)
        rest, most = ~self.keep, self.max_terms - int(self.keep.sum())
        return count_sets(self.needs[rest][:, rest], most) - (not self.keep.any())

    def allows(self, members: Bools) -> Bools:
        """Which of the models (C, terms) belong to a space that is not `listed`."""
        size = members.sum(axis=1)
        lacking = ((members @ self.needs) | self.keep) & ~members
        return ~lacking.any(axis=1) & (size > 0) & (size <= self.max_terms)

    def neighbours(self, model: Bools, add: bool, drop: bool) -> Bools:
        """The models one term away."""
        flipped = (model ^ np.eye(len(model), dtype=bool))[np.where(model, drop, add)]
        return flipped[self.allows(flipped)]

    def everything(self, limit: int) -> Bools:
        """All the models, built up term by term so that too many are noticed early."""
        if self.listed is not None:
            return self.listed
        members, size = self.keep[None].copy(), np.array([self.keep.sum()], dtype=np.int16)
        for term in np.argsort(self.needs.sum(axis=1), kind="stable"):
            if self.keep[term]:
                continue
            grows = members[:, self.needs[term]].all(axis=1) & (size < self.max_terms)
            if len(members) + grows.sum() > limit + (not self.keep.any()):
                raise LimitError(f"{len(self.keep)} terms give more than {limit:,} candidates.")
            grown = members[grows]
            grown[:, term] = True
            members, size = np.vstack([members, grown]), np.concatenate([size, size[grows] + 1])
        return members if self.keep.any() else members[1:]


def make_space(
    panel: Panel, candidates: list[Subset] | None, keep: list[Subset] | None, max_terms: int | None
) -> Space:
    terms = panel.terms
    if not terms:
        raise ArgumentError("The formula has no terms to choose among. Add some, or use klic_fit.")
    margins, coding = _requirements(terms, panel.intercept)
    needs = _closure(margins | coding)
    kept = np.zeros(len(terms), dtype=bool)
    if candidates is not None:
        if keep or max_terms is not None:
            raise ArgumentError("Give either `candidates`, or `keep` and `max_terms`, not both.")
        listed = _listed(panel, candidates, coding)
        named = any(candidate.name for candidate in candidates)
        names = [candidate.name or "" for candidate in candidates] if named else None
        return Space(needs, kept, len(terms), listed, names)
    for subset in keep or []:
        kept |= _match(subset, terms, "keep")
    kept |= kept @ needs
    most = len(terms) if max_terms is None else check_whole("max_terms", max_terms, 1)
    if most < kept.sum():
        raise ArgumentError(
            f"`max_terms` is {most}, but `keep` alone needs {kept.sum()} terms. Raise `max_terms`."
        )
    return Space(needs, kept, most, None, None)


def _requirements(terms: list[Term], intercept: bool) -> tuple[Bools, Bools]:
    """Two (terms, terms) relations: marginality, and what a term's factor coding relies on.

    A factor loses a level when another term already spans that margin. Without that term the
    remaining columns would not be the model that the label names.
    """
    sets = [frozenset(term.factors) for term in terms]
    spans = [{own - {f} for f in t.categorical} for own, t in zip(sets, terms, strict=True)]
    margins = np.array([[other < own for other in sets] for own in sets])
    coding = np.zeros_like(margins)
    for i in range(len(terms)):
        for margin in spans[i] - ({frozenset()} if intercept else set()):
            holders = [u for u in range(len(terms)) if sets[u] == margin]
            holders += [u for u in range(i) if margin in spans[u]]
            coding[i, holders[:1]] = True
    return margins, coding


def _closure(relation: Bools) -> Bools:
    while ((wider := relation | (relation @ relation)) != relation).any():
        relation = wider
    return relation


def _match(subset: Subset, terms: list[Term], argument: str) -> Bools:
    index = {frozenset(term.factors): i for i, term in enumerate(terms)}
    model = np.zeros(len(terms), dtype=bool)
    for factors in subset.terms:
        if frozenset(factors) not in index:
            label = ":".join(factors)
            raise ArgumentError(
                f"`{argument}` has the term {label!r}, which is not in the formula. "
                + suggest(label, [term.label for term in terms])
            )
        model[index[frozenset(factors)]] = True
    return model


def _listed(panel: Panel, candidates: list[Subset], coding: Bools) -> Bools:
    if not candidates:
        raise ArgumentError("`candidates` is empty. List at least one model, or leave it out.")
    models = []
    for candidate in candidates:
        model = _match(candidate, panel.terms, "candidates")
        label = model_label(panel.terms, model)
        if candidate.response not in (None, panel.response):
            raise ArgumentError(
                f"A candidate has the response {candidate.response!r}. All must have the "
                f"formula's, {panel.response!r}."
            )
        if not set(candidate.offsets) <= set(panel.offsets):
            raise ArgumentError(
                f"The candidate {label!r} has an offset that the formula lacks. Put offsets in the "
                "formula, from where every candidate takes them."
            )
        if (panel.intercept and not candidate.intercept) or not (panel.intercept or model.any()):
            raise ArgumentError(
                f"The candidate {label!r} differs from the formula in its intercept. Candidates "
                "have one if and only if the formula does."
            )
        if (lacking := (model @ coding) & ~model).any():
            missing = [term.label for term, x in zip(panel.terms, lacking, strict=True) if x]
            raise ArgumentError(
                f"The candidate {label!r} has a factor whose coding relies on {listing(missing)}. "
                "Add that term to the candidate."
            )
        models.append(model)
    return np.array(models)
