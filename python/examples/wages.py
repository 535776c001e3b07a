"""Rank every subset of four covariates of young men's wages, and show the winner."""

import polars as pl

from klic import klic_data, klic_select

selection = klic_select(
    "lwage ~ educ + exper + union + married",
    klic_data("wages"),
    id="nr",
    time="year",
    corstr="auto",
)
print(selection, end="\n\n")
with pl.Config(
    tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, fmt_str_lengths=40, float_precision=2
):
    print(selection.table)
