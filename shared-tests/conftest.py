import os
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest


@pytest.fixture(scope="session")
def rscript():
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("R is not installed: make setup")


@pytest.fixture(scope="session")
def r(rscript):
    """An embedded R with the reference implementation loaded."""
    os.environ.setdefault("RPY2_CFFI_MODE", "ABI")
    # rpy2 exports R's library path, under which a child Python can load the wrong libpython.
    libraries = os.environ.get("LD_LIBRARY_PATH", "")
    from rpy2 import robjects

    os.environ["LD_LIBRARY_PATH"] = libraries
    for file in sorted((Path(__file__).parent / "reference").glob("*.R")):
        robjects.r.source(str(file))
    return robjects.r


@pytest.fixture
def to_r(r):
    """Assign a table to `d` in R, column by column: rpy2's pandas conversion corrupts NA."""
    from rpy2 import robjects

    def assign(table):
        columns = {
            column.name: robjects.StrVector(column)
            if column.dtype == pl.String
            else robjects.FloatVector(column.to_numpy().astype(np.float64))
            for column in table
        }
        robjects.globalenv["d"] = r["as.data.frame"](robjects.ListVector(columns))

    return assign
