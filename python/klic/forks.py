"""Turn polars' endless wait in a forked process into an error.

A fork copies polars' thread pools but not their threads. polars cannot restart the pools, nor say
whether they were started, so a forked process tries a small query on a thread that it can abandon.
While that hangs, each call runs on such a thread too: those that need no pool still succeed.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import polars as pl

from klic.errors import KlicError

_HOME = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's process flags
_TICK_SECONDS, _TICKS = 0.01, 50
_REFUSAL = (
    "klic cannot do this in a worker that was forked after klic or polars had been used: polars "
    'would hang. Start the workers with `multiprocessing.get_context("spawn")` or with joblib.'
)


class _Errand(threading.Thread):
    """A call on a thread that can be abandoned."""

    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(daemon=True)
        self._work = work
        self.outcome: Future[Any] = Future()
        self.start()

    def run(self) -> None:
        try:
            self.outcome.set_result(self._work())
        except BaseException as error:
            self.outcome.set_exception(error)

    def waiting_place(self) -> tuple[int, int] | None:
        """Where the call is inside polars, unless it is known to be at work."""
        frame = sys._current_frames().get(self.ident or 0)
        if not frame or not frame.f_globals.get("__name__", "").startswith("polars"):
            return None
        busy = _status(f"task/{self.native_id}/stat")[:1] in ([b"R"], [b"D"])
        return None if busy else (id(frame), frame.f_lasti)


class _Fork:
    def __init__(self) -> None:
        self.hung = False
        self.probe = _Errand(_use_every_pool)
        self.probe.join(10 * _TICK_SECONDS)

    def run(self, work: Callable[[], Any]) -> Any:
        if not self.probe.is_alive():
            return work()
        # An abandoned call may hold locks, so no other follows it.
        if not self.hung:
            errand, place, ticks = _Errand(work), None, 0
            # Turns are counted, not seconds, so that a paused process does not pass for a hung one.
            while errand.is_alive() and (ticks < _TICKS or not self.probe.is_alive()):
                errand.join(_TICK_SECONDS)
                last, place = place, errand.waiting_place()
                ticks = ticks + 1 if place and place == last else 0
            if not errand.is_alive():
                return errand.outcome.result()
            self.hung = True
        raise KlicError(_REFUSAL)


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def watched(*args: Any, **kwargs: Any) -> Any:
        fork = None if isinstance(threading.current_thread(), _Errand) else _fork(os.getpid())
        return fork.run(lambda: function(*args, **kwargs)) if fork else function(*args, **kwargs)

    return watched


def guard(public: dict[str, Any], base: type) -> dict[str, Any]:
    """Guard the methods of the subclasses of `base`, and return the functions, guarded."""
    kinds = [kind for kind in public.values() if isinstance(kind, type) and issubclass(kind, base)]
    for owner in {owner for kind in kinds for owner in kind.__mro__[:-1]}:
        for name, member in list(vars(owner).items()):
            if name[0] == "_" and name not in ("__str__", "_repr_html_", "__reduce__"):
                continue
            if isinstance(member, FunctionType):
                setattr(owner, name, guarded(member))
            elif isinstance(member, property) and member.fget:
                setattr(owner, name, member.getter(guarded(member.fget)))
    functions = {name: guarded(f) for name, f in public.items() if not isinstance(f, type)}
    for function in functions.values():
        function.__module__ = "klic"  # where pickle must find this very object
    return functions


@cache
def _fork(pid: int) -> _Fork | None:
    # The flag tells of a fork that came before klic was imported.
    flagged = any(int(flags) & _FORKED_WITHOUT_EXEC for flags in _status("stat")[6:7])
    return _Fork() if pid != _HOME or flagged else None


def _use_every_pool() -> None:
    pl.Series([2, 1]).sort()
    pl.read_csv(b"a\n2\n1\n").lazy().group_by("a").len().collect()


def _status(file: str) -> list[bytes]:
    """Linux's fields for this process or one of its threads, from the state onwards."""
    try:
        return Path("/proc/self", file).read_bytes().rpartition(b")")[2].split()
    except OSError:
        return []
