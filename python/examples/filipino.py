"""The analysis of Filipino children's morbidity in Hasan et al., on your own copy of the data.

    python filipino.py children.csv [--plots FOLDER]

The file has one row for each child and round, and the columns child, round (1 to 3), age, gender,
weight (kg), height (cm) and days_sick (0 to 14, in two weeks). A column bmi can stand in for weight
and height. To predict later illness, put each round's covariates beside that later days_sick.

Without a file the analysis runs on a simulated panel of the same shape.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import polars as pl

from klic import KlicError, KlicWarning, klic_select, klic_sensitivity, klic_simulate

TERMS = "age + gender + bmi + round2 + round3"
TYPES = {"age": "I", "gender": "I", "bmi": "II", "round2": "I", "round3": "I"}
RESPONSES = {"sick": "binomial", "log_odds_days": "gaussian"}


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


def prepare(children: pl.DataFrame) -> pl.DataFrame:
    body = ["bmi"] if "bmi" in children else ["weight", "height"]
    if absent := {"child", "round", "age", "gender", "days_sick", *body} - set(children.columns):
        raise KlicError(f"The file lacks the columns {sorted(absent)}. Rename or add them.")
    ranges = {"round": (1, 3), "days_sick": (0, 14), "height": (30, 220), "weight": (1, 200)}
    for name, (low, high) in ranges.items():
        if name in ("height", "weight") and name not in body:
            continue
        values = children[name]
        if not values.dtype.is_numeric() or not values.drop_nans().is_between(low, high).all():
            raise KlicError(f"Column {name!r} must hold numbers from {low} to {high}. Convert it.")
    if "bmi" not in children:
        children = children.with_columns(bmi=pl.col("weight") / (pl.col("height") / 100) ** 2)
    days = pl.col("days_sick").cast(pl.Float64).fill_nan(None)
    return children.with_columns(
        round2=pl.col("round") == 2,
        round3=pl.col("round") == 3,
        sick=days > 0,
        log_odds_days=((days + 0.5) / (14.5 - days)).log(),
    )


def analyse(children: pl.DataFrame, source: str, plots: Path | None) -> None:
    for response, family in RESPONSES.items():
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
    warnings.simplefilter("ignore", KlicWarning)  # the printed results repeat them
    try:
        if args.file:
            children = pl.read_csv(args.file, null_values="NA", infer_schema_length=None)
            analyse(prepare(children), args.file.name, args.plots)
        else:
            analyse(prepare(simulate()), "SIMULATED DATA", args.plots)
    except (KlicError, OSError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
