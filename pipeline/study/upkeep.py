"""Looks at a study, copies it, and prunes its history."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...data_schema.partition import is_intact
from ...data_schema.spec import split_list
from ..files import read_json
from ..progress import Progress
from ..results import FORMAT_VERSION, Results, read_manifest
from .journal import Journal, read_runs
from .store import Study


def status(path: str | os.PathLike[str]) -> dict[str, Any]:
    study = Study.open(path)
    running, runs, stored = study.is_running(), read_runs(study), study.stored_runs()
    for run in runs:
        if run["state"] == "running" and not (running and run is runs[-1]):
            run["state"] = "interrupted"
        run["results_kept"] = run["run"] in stored
    resumable = (study.pending / "request.json").exists()
    state = "running" if running else "interrupted" if resumable else "ready"
    found: dict[str, Any] = {
        "study": str(study.path),
        "format_version": FORMAT_VERSION,
        "state": state,
        "current_run": study.current_run(),
        "runs": runs,
        "partitions": [],
        "next_step": f"tvcox resume {study.quoted}" if state == "interrupted" else None,
    }
    if found["current_run"] is None:
        return found | {"state": "empty" if state == "ready" else state}
    folder = study.results.resolve()
    summary, manifest = read_json(folder / "summary.json"), read_manifest(folder)
    keys = ("n_rows", "n_events", "n_centers", "converged", "created", "left_out", "corrections")
    found |= {key: summary[key] for key in keys}
    for file, names in manifest.partitions().items():
        condition = _condition(study, file)
        found["partitions"] += [
            {"center": name, "state": condition, "file": file}
            | manifest.centers[name].model_dump(include={"rows", "events", "corrected_from"})
            for name in names
        ]
    if damaged := [
        p["center"] for p in found["partitions"] if p["state"] in ("damaged", "missing")
    ]:
        found["next_step"] = study.repair_command(manifest, sorted(damaged))
        found["state"] = "damaged" if state == "ready" else state
    return found


def _condition(study: Study, file: str) -> str:
    try:
        path = study.partitions / file
        return "ok" if is_intact(path) else "damaged" if path.exists() else "missing"
    except PermissionError:
        return "private"


def prune(path: str | os.PathLike[str], keep: int) -> list[int]:
    """Keeps the latest `keep` sets of results and their partitions. Returns the runs removed."""
    study = Study.open(path)
    with study.locked():
        study.make_folders()
        current = study.current_run() or 0
        earlier = [run for run in study.stored_runs() if run < current]
        removed = earlier[: max(0, len(earlier) - (keep - 1))]
        study.drop_runs(removed)
        study.drop_unused_partitions()
    return removed


def center_names(path: str | os.PathLike[str], typed: list[str]) -> list[str]:
    """Each text is a center's whole name, or else a list of names with commas between."""
    study = Study.open(path)
    manifest = read_manifest(study.results) if study.results.exists() else None
    known = {*manifest.centers, *manifest.left_out} if manifest else set()
    return sorted(
        {name for text in typed for name in ([text] if text in known else split_list(text))}
    )


def save_copy(
    source: Study,
    results: Results,
    path: str | os.PathLike[str],
    write_report: Callable[[Results, Path], None],
) -> None:
    source.require_intact(results.manifest)
    study, run = Study.create(path, overwrite=False), results.summary["run"]
    with study.locked():
        journal, staged = Journal(study, run, "save", Progress()), study.pending / "results"
        for file in results.manifest.partitions():
            shutil.copy(source.partitions / file, study.partitions / file)
        results.save(staged)
        write_report(results, staged / "report.html")
        study.publish(run, staged)
        journal.end("published")
