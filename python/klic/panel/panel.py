"""The validated panel: the design on a grid of waves by subjects."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.errors import ArgumentError, DataError, LimitError, listing
from klic.limits import MAX_COLUMNS, check_memory
from klic.panel.design import Design, Term
from klic.panel.response import check_range, check_waves
from klic.panel.sample import Provenance, Sample, check_finite, constant_column
from klic.panel.values import Factor
from klic.saved import saved

# A column is collinear when the earlier ones leave less than this share of its variance.
_COLLINEAR = 1e-10


@saved("Staying")
@dataclass(frozen=True)
class Staying:
    """The design of the dropout model, on its own S waves: the study's, without the last.

    A lag can leave the panel with fewer waves than that. Arrays are zero where not `at_risk`.
    """

    formula: str
    names: list[str]
    x: Floats  # (Q, S, N), with the intercept
    at_risk: Bools  # (S, N): the response was seen in this wave
    stays: Bools  # (S, N): and again in some later one
    earlier: Ints  # (T,): how many of the S waves come before each of the panel's


@saved("Panel")
@dataclass(frozen=True)
class Panel:
    """Arrays are zero where a subject lacks a wave. Subjects are in the order of their ids."""

    y: Floats  # (T, N)
    x: Floats  # (K, T, N)
    offset: Floats | None  # (T, N)
    seen: Bools  # (T, N)
    response: str
    names: tuple[str, ...]
    terms: list[Term]
    intercept: bool
    offsets: list[str]
    centre: Floats  # (K,), zero without an intercept
    scale: Floats  # (K,)
    invariant: Bools  # (K,), constant within each subject
    flat: Bools  # (K, T), constant within the wave
    kinds: dict[str, str]  # each variable: 'time-invariant', 'wave only' or 'time-varying'
    provenance: Provenance
    weights: Floats | None = None  # (T, N), positive where seen, and averaging one there
    trials: Floats | None = None  # (T, N); `y` is then the proportion of successes
    cluster: Ints | None = None  # (N,), numbered from 0 without gaps
    # With it, a subject that informs the dropout model stays, even if `seen` in no wave.
    staying: Staying | None = None

    @property
    def n_units(self) -> int:
        """The independent units: clusters if there are any, and otherwise subjects."""
        return self.n_subjects if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def n_waves(self) -> int:
        return self.seen.shape[0]

    @property
    def n_subjects(self) -> int:
        return self.seen.shape[1]

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.seen))

    def by_row(self, grid: Floats) -> Floats:
        """Values on the (T, N) grid, in the order of the caller's rows."""
        wave, subject = self.provenance.wave, self.provenance.subject
        values = np.empty(len(wave))
        for start in range(0, len(wave), 2**16):  # in slices, since indexing copies the indices
            part = slice(start, start + 2**16)
            values[part] = grid[wave[part], subject[part]]
        return values

    def resample(self, subjects: Ints, family: str) -> "Panel":
        """A bootstrap sample. It keeps the original's `provenance`, so it is only for scoring."""
        x, seen = self.x[:, :, subjects], self.seen[:, subjects]
        panel = replace(
            self,
            y=self.y[:, subjects],
            x=x,
            offset=None if self.offset is None else self.offset[:, subjects],
            seen=seen,
            flat=np.array([_variation(column, seen)[1] for column in x]),
        )
        _check_estimable(panel, family)
        return panel


def make_panel(sample: Sample, design: Design, family: str) -> Panel:
    source, n_columns = sample.provenance, len(design.names)
    shape = (len(source.waves), len(source.ids))
    _check_size(n_columns, *shape)
    check_finite(design.response, design.y)
    check_range(design.response, design.y, family)
    for name, column in zip(design.names, design.columns, strict=True):
        check_finite(name, column)
    if design.offset is not None:
        check_finite(" + ".join(design.offsets), design.offset)

    cell = source.wave.astype(np.int64) * shape[1] + source.subject

    def grid(values: Floats, out: Floats | None = None) -> Floats:
        out = np.zeros(shape, dtype=values.dtype) if out is None else out
        out.reshape(-1)[cell] = values
        return out

    seen, x = grid(np.ones(len(cell), dtype=bool)), np.zeros((n_columns, *shape))
    centre, scale = np.zeros(n_columns), np.ones(n_columns)
    for c, column in enumerate(design.columns):
        grid(column, x[c])
        if c == 0 and design.intercept:
            continue
        low, high = column.min(), column.max()
        if high - low <= 4 * np.spacing(abs(high)) and (design.intercept or high == 0):
            raise constant_column(design.names[c], float(high))
        centre[c] = column.mean() if design.intercept else 0
        scale[c] = np.sqrt(np.mean((column - centre[c]) ** 2))
    variation = [_variation(column, seen) for column in x]

    kinds = {}
    for name in dict.fromkeys(v for term in design.terms for v in term.variables):
        variable = sample.variables[name]
        if name in design.names and design.columns[design.names.index(name)] is variable:
            invariant, flat = variation[design.names.index(name)]
        else:
            values = variable.codes.astype(float) if isinstance(variable, Factor) else variable
            invariant, flat = _variation(grid(values), seen)
        kinds[name] = (
            "time-invariant" if invariant else "wave only" if flat.all() else "time-varying"
        )

    panel = Panel(
        y=grid(design.y),
        x=x,
        offset=None if design.offset is None else grid(design.offset),
        seen=seen,
        response=design.response,
        names=tuple(design.names),
        terms=design.terms,
        intercept=design.intercept,
        offsets=design.offsets,
        centre=centre,
        scale=scale,
        invariant=np.array([invariant for invariant, _ in variation]),
        flat=np.array([flat for _, flat in variation]),
        kinds=kinds,
        provenance=source,
    )
    _check_estimable(panel, family)
    return panel


