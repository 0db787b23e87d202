"""Runs whole processes, and measures their time and memory."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from tvcox.pipeline.simulation import Simulation

HERE = Path(__file__).parent
WORK = Path(os.environ.get("TVCOX_BENCHMARK_WORK", HERE / "work")).absolute()
IMAGES = HERE.parent / "docs" / "images"
FLAGS = ["--time", "time", "--event", "event", "--center", "center"]


@dataclass
class Measured:
    seconds: float
    gib: float
    """The peak of the summed resident memory of the process and its children."""
    study: Path

    def read(self, name: str) -> Any:
        path = self.study / "results" / name
        return json.loads(path.read_text()) if name.endswith(".json") else pd.read_csv(path)

    @property
    def summary(self) -> dict[str, Any]:
        return self.read("summary.json")


def tvcox(*arguments: object, study: Path = WORK, code: int = 0, **environment: str) -> Measured:
    command = [sys.executable, "-m", "tvcox", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - started
        log.seek(0)
        assert process.returncode == code, log.read()
    return Measured(seconds, peak / 2**30, study)


def data_file(simulation: Simulation, suffix: str = "parquet") -> Path:
    path = WORK / f"{'-'.join(map(str, vars(simulation).values()))}.{suffix}"
    if not path.exists():
        simulation.write(path)
        os.sync()  # Or writing it back would slow the fit that follows.
    return path


def fit(
    simulation: Simulation, *options: object, suffix: str = "parquet", **environment: str
) -> Measured:
    """Fits, and checks the curves against the effects that were simulated."""
    shutil.rmtree(study := WORK / "study", ignore_errors=True)
    path = data_file(simulation, suffix)
    run = tvcox("fit", path, *FLAGS, "--out", study, *options, study=study, **environment)
    curves = run.read("curves.csv")
    truth = simulation.true_effects(curves["time"].unique()).ravel()
    error, varying = (curves["estimate"] - truth).abs(), curves["term"].isin(["x2", "x4"])
    # The varying effects are not splines, so they have an error that no sample size removes.
    close = (error < 3.5 * curves["se"] + 0.1 * varying)[curves["time"] < 2.5]
    assert run.summary["converged"] and close.mean() > 0.97
    return run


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
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def show(rows: Any, title: str) -> None:
    """As a Markdown table, ready for the docs."""
    frame = pd.DataFrame(rows)
    lines = [list(frame), ["---"] * frame.shape[1], *frame.fillna("").to_numpy().tolist()]
    print(f"\n{title}\n")
    for line in lines:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in line)
        print(f"| {' | '.join(cells)} |", flush=True)
