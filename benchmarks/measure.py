"""Runs whole processes, and measures their time and memory."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_info

from tvcox.pipeline.simulation import Simulation

HERE = Path(__file__).parent
WORK = Path(os.environ.get("TVCOX_BENCHMARK_WORK", HERE / "work")).absolute()
IMAGES = HERE.parent / "docs" / "images"
FLAGS = ["--time", "time", "--event", "event", "--center", "center"]
OURS = (sys.executable, "-m", "tvcox")
_LOOK_SECONDS = 0.2
_LOOKS_FOR_SCRATCH = 5  # Walking the study costs more than asking for memory.


@dataclass
class Measured:
    seconds: float
    gib: float
    """The peak of the summed resident memory of the process and its children."""
    study: Path
    scratch_bytes: int = 0
    """The peak size of the study's folder of unfinished work."""

    def read(self, name: str) -> Any:
        path = self.study / "results" / name
        return json.loads(path.read_text()) if name.endswith(".json") else pd.read_csv(path)

    @property
    def summary(self) -> dict[str, Any]:
        return self.read("summary.json")


def tvcox(
    *arguments: object,
    study: Path = WORK,
    code: int = 0,
    program: Sequence[str] = OURS,
    **environment: str,
) -> Measured:
    command = [*program, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log, ThreadPoolExecutor(1) as waiter:
        started, peak, scratch, looks = time.perf_counter(), 0, 0, 0
        process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
        ended = waiter.submit(lambda: (process.wait(), time.perf_counter())[1])
        while not wait([ended], _LOOK_SECONDS).done:
            with suppress(psutil.Error):
                driver = psutil.Process(process.pid)
                family = [driver, *driver.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            if (looks := looks + 1) % _LOOKS_FOR_SCRATCH == 0:
                scratch = max(scratch, bytes_in(study / "pending"))
        log.seek(0)
        assert process.returncode == code, log.read()
    return Measured(ended.result() - started, peak / 2**30, study, scratch)


def bytes_in(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # It has just gone.
                total += Path(parent, name).stat().st_size
    return total


def data_file(simulation: Simulation, suffix: str = "parquet") -> Path:
    path = WORK / f"{'-'.join(map(str, vars(simulation).values()))}.{suffix}"
    if not path.exists():
        simulation.write(path)
        os.sync()  # Or writing it back would slow the fit that follows.
    return path


def dgemm_seconds() -> float:
    """The time of 450 GFLOP of double-precision matrix products, on all cores."""
    matrix = np.random.default_rng(0).random((4000, 4000))
    times = []
    for _ in range(4):
        started = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - started)
    return min(times) * 450e9 / (2 * 4000**3)


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def machine() -> str:
    """It names BLAS's kernels, because OPENBLAS_CORETYPE can force slower ones and shift ratios."""
    kernels = {blas["architecture"] for blas in threadpool_info() if blas.get("architecture")}
    parts = [f"{os.cpu_count()} cores", platform.machine(), f"Python {platform.python_version()}"]
    return ", ".join([*parts, *(f"BLAS for {name}" for name in sorted(kernels))])


def markdown(rows: Any, title: str) -> str:
    frame = pd.DataFrame(rows)
    lines = [list(frame), ["---"] * frame.shape[1], *frame.fillna("").to_numpy().tolist()]
    return f"\n{title}\n\n" + "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def show(rows: Any, title: str) -> None:
    """As a Markdown table, ready for the docs."""
    print(markdown(rows, title), flush=True)
