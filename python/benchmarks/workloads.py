"""The benchmark's panels, and ways to time klic and its peers on them."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from klic import KlicWarning, Selection, klic_select, klic_simulate

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Workload:
    """The known-truth design at T = 5. After x5 come Type III covariates, of which half matter."""

    family: str
    n_subjects: int
    n_terms: int = 5

    @property
    def types(self) -> dict[str, str]:
        kinds = ["I", "II", "III", "II", *["III"] * (self.n_terms - 4)]
        return {f"x{i + 1}": kind for i, kind in enumerate(kinds)}

    @cached_property
    def data(self) -> pl.DataFrame:
        slope = (0.1 if self.family == "gaussian" else 0.22) * (500 / self.n_subjects) ** 0.5
        real = [i < 3 or (i >= 5 and i % 2) for i in range(self.n_terms)]
        return klic_simulate(
            self.n_subjects,
            family=self.family,
            design="known",
            types=list(self.types.values()),
            beta=[0.58, *(1.5 * slope * np.array(real))],
            rho_xy=0.15,
            seed=1,
        )

    def select(self, data: pl.DataFrame | None = None, top: int | None = None) -> Selection:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KlicWarning)
            return klic_select(
                "y ~ .",
                self.data if data is None else data,
                "id",
                "time",
                types=self.types,
                family=self.family,
                collapse=False,
                top=top,
                progress=False,
            )

    def peer(self, name: str, models: list[str], repeats: int = 2) -> tuple[float, list[float]]:
        """Seconds for a warm run in R over `models`, and their scores."""
        with tempfile.TemporaryDirectory() as folder:
            self.data.to_numpy().T.astype(float).tofile(f"{folder}/data")
            job: dict[str, Any] = {
                "peer": name,
                "data": f"{folder}/data",
                "columns": self.data.columns,
            }
            job |= {"family": self.family, "types": self.types, "models": models}
            Path(folder, "job").write_text(json.dumps(job | {"repeats": repeats}))
            found = json.loads(output("Rscript", HERE / "peers.R", f"{folder}/job"))
        return found["seconds"], found["scores"]

    def isolated(self, **options: Any) -> dict[str, Any]:
        """Seconds, peak bytes and the table of one call in a process of its own."""
        with tempfile.TemporaryDirectory() as folder:
            self.data.write_ipc(f"{folder}/data")
            job = [[self.family, self.n_subjects, self.n_terms], f"{folder}/data", options]
            return json.loads(output(sys.executable, __file__, json.dumps(job)))


def output(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, check=True
    ).stdout.decode()


def fastest(work: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _isolated(shape: list[Any], file: str, options: dict[str, Any]) -> None:
    Workload(shape[0], 500).select()
    with open(file, "rb") as source:
        data = pl.read_ipc(source)
    start = time.perf_counter()
    selection = Workload(*shape).select(data, **options)
    seconds = time.perf_counter() - start
    # The whole process's peak, the table and the libraries included. Linux only.
    status = Path("/proc/self/status").read_text()
    peak = 1024 * int(status.partition("VmHWM:")[2].split()[0])
    table = selection.table.select("model", "klic").to_dict(as_series=False)
    print(json.dumps({"seconds": seconds, "peak": peak, "skipped": selection.n_skipped, **table}))


if __name__ == "__main__":
    _isolated(*json.loads(sys.argv[1]))
