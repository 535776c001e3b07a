"""Time klic beside its peers on the same data, check that the answers agree, and print ratios."""

import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from workloads import Workload, fastest, output

FAMILIES = ("gaussian", "binomial")
Row = tuple[str, str, str, str]


def agree(ours: Sequence[float], theirs: Sequence[float], tolerance: float) -> None:
    if not np.allclose(ours, theirs, rtol=tolerance, atol=0):
        sys.exit(f"The answers differ:\n{list(ours)}\n{list(theirs)}")


def gmm_seconds(load: Workload, models: list[str], klic: list[float], repeats: int = 2) -> float:
    seconds, scores = load.peer("gmm", models, repeats)
    agree(klic, scores, 1e-3)  # optim's default stopping rule allows no better
    return seconds


def small() -> Iterator[Row]:
    for family in FAMILIES:
        load = Workload(family, 500)
        table = load.select().table
        # As long in all as gmm's runs, so that a busy moment on the machine hurts both alike.
        ours, models = fastest(load.select, 150), table["model"].to_list()
        gmm = gmm_seconds(load, models, table["klic"].to_list(), 3)
        qic = load.peer("geepack", models)[0]
        yield (
            f"31 candidates, N = 500, {family}",
            f"{ours:.3f} s",
            f"{gmm / ours:.0f}× gmm ({gmm:.2f} s); {qic / ours:.0f}× geepack's QIC",
            "30× gmm",
        )


def medium() -> Iterator[Row]:
    for family in FAMILIES:
        load = Workload(family, 500, 12)
        table, ten = load.select().table, load.select(top=10).table
        if ten["model"].to_list() != table["model"][:10].to_list():
            sys.exit("top=10 differs from the head of the full table.")
        agree(ten["klic"].to_list(), table["klic"][:10].to_list(), 1e-8)
        full = fastest(load.select, 2)
        top = fastest(lambda load=load: load.select(top=10), 5)  # type: ignore[misc]
        sample = table.gather_every(128)
        gmm = gmm_seconds(load, sample["model"].to_list(), sample["klic"].to_list())
        ratio = gmm / sample.height / (full / table.height)
        name = f"4,095 candidates, N = 500, {family}"
        yield name, f"{full:.2f} s", f"{ratio:.0f}× gmm per candidate", "50×"
        yield "the same with `top=10`", f"{top:.3f} s", f"{full / top:.1f}× the full table", "10×"


def large() -> Iterator[Row]:
    load = Workload("gaussian", 2000, 20)
    found = load.isolated(top=10)
    gmm = 100 * gmm_seconds(load, found["model"], found["klic"], 1)
    yield (
        "1,048,575 candidates, N = 2000, `top=10`, gaussian",
        f"{found['seconds']:.1f} s",
        f"{found['seconds'] / gmm:.2f}× gmm's time for 1,000 (scaled from ten); "
        f"{found['peak'] / 1e9:.2f} GB; {found['skipped']:,} skipped",
        "1×, 1 GB",
    )


def scaling() -> Iterator[Row]:
    load = Workload("gaussian", 1_000_000)
    less = min(Workload("gaussian", 100_000).isolated()["seconds"] for _ in range(2))
    more = min((load.isolated() for _ in range(2)), key=lambda run: run["seconds"])
    yield (
        "31 candidates, N = 1,000,000",
        f"{more['seconds']:.1f} s",
        f"{more['seconds'] / less:.1f}× the time at N = 100,000; peak memory "
        f"{more['peak'] / load.data.estimated_size():.2f}× the table",
        "12×, 5×",
    )


def from_r() -> Iterator[Row]:
    load = Workload("gaussian", 200_000)
    table, ours = load.select().table, fastest(load.select, 3)
    seconds, scores = load.peer("klic", table["model"].to_list(), 3)
    agree(table["klic"].to_list(), scores, 1e-10)
    yield "1,000,000 rows, from R", f"{seconds:.2f} s", f"{seconds / ours:.2f}× Python", "1.5×"


def cold() -> Iterator[Row]:
    formula = "lwage ~ educ + exper + union + married"
    call = f'klic_select("{formula}", klic_data("wages"), "nr", "year")'
    python = f"from klic import *; import sys; {call}; assert 'matplotlib' not in sys.modules"
    commands = {
        "Python": ((sys.executable, "-W", "ignore", "-c", python), "2 s"),
        "R": (("Rscript", "-e", f"library(klic); x <- suppressWarnings({call})"), "3 s"),
    }
    for name, (command, target) in commands.items():
        seconds = fastest(lambda command=command: output(*command), 3)  # type: ignore[misc]
        yield f"cold start to first result, {name}", f"{seconds:.2f} s", "", target


CASES: list[Callable[[], Iterator[Row]]] = [small, medium, large, scaling, from_r, cold]

if __name__ == "__main__":
    print(output("Rscript", "-e", 'cat(R.version.string, "with", basename(La_library()))'))
    print("\n| Case | klic | Ratio | Target |\n|---|---|---|---|")
    for case in CASES:
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            for row in case():
                print(f"| {' | '.join(row)} |", flush=True)
