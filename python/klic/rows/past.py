"""What a subject's other rows give a row: a lag, a running sum, the first value or the mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import ArgumentError, count, listing
from klic.rows.roles import Roles
from klic.rows.timeline import Timeline
from klic.rows.variables import take
from klic.tables.values import Factor, Variable, is_missing
from klic.wording import either


@dataclass(frozen=True)
class Past:
    """A whole table, on which either language evaluates its history terms from the inside out."""

    timeline: Timeline
    variables: Mapping[str, Variable]
    # The rest is for new data. The rows that count in a subject's mean, which in a fit is put off
    # until the fitted rows are known:
    counted: Bools | None = None
    left_out: Ints | None = None  # (N,), the first wave that the fit had and these rows lack
    # For each call so far, in how many of a subject's first waves its lags leave it no value.
    delays: dict[str, int] = field(default_factory=dict)

    def along(
        self,
        function: str,
        code: str,
        inputs: list[str],
        rows: Ints,
        values: Variable,
        k: int,
        fill: object,
    ) -> Variable:
        """One function's value in every row, from its argument's `values` in some `rows`."""
        line, place = self.timeline, np.full(len(self.timeline.wave), -1)
        place[rows] = np.arange(len(rows))
        if not isinstance(values, Factor):  # an undefined value must not pass for a missing one
            values = take(np.append(np.where(np.isfinite(values), values, np.inf), 0), place)
        elif function in ("lag", "baseline"):
            values = take(Factor(np.append(values.codes, -1), values.levels), place)
        else:
            raise ArgumentError(
                f"{code!r} needs numbers, but has the levels {listing(values.levels)}.",
                f'Give it one level at a time, as in `{function}(g == "{values.levels[-1]}")`.',
            )
        if isinstance(fill, str) and not isinstance(values, Factor):
            raise ArgumentError(f"In {code!r}, `fill` must be a number, as the column is.")
        delay = 0 if fill is not None else k + max(self.delays.get(name, 0) for name in inputs)
        self.delays[code] = delay
        known, reach = line.subject >= 0, line.wave
        if function == "lag":
            values = _filled(take(values, line.earlier(k)), fill)
            reach = line.wave - k
        elif function == "baseline":
            values = take(values, first := line.first())
            reach = line.wave[first]
        elif function == "cumulative":
            values = _running_sum(line, np.asarray(values), fill, delay)
        elif self.counted is not None:
            values, reach = subject_means(line, np.asarray(values), self.counted), reach * 0 - 1
        if self.left_out is not None:
            known &= reach < self.left_out[line.subject]
        return take(values, np.where(known, np.arange(len(known)), -1))


def subject_means(timeline: Timeline, values: Floats, counted: Bools) -> Floats:
    """In every row, the mean of the subject's `counted` rows that have a value."""
    rows = counted & ~np.isnan(values)
    subject, n = timeline.subject[rows], len(timeline.ids)
    with np.errstate(invalid="ignore"):
        means = np.bincount(subject, values[rows], n) / np.bincount(subject, minlength=n)
    return np.append(means, np.nan)[timeline.subject]


def _filled(values: Variable, fill: object) -> Variable:
    if fill is None:
        return values
    if not isinstance(values, Factor):
        return np.where(np.isnan(values), np.float64(fill), values)  # type: ignore[arg-type]
    levels = list(dict.fromkeys([*values.levels, str(fill)]))
    return Factor(np.where(is_missing(values), levels.index(str(fill)), values.codes), levels)


def _running_sum(timeline: Timeline, values: Floats, fill: object, delay: int) -> Floats:
    """From `delay` waves after the subject's first row, until a wave with no value and no fill."""
    rows, first = timeline.rows, timeline.first()
    cells = timeline.wave[rows], timeline.subject[rows]
    entry = np.zeros(len(timeline.ids), dtype=np.int64)
    entry[cells[1]] = timeline.wave[first[rows]]
    grid = np.full((len(timeline.waves), len(entry)), np.nan)
    grid[cells] = values[rows]
    before = np.arange(len(grid))[:, None] < entry + delay
    grid = np.cumsum(np.where(before, 0, np.asarray(_filled(grid, fill))), axis=0)
    sums = np.full(len(values), np.nan)
    sums[rows] = np.where(before, np.nan, grid)[cells]
    return sums


def about_late_starts(timeline: Timeline, roles: Roles) -> list[str]:
    """Where most subjects start together, the others have probably missed the first visit."""
    codes = [code for code, reach in roles.summaries.items() if any(r.from_start for r in reach)]
    late = np.ones(len(timeline.ids), dtype=bool)
    late[timeline.subject[timeline.wave == 0]] = False
    if not codes or not 0 < late.mean() < 0.5:
        return []
    return [
        f"For {count(int(late.sum()), 'subject')} ({listing(timeline.ids.filter(late), 3)}), "
        f"{listing(codes)} starts after the first wave, {timeline.waves[0]}, in which they have no "
        "row. If they missed that visit, add a row for it with the value "
        f"{either('missing', 'NA')}; if they joined later, nothing is wrong."
    ]
