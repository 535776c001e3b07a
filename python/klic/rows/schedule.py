"""Give each row its subject and its wave."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from klic.arrays import Bools, Ints
from klic.errors import DataError, count, listing
from klic.rows.subjects import number_subjects
from klic.rows.waves import number_waves, wave_label
from klic.tables.frames import Column
from klic.tables.names import name_of

USE_LEAN = 'Or use `estimator="lean"`, which'
_ONE_ROW_EACH = (
    "No subject is seen in more than one wave. Check that `id` names the subject, not the row, and "
    "that the table is in long form."
)


@dataclass(frozen=True)
class Places:
    """Where some rows of the table lie on a grid of waves by subjects."""

    rows: Ints  # (n,), increasing
    subject: Ints  # (n,)
    wave: Ints  # (n,)
    ids: pl.Series  # (N,)
    waves: list[str]  # (T,)
    timing: str

    @property
    def cell(self) -> Ints:
        return self.subject.astype(np.int64) * len(self.waves) + self.wave

    def take(self, rows: Ints) -> "Places":
        """Some of the rows, on the same grid."""
        if len(rows) == len(self.rows):
            return self
        at = np.searchsorted(self.rows, rows)
        return replace(self, rows=rows, subject=self.subject[at], wave=self.wave[at])

    def present(self) -> tuple[Bools, Bools]:
        """Which subjects (N,) and which waves (T,) have a row."""
        subjects, waves = np.zeros(len(self.ids), bool), np.zeros(len(self.waves), bool)
        subjects[self.subject] = waves[self.wave] = True
        return subjects, waves

    def on(self, subjects: Bools, waves: Bools) -> "Places":
        """The same rows, on a grid of these subjects and waves alone."""
        return replace(
            self,
            subject=(np.cumsum(subjects, dtype=np.int32) - 1)[self.subject],
            wave=(np.cumsum(waves, dtype=np.int32) - 1)[self.wave],
            ids=self.ids.filter(subjects),
            waves=[label for label, kept in zip(self.waves, waves, strict=True) if kept],
        )


def place(ids: pl.Series, times: Column | None, rows: Ints, optional: bool) -> Places:
    """The waves are the distinct times. Without times, a subject's rows just count up."""
    if len(rows) < len(ids):
        ids = ids.gather(rows)
        times = times and replace(times, values=times.values.gather(rows))
    if times is None:
        subject, distinct = number_subjects(ids, None)
        return _counted(Places(rows, subject, rows, distinct, [], "none"), "none")
    wave, waves = number_waves(times, optional)
    subject, distinct = number_subjects(ids, wave)
    return Places(rows, subject, wave, distinct, waves, "waves")


def irregular(places: Places) -> bool:
    """Whether the times are no common schedule.

    There are then far more of them than any subject has. So there are in a rotating panel, but its
    subjects share their waves, and go from one to the next.
    """
    n_waves, most = len(places.waves), int(np.bincount(places.subject).max())
    if places.timing != "waves" or n_waves <= 2 * most:
        return False
    if n_waves > 10 * most or np.median(np.bincount(places.wave)) <= 2:
        return True
    subject, wave = np.divmod(np.unique(places.cell), n_waves)
    steps = np.diff(wave)[np.diff(subject) == 0]
    return bool(2 * (steps == 1).sum() < len(steps))


def as_visits(places: Places) -> Places:
    return _counted(places, "visits")


def _counted(places: Places, timing: str) -> Places:
    """Number each subject's distinct values of `wave` from zero."""
    frame = pl.DataFrame({"subject": places.subject, "wave": places.wave})
    rank = frame.select(pl.col("wave").rank("dense").over("subject")).to_series()
    wave = rank.to_numpy().astype(np.int32) - 1
    labels = [str(number + 1) for number in range(wave.max() + 1)]
    return replace(places, wave=wave, waves=labels, timing=timing)


def one_row_each(places: Places) -> list[str]:
    """A warning, if the subjects may in truth be rows."""
    return [_ONE_ROW_EACH] if np.bincount(places.subject).max() == 1 else []


def refuse_repeats(places: Places, times: Column | None, optional: bool) -> None:
    """`optional` says that the analysis could do without `time`."""
    cell = places.cell
    if times is None or (cell[1:] > cell[:-1]).all():
        return
    cell.sort()
    if len(repeated := cell[1:][cell[1:] == cell[:-1]]):
        at = int(np.argmax(places.cell == repeated[0]))
        who, when = places.ids[int(places.subject[at])], times.values[int(places.rows[at])]
        raise DataError(
            f"A subject can have one row in each wave, but {name_of(places.ids)!r} = "
            f"{listing([who])} is repeated at {times.name!r} = {wave_label(when)} "
            f"({count(len(repeated), 'duplicate row')} in all). Remove or combine the duplicates, "
            "or check `id` and `time`."
            + " If they are separate measurements in no order, leave `time` out."
            * optional
        )
