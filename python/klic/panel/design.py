"""What either language's formula engine hands to the core."""

from collections.abc import Sequence
from dataclasses import dataclass

from klic.arrays import Floats
from klic.saved import saved


@saved("Term")
@dataclass(frozen=True)
class Term:
    """Design columns that enter or leave a model together."""

    label: str
    code: str  # the label as it is written in a formula
    columns: list[int]
    variables: list[str]  # the columns of the data that it is computed from
    factors: list[str]  # the parts of an interaction, or the term itself
    categorical: list[str]  # those of the factors that are categorical


@dataclass(frozen=True)
class Design:
    """One value for each row of the Sample. The intercept, if there is one, is column 0."""

    response: str
    y: Floats
    names: list[str]
    columns: Sequence[Floats]
    terms: list[Term]
    intercept: bool
    offset: Floats | None
    offsets: list[str]  # the offset terms as they are written in a formula


@dataclass(frozen=True)
class Subset:
    """A candidate, or the terms to keep, as its language parsed it: each term's factors."""

    terms: list[list[str]]
    name: str | None = None
    response: str | None = None
    intercept: bool = True
    offsets: Sequence[str] = ()
