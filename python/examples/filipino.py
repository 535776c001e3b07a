"""The analysis of Filipino children's morbidity in Hasan et al., on your own copy of the data.

    python filipino.py children.csv [--plots FOLDER]

The file has one row for each child and round. Its columns, named in any letter case, are:

    child or childID
    round or time      1 to 3
    age, gender
    bmi                or else weight (kg) and height (cm)
    days_sick or sick  0 to 14, in two weeks; a sick of 0 or 1 gives the binary analysis alone

To predict later illness, put each round's covariates beside that later illness.

Without a file the analysis runs on a simulated panel of the same shape.
"""

import argparse
import io
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

from klic import KlicError, KlicWarning, klic_read, klic_select, klic_sensitivity, klic_simulate

TERMS = "age + gender + bmi + round2 + round3"
TYPES = {"age": "I", "gender": "I", "bmi": "II", "round2": "I", "round3": "I"}
RESPONSES = {"sick": "binomial", "log_odds_days": "gaussian"}
# Each column's names, in lower case and without punctuation. The first that is present is used.
NAMES = {
    "child": ["child", "childid"],
    "round": ["round", "time"],
    "days_sick": ["dayssick", "sick"],
    **{name: [name] for name in ("age", "gender", "bmi", "weight", "height")},
}


def simulate(n: int = 370) -> pl.DataFrame:
    """Invented children. Illness falls with age and BMI; the numbers estimate nothing."""
    rng = np.random.default_rng(1)
    panel = klic_simulate(n, 3, design="known", types=["II"], beta=[0, -0.12], seed=1)
    age = np.repeat(rng.uniform(1, 9.3, n), 3) + (panel["time"].to_numpy() - 1) / 3
    height = 70 + 6 * age + np.repeat(rng.normal(0, 4, n), 3)
    days = 4 * (panel["y"].to_numpy() - 0.12 * age)
    return panel.select(
        child="id",
        round="time",
        age=age,
        gender=np.repeat(rng.integers(2, size=n), 3),
        height=height,
        weight=(15 + 1.3 * pl.col("x1")) * pl.Series(height / 100) ** 2,
        days_sick=np.clip(np.ceil(days), 0, 14),
    )


def find(children: pl.DataFrame, name: str) -> pl.Series | None:
    for spelling in NAMES[name]:
        found = [c for c in children if re.sub(r"[\W_]", "", c.name.lower()) == spelling]
        if len(found) > 1:
            raise KlicError(f"Columns {found[0].name!r} and {found[1].name!r} clash. Remove one.")
        if found:
            return found[0]
    return None


def column(children: pl.DataFrame, name: str) -> pl.Series:
    if (values := find(children, name)) is None:
        raise KlicError(f"The file has no column {name!r}. Rename or add it.")
    return values


def numbers(children: pl.DataFrame, name: str, low: int, high: int) -> pl.Series:
    given = column(children, name)
    values = given.cast(pl.Float64, strict=False)
    if len(wrong := given.filter(~values.is_between(low, high).fill_null(given.is_null()))):
        raise KlicError(
            f"Column {given.name!r} must hold numbers from {low} to {high}, not '{wrong[0]}'. "
            "Correct that, or leave the cell empty."
        )
    return values


def prepare(children: pl.DataFrame) -> pl.DataFrame:
    if (bmi := find(children, "bmi")) is None:
        metres = numbers(children, "height", 30, 220) / 100
        bmi = numbers(children, "weight", 1, 200) / metres**2
    rounds, days = numbers(children, "round", 1, 3), numbers(children, "days_sick", 0, 14)
    table = pl.DataFrame({name: column(children, name) for name in ("child", "age", "gender")})
    table = table.with_columns(
        round=rounds, bmi=bmi, round2=rounds == 2, round3=rounds == 3, sick=days > 0
    )
    if not (days > 1).any():
        return table
    return table.with_columns(log_odds_days=((days + 0.5) / (14.5 - days)).log())


def analyse(children: pl.DataFrame, source: str, plots: Path | None) -> None:
    warnings.simplefilter("ignore", KlicWarning)  # the printed results repeat them
    for response, family in RESPONSES.items():
        if response not in children:
            print("\nThe file says only whether a child was sick, so days are not analysed.")
            continue
        formula = f"{response} ~ {TERMS}"
        selection = klic_select(formula, children, "child", "round", types=TYPES, family=family)
        sensitivity = klic_sensitivity(selection)
        for name, result in (("ranking", selection), ("sensitivity", sensitivity)):
            print(f"\n=== {source}: {response}, {name} ===\n{result}")
            if plots:
                plots.mkdir(parents=True, exist_ok=True)
                figure = result.plot()
                figure.suptitle(f"{source}: {response}, {name}")
                figure.savefig(plots / f"{response}-{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--plots", type=Path, help="a folder to save the plots in")
    args = parser.parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks a letter
    try:
        if args.file:
            analyse(prepare(klic_read(args.file)), args.file.name, args.plots)
        else:
            analyse(prepare(simulate()), "SIMULATED DATA", args.plots)
    except (KlicError, OSError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