def _check_size(n_columns: int, n_waves: int, n_subjects: int) -> None:
    if not n_columns:
        raise ArgumentError("The formula has no terms and no intercept. Add one.")
    if n_columns > MAX_COLUMNS:
        raise LimitError(
            f"The formula has {n_columns:,} columns, and the limit is {MAX_COLUMNS}. Use fewer "
            "terms, or merge factor levels."
        )
    if n_subjects <= n_columns:
        raise DataError(
            f"Too few subjects: {n_subjects} cannot support {n_columns} coefficients, because "
            "inference rests on the variation between subjects. Check `id`, or use fewer terms."
        )
    # The grid, its standardised copy, the instruments, and the lists of pairs.
    needed = 8 * n_waves * (n_subjects * (3 * n_columns + 8) + 8 * n_columns * n_waves)
    check_memory(
        needed,
        f"A panel of {n_subjects:,} subjects, {n_waves} waves and {n_columns} columns",
        "Use fewer terms or waves, or a random sample of the subjects.",
    )


def _variation(grid: Floats, seen: Bools) -> tuple[bool, Bools]:
    """Whether a column is constant within every subject, and whether within each wave (T,)."""
    values = grid if seen.all() else np.where(seen, grid, np.nan)
    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    top, bottom = np.nanmax(high), np.nanmin(low)
    # poly() and the like give equal inputs outputs that differ in the last digits.
    noise = 1e-11 * (top - bottom) + 2 * np.spacing(max(abs(top), abs(bottom)))
    within = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    return bool(within.max() <= noise), ~(high - low > noise)


def _check_estimable(panel: Panel, family: str) -> None:
    source = panel.provenance
    check_waves(panel.response, panel.y.sum(axis=1), panel.seen.sum(axis=1), source.waves, family)
    # The response joins as a last column, to catch a formula that fits it exactly.
    y = panel.y if panel.offset is None else panel.y - panel.offset
    y_centre = y.sum() / panel.n_rows if panel.intercept else 0
    names, n_columns = panel.names, len(panel.names)
    gram = np.zeros((n_columns + 1, n_columns + 1))
    for start in range(0, panel.n_subjects, 4096):
        part = np.s_[..., start : start + 4096]
        x = panel.x[part] - panel.centre[:, None, None]
        block = np.concatenate([x / panel.scale[:, None, None], [y[part] - y_centre]])
        block = (block * panel.seen[part]).reshape(n_columns + 1, -1)
        gram += block @ block.T
    spread = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    gram = gram / spread / spread[:, None]

    rest = gram.copy()
    for c in range(n_columns + (family == "gaussian")):
        if rest[c, c] > (_COLLINEAR if c < n_columns else 1e-14):
            rest -= np.outer(rest[c], rest[c]) / rest[c, c]
            continue
        weights = abs(np.linalg.solve(gram[:c, :c], gram[:c, c]))
        partners = [n for n, w in zip(names, weights, strict=False) if w > 1e-4 * weights.max()]
        if c == n_columns:
            raise DataError(
                f"The response {panel.response!r} is an exact function of {listing(partners)}, so "
                "there are no residuals. Remove the term that is computed from the response."
            )
        raise DataError(
            f"Collinear columns: {names[c]!r} is a linear combination of {listing(partners, 12)} "
            "in the rows used. Remove one of them. If it is a power or product of large values, "
            "centre those first."
        )
