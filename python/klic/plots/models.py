"""Plots that compare models."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from klic.plots import BLUE, GREY, ORANGE, label, label_model, name_rows, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def ranking(table: pl.DataFrame, has: pl.DataFrame, criterion: str, n_candidates: int) -> "Figure":
    # By position, since polars would read a term named "^a$" as a pattern.
    members = np.array(has.rows(), dtype=bool)
    terms, rows = [label(term, 30) for term in has.columns], np.arange(table.height)
    grid_width = 0.7 + 0.26 * len(terms)
    height = 1.4 + 0.27 * len(rows) + 0.07 * max(map(len, terms))
    figure, (grid, bars) = new_figure(
        grid_width + 6, height, 1, 2, sharey=True, width_ratios=[grid_width, 5.5]
    )
    for present, colour in ((~members, "#E4E4E4"), (members, "black")):
        grid.plot(*np.nonzero(present)[::-1], "o", color=colour)
    grid.set_xticks(range(len(terms)), terms, rotation=90, fontsize=9)
    grid.set(xlim=(-0.6, len(terms) - 0.4), title="Terms")
    grid.spines[:].set_visible(False)
    grid.tick_params(length=0)

    ok = (table["status"] == "ok").to_numpy()
    fit, value = table["klic"].to_numpy()[ok], table[criterion].to_numpy()[ok]
    penalty, name = value - fit, criterion.upper()
    # AIC and BIC subtract a bonus. Shifted by a constant, it becomes a penalty that can be drawn.
    if shift := min(penalty.min(), 0):
        penalty, name = penalty - shift, f"{name} + {-shift:.1f}"
    bars.barh(rows[ok], fit, color=BLUE, label="fit (KLIC)")
    ends = bars.barh(rows[ok], penalty, left=fit, color=ORANGE, label="penalty")
    bars.bar_label(ends, [f"{v:.1f}" for v in fit + penalty], padding=3, fontsize=8)
    for row in rows[~ok]:
        bars.text(0, row, f" {table['status'][int(row)]}", va="center", fontsize=9, color="dimgrey")
    bars.set_xlim(0, 1.12 * (fit + penalty).max() or 1)
    bars.set_xlabel(f"{name} (smaller is better)")
    bars.set_title(f"The best {len(rows):,} of {n_candidates:,} models")
    bars.tick_params(axis="y", length=0)
    names = table["name"] if "name" in table else [""] * len(rows)
    name_rows(grid, [label(name or row + 1, 20) for row, name in enumerate(names)])
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return figure


def sensitivity(intervals: pl.DataFrame, constants: dict[str, float]) -> "Figure":
    paths = intervals.partition_by("criterion", maintain_order=True)
    sizes = [path.height + 1 for path in paths]
    figure, axes = new_figure(9, 1 + 0.42 * sum(sizes), 2, 1, height_ratios=sizes)
    for ax, path in zip(axes, paths, strict=True):
        name = f"c_{path['criterion'][0]}"
        used = constants[name]
        marks = [c for c in (used, *path["c_low"]) if c > 0] or [1]
        low, high = min(marks) / 3, max(marks) * 3
        ends = path["c_low"].clip(low), path["c_high"].clip(None, high)
        ax.hlines(range(path.height), *ends, color=BLUE, linewidth=8)
        ax.axvline(max(used, low), color=ORANGE, linewidth=2)
        ax.set(xscale="log", xlim=(low, high), xlabel=f"{name} (the line marks {used:.3g})")
        name_rows(ax, [label_model(model) for model in path["model"]])
    figure.suptitle("The winning model at each penalty constant")
    return figure


def study(summary: pl.DataFrame) -> "Figure":
    scenarios = summary.partition_by("family", "n_subjects", maintain_order=True)
    across = min(len(scenarios), 2)
    down = -(-len(scenarios) // across)
    figure, axes = new_figure(4.5 * across, 0.6 + 2.8 * down, down, across)
    for ax, table in zip(axes, scenarios, strict=False):
        at, none = np.arange(table.height), table["klic"].is_null().to_numpy()
        table = table.with_columns(pl.col("mppp", "lp").fill_null(0))
        for shift, criterion, colour in ((-0.2, "mppp", BLUE), (0.2, "lp", ORANGE)):
            bars = ax.bar(at + shift, table[criterion], 0.4, color=colour, label=criterion.upper())
            ax.bar_label(bars, [f"{v:.0f}" if v else "" for v in table[criterion]], fontsize=8)
        for place in at[none]:
            ax.text(place, 0, " never finite", rotation=90, ha="center", va="bottom", color=GREY)
        lost = [f"\n{share:.0%} inf." if share >= 0.005 else "" for share in table["infinite"]]
        ax.set_xticks(at, [name + note for name, note in zip(table["name"], lost, strict=True)])
        ax.set_ylim(0, 1.12 * max(*table["mppp"], *table["lp"], 1))
        ax.set_ylabel("Mean criterion")
        ax.set_title(f"{table['family'][0]}, {table['n_subjects'][0]:,} subjects", fontsize=10)
    for ax in axes[len(scenarios) :]:
        ax.set_visible(False)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    return figure
