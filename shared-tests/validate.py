"""Compare klic in Python and R with R's gmm and geepack on each case, in a Markdown report.

Exits with 1 if any difference is beyond tolerance. docs/validation.md describes a case's file.
"""

import argparse
import hashlib
import json
import sys
import tempfile
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

import cases
import klic
from session import rscript

# gmm is slow, so it refits only the leading models of a long table.
REFITTED = 31


def in_r(side: str, path: Path, **pinned: Any) -> cases.Results:
    """The results of evaluate.R, which says what can be `pinned`."""
    pinned |= {"case": cases.read_case(path), "names": cases.read_data(path)[0].columns}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "pinned.json")).write_text(json.dumps(pinned))
        return json.loads(rscript(cases.HERE / "evaluate.R", side, path, file))


def by_gmm(path: Path, result: klic.Fit | klic.Selection, ours: cases.Results) -> cases.Results:
    """What klic chose from the data (types and constants on "auto") is given to gmm as it is."""
    fit = result if isinstance(result, klic.Fit) else result.best
    stated = fit.types.filter(fit.types["source"].is_in(["declared", "tested"]))
    arguments: dict[str, Any] = {"types": dict(stated.select("variable", "type").iter_rows())}
    arguments |= {"family": fit.family, "estimator": fit.estimator}
    arguments["automatic"] = stated.filter(source="tested")["variable"].to_list()
    arguments["scores_alone"] = fit.n_moments == max(row["k"] for row in ours["models"].values())
    if isinstance(result, klic.Selection):
        arguments |= {"c_mppp": result.c_mppp, "c_lp": result.c_lp}
        if result.table.height > REFITTED or not result._whole:
            arguments["criterion"] = result.criterion
    scored = [name for name, row in ours["models"].items() if row["klic"] is not None]
    return in_r("gmm", path, models=scored[:REFITTED], arguments=arguments)


def validate(path: Path) -> bool:
    """Print one case's table, and say whether it passed."""
    case, result = cases.read_case(path), cases.run_case(path)
    python = cases.summarise(result)
    r = in_r("package", path)
    gmm = by_gmm(path, result, python)
    gaps = [cases.differences(*pair) for pair in ((r, python), (python, gmm), (r, gmm))]

    print(f"    {json.dumps(case, ensure_ascii=False)}\n")
    if (file := path.parent / case["data"]).is_file():
        print(f"The data have the SHA-256 {hashlib.sha256(file.read_bytes()).hexdigest()}.")
    for name, spelling in cases.read_data(path)[1].items():
        print(f"The file's column {name!r} is the case's {spelling!r}.")
    print(f"gmm refitted {len(gmm['models'])} of {len(python['models'])} models.\n")
    print("| Quantity        | Python-R | Python-gmm |   R-gmm | Allowed      | Verdict |")
    print("|-----------------|---------:|-----------:|--------:|--------------|---------|")
    passed = True
    for quantity in gaps[0]:
        between, *against = (gap[quantity] for gap in gaps)
        allowed = cases.tolerance(quantity, case["arguments"].get("estimator"))
        fine = between <= cases.BETWEEN_LANGUAGES and max(against) <= allowed
        passed &= fine
        print(
            f"| {quantity:15} | {between:8.1e} | {against[0]:10.1e} | {against[1]:7.1e} | "
            f"{cases.BETWEEN_LANGUAGES:.0e}, {allowed:.0e} | {'ok' if fine else 'FAILED':7} |"
        )
    return passed & ("geepack" not in gmm or against_geepack(path, gmm["geepack"]))


def against_geepack(path: Path, geepack: cases.Results) -> bool:
    """With no types declared, the estimate is GEE's. So are the plain errors, but for dropout."""
    ours = cases.summarise(cases.run_case(path, as_gee=True))
    error = np.array(geepack["std_error"])
    gaps = {"estimates": (np.array(ours["estimate"]) - geepack["estimate"]) / error}
    if "dropout" not in cases.read_case(path)["arguments"]:
        gaps["uncorrected SEs"] = ours["uncorrected"] / error - 1
    largest = {name: abs(gap).max() for name, gap in gaps.items()}
    fine = all(gap <= 1e-6 for gap in largest.values())
    found = "; ".join(f"{name} {gap:.1e}" for name, gap in largest.items())
    print(
        f"\nWith no types, against geepack: {found}; allowed 1e-06: {'ok' if fine else 'FAILED'}."
    )
    return fine


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", type=Path, help="by default, klic's own cases")
    paths = parser.parse_args(arguments).case or cases.CASES
    versions = rscript("-e", 'cat(R.version.string, "and gmm", format(packageVersion("gmm")))')
    print(f"# Validation of klic {klic.__version__}, {date.today()}\n")
    print(f"Python {sys.version.split()[0]}, {versions}. Largest relative differences.")
    failed = []
    for path in paths:
        print(f"\n## {path.stem}\n", flush=True)
        try:
            passed = validate(path)
        except (OSError, RuntimeError, TypeError, ValueError, KeyError) as error:
            print(f"The case could not be run. {type(error).__name__}: {error}")
            passed = False
        failed += [] if passed else [path.stem]
    print(f"\nFAILED: {', '.join(failed)}" if failed else "\nEvery case agrees.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
