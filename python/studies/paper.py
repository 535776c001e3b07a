"""The paper's simulation study, to the letter and on shared moments, beside its own numbers."""

from pathlib import Path
from typing import Any

from common import FAMILIES, arguments, show
from klic import klic_study

LETTER: dict[str, Any] = {"moments": "own", "instruments": "derivative", "collapse": False}
# Mean KLIC of M0, MU1, MU2, MO1 and MO2 in the tables of Hasan, Muia, Hamadou & Ramezani.
PUBLISHED = {
    ("binomial", 100): (210.1, 246.8, 231.3, 214.5, 207.4),
    ("binomial", 500): (201.4, 238.7, 220.6, 207.9, 198.2),
    ("gaussian", 100): (331.9, 396.3, 379.8, 356.9, 334.0),
    ("gaussian", 500): (326.3, 380.4, 368.2, 343.1, 327.5),
}
FIGURE = Path(__file__).parents[2] / "docs" / "study.png"


def cells(row: dict[str, Any]) -> list[str]:
    mean = "-" if row["klic_se"] is None else f"{row['klic']:.1f} ({row['klic_se']:.1f})"
    wins = f"{100 * row['selected_mppp']:.0f} / {100 * row['selected_lp']:.0f}"
    return [mean, wins, f"{100 * row['infinite']:.0f} / {100 * row['failed']:.0f}"]


def main() -> None:
    args = arguments(__doc__, 2000)
    common: dict[str, Any] = {"n_reps": args.reps, "seed": 1, "n_jobs": args.jobs, "progress": True}
    default, letter = klic_study(**common), klic_study(**common, **LETTER)
    FIGURE.parent.mkdir(exist_ok=True)
    default.plot().savefig(FIGURE, dpi=90)
    pairs = iter(zip(letter.table.to_dicts(), default.table.to_dicts(), strict=True))
    head = ["Model", "k, j", "Penalty", "Published KLIC"]
    head += [f"{r}: {c}" for r in ("Letter", "Shared") for c in ("KLIC", "wins", "inf. / failed")]
    for (family, n), means in PUBLISHED.items():
        rows = [
            [
                ours["name"],
                f"{ours['k']}, {ours['j']}",
                f"{ours['penalty_mppp']:.1f} / {ours['penalty_lp']:.2f}",
                mean,
                *cells(theirs),
                *cells(ours),
            ]
            for mean, (theirs, ours) in zip(means, pairs, strict=False)
        ]
        show(f"{FAMILIES[family].capitalize()}, N = {n}", head, rows)


if __name__ == "__main__":
    main()
