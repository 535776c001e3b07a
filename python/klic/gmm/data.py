"""The panel in the form that the estimators use: standardised, in blocks of subjects."""

from dataclasses import dataclass, replace

import numpy as np

from klic.arrays import Bools, Floats, Ints
from klic.gmm.families import Family
from klic.panel.panel import Panel

# Cells (subjects × waves) in a block: with a batch of candidates it then stays near the CPU cache.
_BLOCK_CELLS = 2560


@dataclass(frozen=True)
class Block:
    """Some subjects. Every array is zero where a subject lacks a wave."""

    subjects: slice
    y: Floats  # (T, n)
    x: Floats  # (K, T, n), standardised
    z: Floats  # (K, T, n), the instruments, in the user's units
    offset: Floats | None  # (T, n)
    seen: Floats | None  # (T, n) of 0 and 1; None if nothing is missing

    def predictor(self, beta: Floats) -> Floats:
        """η for coefficients (..., K), as (..., T, n)."""
        eta = (beta @ self.x.reshape(len(self.x), -1)).reshape(*beta.shape[:-1], *self.y.shape)
        if self.offset is not None:
            eta += self.offset
        return eta

    def masked(self, values: Floats) -> Floats:
        """Zero the missing waves of `values` (..., T, n), in place."""
        if self.seen is not None:
            values *= self.seen
        return values


@dataclass(frozen=True)
class Data:
    """Coefficients β here are for standardised columns; `to_user` converts β + `shift`."""

    blocks: tuple[Block, ...]
    family: Family
    moving: bool  # the instruments are z·h'(η), which changes with β
    intercept: bool
    names: tuple[str, ...]
    shift: Floats  # (K,)

    @property
    def n_subjects(self) -> int:
        return self.blocks[-1].subjects.stop

    @property
    def n_columns(self) -> int:
        return len(self.names)

    def only(self, columns: Ints | Bools) -> "Data":
        """The same data with some columns alone. The intercept must be among them."""
        return replace(
            self,
            blocks=tuple(replace(b, x=b.x[columns], z=b.z[columns]) for b in self.blocks),
            names=tuple(np.array(self.names)[columns].tolist()),
            shift=self.shift[columns],
        )


def to_user(centre: Floats, scale: Floats) -> Floats:
    """The matrix (K, K) that takes standardised columns' coefficients to the user's units."""
    matrix = np.diag(1 / scale)
    matrix[0] -= centre / scale
    return matrix


def make_data(panel: Panel, family: Family, instruments: str) -> Data:
    """Standardise the design, form the instruments and cut the panel into blocks."""
    n_waves, n_subjects = panel.seen.shape
    centre, scale = panel.centre, panel.scale
    shift = np.zeros(len(scale))
    if panel.intercept and family.linear:
        shift[0] = panel.y.sum() / panel.n_rows

    centred = panel.intercept and instruments == "covariate"
    wave_means = panel.x.sum(axis=2) / np.maximum(panel.seen.sum(axis=1), 1)
    wave_means[0] = 0  # the intercept is its own instrument
    # A column that is constant in a wave must centre to exactly zero, not to rounding noise.
    varies = ~panel.flat
    varies[0] = True

    blocks = []
    size = max(128, _BLOCK_CELLS // n_waves)
    for start in range(0, n_subjects, size):
        subjects = slice(start, min(start + size, n_subjects))
        x, seen = panel.x[:, :, subjects], panel.seen[:, subjects].astype(float)
        z = (x - wave_means[..., None]) * (varies[..., None] * seen) if centred else x.copy()
        blocks.append(
            Block(
                subjects,
                y=(panel.y[:, subjects] - shift[0]) * seen,
                x=(x - centre[:, None, None]) / scale[:, None, None] * seen,
                z=z,
                offset=None if panel.offset is None else panel.offset[:, subjects].copy(),
                seen=None if seen.all() else seen,
            )
        )
    moving = instruments == "derivative" and not family.linear
    return Data(tuple(blocks), family, moving, panel.intercept, panel.names, shift)
