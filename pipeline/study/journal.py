"""The record of a study's runs, and the progress of the one under way."""

import socket
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from ..files import read_json, write_json
from ..progress import Progress
from .store import Study


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def read_runs(study: Study) -> list[dict[str, Any]]:
    files = sorted(
        (f for f in study.runs.glob("*.json") if f.stem.isdigit()), key=lambda f: int(f.stem)
    )
    return [read_json(file) for file in files]


def next_run(study: Study) -> int:
    recorded = [int(file.stem) for file in study.runs.glob("*.json") if file.stem.isdigit()]
    return max([0, *recorded, *study.stored_runs()]) + 1


class Journal(Progress):
    """Passes progress on, and keeps it where `tvcox status` can see it."""

    def __init__(self, study: Study, run: int, command: str, shown: Progress) -> None:
        self._path, self._shown = study.runs / f"{run:04d}.json", shown
        self._record = {
            "run": run,
            "command": command,
            "started": _now(),
            "host": socket.gethostname(),
        }
        self._written = 0.0
        self._stage, self._entered = "Starting", time.perf_counter()
        self.seconds: dict[str, float] = {}
        self._write(state="running")

    def update(self, stage: str, detail: str = "", fraction: float | None = None) -> None:
        self._shown.update(stage, detail, fraction)
        now = time.perf_counter()
        self.seconds[self._stage] = self.seconds.get(self._stage, 0.0) + now - self._entered
        if stage != self._stage or now - self._written > 1:
            self._write(state="running", progress=f"{stage} {detail}".strip())
        self._stage, self._entered = stage, now

    def end(self, state: str, message: str = "") -> None:
        with suppress(OSError):  # A full disk must not hide the error that it caused.
            self._write(state=state, message=message, ended=_now())

    def _write(self, **fields: str) -> None:
        self._written = time.perf_counter()
        write_json(self._path, self._record | fields)
