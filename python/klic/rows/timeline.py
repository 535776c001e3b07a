"""Give each row of a table its subject and its wave."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from klic.arrays import Bools, Ints
from klic.errors import DataError, count, listing
from klic.rows.subjects import number_subjects
from klic.rows.waves import number_waves, wave_label
from klic.tables.frames import Column
from klic.tables.values import name_of

# A wave is unscheduled if it has under this share of the rows of the regular waves on both sides.
_RARE_BETWEEN = 0.25
# At the end the share is lower, since follow-up thins out of itself.
_RARE_AFTER = 0.1
REMOVE_UNSCHEDULED = (
    "Remove the rows of unscheduled visits from the table itself, or give them the time of the "
    "visit that they stand for."
)


@dataclass(frozen=True)
class Timeline:
    """Where a table's rows lie on a grid of waves by subjects. A row that is not on it has -1."""

    subject: Ints  # (n,)
    wave: Ints  # (n,)
    ids: pl.Series  # (N,)
    waves: list[str]  # (T,)
    # "waves" are the distinct times. "visits" are each subject's first, second, ... row by time,
    # and under "none" there is no time, and a subject's rows are in no order.
    timing: str

    @property
    def rows(self) -> Ints:
        return positions(self.subject >= 0)

    def cells(self, rows: Ints) -> Ints:
        return at(self.subject, rows).astype(np.int64) * len(self.waves) + at(self.wave, rows)

    def earlier(self, k: int) -> Ints:
        """For each row, the same subject's row `k` waves before, or -1."""
        cell = self.cells(np.arange(len(self.wave)))
        wanted, order = cell - min(k, len(self.waves)), np.argsort(cell, kind="stable")
        found = order[np.searchsorted(cell, wanted, sorter=order)]
        return np.where((self.wave >= k) & (cell[found] == wanted), found, -1)

    def first(self) -> Ints:
        """For each row, its subject's first, or -1."""
        rows, first = self.rows, np.full(len(self.ids) + 1, -1)
        rows = rows[np.argsort(self.cells(rows))]
        subjects, starts = np.unique(self.subject[rows], return_index=True)
        first[subjects] = rows[starts]
        return first[self.subject]

    def refuse_repeats(self, rows: Ints, times: Column | None, optional: bool = False) -> None:
        """`optional` says that the analysis could do without `time`."""
        cell = self.cells(rows)
        if times is None or (cell[1:] > cell[:-1]).all():
            return
        cell.sort()
        if len(repeated := cell[1:][cell[1:] == cell[:-1]]):
            row = int(rows[np.argmax(self.cells(rows) == repeated[0])])
            raise DataError(
                f"A subject can have one row in each wave, but {name_of(self.ids)!r} = "
                f"{listing([self.ids[int(self.subject[row])]])} is repeated at {times.name!r} = "
                f"{wave_label(times.values[row])} ({count(len(repeated), 'duplicate row')} in "
                "all). Remove or combine the duplicates, or check `id` and `time`."
                + " If they are separate measurements in no order, leave `time` out."
                * optional
            )


def positions(mask: Bools) -> Ints:
    rows = np.arange(len(mask), dtype=np.int32 if len(mask) < 2**31 else np.int64)
    return rows if mask.all() else rows[mask]


def at(values: Ints, rows: Ints) -> Ints:
    """The values in some increasing rows, with no copy if those are all."""
    return values if len(rows) == len(values) else values[rows]


def lay_out(ids: pl.Series, times: Column | None, mask: Bools, optional: bool) -> Timeline:
    """Place the rows of `mask` at their distinct times. Without times, a subject's just count up.

    `optional` says that the analysis could do without `time`.
    """
    if not (every := mask.all()):
        ids = ids.filter(mask)
        times = times and replace(times, values=times.values.filter(mask))
    wave, waves = (positions(mask), []) if times is None else number_waves(times, optional)
    subject, distinct = number_subjects(ids, wave if times else None)
    if not every:
        placed = np.full((2, len(mask)), -1, dtype=np.int32)
        placed[:, mask] = subject, wave
        subject, wave = placed
    timeline = Timeline(subject, wave, distinct, waves, "waves")
    return timeline if times else counted(timeline, "none")


def visits_if_irregular(
    ids: pl.Series, times: Column | None, mask: Bools, visited: Bools, visits: bool
) -> Timeline:
    """The rows of `mask` in their waves, or else those `visited` in their subjects' visits."""
    timeline = lay_out(ids, times, mask, visits)
    if not (visits and irregular(timeline)):
        return timeline
    return counted(timeline if visited is mask else lay_out(ids, times, visited, visits))


def unscheduled(timeline: Timeline, seen: Bools, time: str) -> tuple[str, str]:
    """Describe the waves in which few rows are `seen`: those between regular ones, and those after.

    Either text is empty if there is no such wave.
    """
    rows = positions(seen & (timeline.subject >= 0))
    sizes = np.bincount(at(timeline.wave, rows), minlength=1) if timeline.timing != "none" else [0]
    later, regular = np.maximum.accumulate(sizes[::-1])[::-1], sizes[0]
    between: list[int] = []
    after: list[int] = []
    for wave in np.flatnonzero(sizes).tolist():
        if sizes[wave] < _RARE_BETWEEN * min(regular, later[wave]):
            between += [wave] * (timeline.timing == "waves")
        elif later[wave] < _RARE_AFTER * regular:
            after.append(wave)
        else:
            regular = sizes[wave]

    def described(waves: list[int]) -> str:
        few = rows[np.isin(timeline.wave[rows], waves)]
        who = timeline.ids.gather(np.unique(timeline.subject[few]))
        named = f"({name_of(who)!r} = {listing(who, 4)})"
        if timeline.timing == "visits":
            return (
                f"{time!r} follows no common schedule, so visits are counted, and there are more "
                f"than {waves[0]} for only {count(len(who), 'subject')} {named}."
            )
        return (
            f"{time!r} is {listing([timeline.waves[w] for w in waves], 4)} in only "
            f"{count(len(few), 'row')} {named}, yet counts as a wave for everyone."
        )

    return described(between) if between else "", described(after) if after else ""


def irregular(timeline: Timeline) -> bool:
    """Whether the times are no common schedule.

    There are then far more of them than any subject has. So there are in a rotating panel, but its
    subjects share their waves, and go from one to the next.
    """
    rows, n_waves = timeline.rows, len(timeline.waves)
    most = int(np.bincount(at(timeline.subject, rows)).max())
    if timeline.timing != "waves" or n_waves <= 2 * most:
        return False
    if n_waves > 10 * most or np.median(np.bincount(timeline.wave[rows])) <= 2:
        return True
    subject, wave = np.divmod(np.unique(timeline.cells(rows)), n_waves)
    steps = np.diff(wave)[np.diff(subject) == 0]
    return bool(2 * (steps == 1).sum() < len(steps))


def counted(timeline: Timeline, timing: str = "visits") -> Timeline:
    """Number each subject's distinct waves from zero."""
    frame = pl.DataFrame({"subject": timeline.subject, "wave": timeline.wave})
    rank = frame.select(pl.col("wave").rank("dense").over("subject")).to_series()
    wave = np.where(timeline.subject < 0, -1, rank.to_numpy().astype(np.int32) - 1)
    labels = [str(number + 1) for number in range(wave.max() + 1)]
    return replace(timeline, wave=wave, waves=labels, timing=timing)
