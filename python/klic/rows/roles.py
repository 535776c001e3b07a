"""What each column is for, as either language's formula parser reports it."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from klic.errors import ArgumentError, KlicError
from klic.saved import saved
from klic.wording import setting


def shifted(name: str, k: int) -> str:
    """The name of a column as it was `k` waves earlier."""
    return f"{name}[t-{k}]" if k else name


@saved("Lag")
@dataclass(frozen=True)
class Lag:
    """One call of lag(). It has no value where any of its variables was missing or absent."""

    code: str
    variables: list[str]
    k: int
    filled: bool

    @property
    def inputs(self) -> list[str]:
        return [shifted(name, self.k) for name in self.variables]


@dataclass(frozen=True)
class Uses:
    """The columns of one formula."""

    variables: Sequence[str]  # those that are read in their own wave
    as_factor: Collection[str] = ()  # those that the formula makes categorical, or reads as text
    inside: Collection[str] = ()  # those that are only arguments, so that their levels are no terms
    lags: Sequence[Lag] = ()

    @property
    def reads(self) -> list[tuple[str, int]]:
        """Each column, with how many waves back it is read."""
        lagged = [(name, lag.k) for lag in self.lags for name in lag.variables]
        return list(dict.fromkeys([*((name, 0) for name in self.variables), *lagged]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.reads))


@dataclass(frozen=True)
class Roles:
    id: str
    time: str | None
    model: Uses  # with the response and the offsets
    response: str | None  # the response, if it is a column as it stands
    outcomes: Sequence[str]  # the columns that the response is computed from
    counts: Sequence[str] = ()  # the successes and the failures of cbind()
    weights: str | None = None
    cluster: str | None = None
    dropout: Uses | None = None

    @property
    def lags(self) -> list[Lag]:
        return [*self.model.lags, *(self.dropout.lags if self.dropout else ())]

    def check(self, family: str) -> None:
        if self.id == self.time:
            raise ArgumentError(
                f"`id` and `time` are both {self.id!r}. Name two different columns."
            )
        if self.counts and family != "binomial":
            raise ArgumentError(
                f"`cbind(successes, failures)` is a binomial response, but the family is {family}. "
                f"Use {setting(family='binomial')}."
            )
        if self.time is None and (self.lags or self.dropout):
            raise ArgumentError(
                f"{'`dropout`' if self.dropout else '`lag()`'} needs the order of each subject's "
                "rows. Name the column that holds it as `time`."
            )


@contextmanager
def about_dropout() -> Iterator[None]:
    """Say which of the two formulas an error is about."""
    try:
        yield
    except KlicError as error:
        raise type(error)(f"In `dropout`: {error}") from None
