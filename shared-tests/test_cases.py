"""The language-neutral cases, and the validation run built on them."""

import json
import shutil
import subprocess
import sys

import pytest

import cases
import validate


@pytest.mark.parametrize("path", cases.CASES, ids=lambda path: path.stem)
def test_case_gives_gmms_values(path):
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    found = cases.summarise(cases.run_case(path))
    assert set(found["models"]) == set(expected["models"])
    estimator = cases.read_case(path)["arguments"].get("estimator", "twostep")
    for quantity, gap in cases.differences(found, expected).items():
        assert gap <= cases.tolerance(quantity, estimator), quantity


@pytest.mark.parametrize("path", cases.CASES, ids=lambda path: path.stem)
def test_python_and_r_agree(rscript, path):
    in_r = json.loads(validate.rscript(cases.HERE / "evaluate.R", "package", path))
    gaps = cases.differences(in_r, cases.summarise(cases.run_case(path)))
    assert max(gaps.values()) <= cases.BETWEEN_LANGUAGES


@pytest.mark.parametrize(
    ("r_formula", "code", "ending"),
    [("y ~ x1", 0, "Every case agrees."), ("y ~ I(x1 * 1.00001)", 1, "FAILED: mine")],
)
def test_a_users_own_case_passes_or_fails(rscript, tmp_path, r_formula, code, ending):
    shutil.copy(cases.HERE / "cases" / "counts.csv", tmp_path / "my data.csv")
    case = {
        "call": "klic_fit",
        "data": "my data.csv",
        "formula": {"python": "y ~ x1", "r": r_formula},
        "id": "id",
        "time": "time",
        "arguments": {"family": "poisson", "types": "auto"},
    }
    (tmp_path / "mine.json").write_text(json.dumps(case))
    command = [sys.executable, cases.HERE / "validate.py", tmp_path / "mine.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (code, ending)
    assert "could not be run" not in done.stdout
