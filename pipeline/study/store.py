"""A study's folder: its lock, its history, and the one rename that publishes results."""

import json
import os
import shlex
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ...data_schema.errors import DamagedPartitionError, InputError, TvcoxError, listed
from ...data_schema.manifest import Manifest
from ...data_schema.partition import SUFFIX, is_intact
from ...tasks.context import describe_centers
from ..files import flush_to_disk, read_json, write_json
from ..results import FORMAT_VERSION, Results, read_manifest, require_known_format

_OWN_NAMES = ("study.json", "partitions", "history", "results", "pending", "runs", "logs", "lock")


class Study:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        self.partitions, self.history = self.path / "partitions", self.path / "history"
        self.results, self.pending = self.path / "results", self.path / "pending"
        self.runs = self.path / "runs"
        self.quoted = shlex.quote(str(self.path))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Study":
        study = cls(path)
        try:
            version = read_json(study.path / "study.json")["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{study.path} is not a tvcox study that you can read. Make one with tvcox fit."
            ) from None
        require_known_format(version, study.path)
        with suppress(OSError, json.JSONDecodeError, KeyError):
            require_known_format(
                read_json(study.results / "summary.json")["format_version"], study.path
            )
        return study

    @classmethod
    def create(cls, path: str | os.PathLike[str], overwrite: bool, request: Any = None) -> "Study":
        """A new folder appears with its request in it, so it can be resumed at once."""
        study = cls(path)
        if study.path.exists() and not study.path.is_dir():
            raise InputError(f"{study.path} is a file. Give --out a new folder.")
        present = [entry.name for entry in study.path.iterdir()] if study.path.exists() else None
        if present and "study.json" in present and overwrite:
            return cls.open(path)
        if present and "study.json" in present:
            raise InputError(
                f"{study.path} already holds a study. Use tvcox refresh or tvcox resume on it, "
                "choose another --out, or give --overwrite to fit anew and keep its history."
            )
        if present and not overwrite:
            raise InputError(
                f"{study.path} is not empty. Choose another --out, or give --overwrite to put "
                "the study beside what is there."
            )
        if clashes := [name for name in present or () if name in _OWN_NAMES]:
            raise InputError(
                f"{study.path} holds {listed(clashes)}, not from tvcox. Choose another --out."
            )
        staged = study if present is not None else cls(study.path.with_name(f".{uuid.uuid4().hex}"))
        try:
            staged.path.mkdir(parents=True, exist_ok=True)
            staged.make_folders()
            if request:
                write_json(staged.pending / "request.json", request)
            write_json(staged.path / "study.json", {"format_version": FORMAT_VERSION})
            if staged is not study:
                staged.path.rename(study.path)
        except BaseException:
            staged.remove(folder_too=staged is not study)
            raise
        return study

    def make_folders(self) -> None:
        for folder, mode in ((self.partitions, 0o700), (self.pending, 0o700)):
            folder.mkdir(mode, exist_ok=True)
        self.history.mkdir(exist_ok=True)
        self.runs.mkdir(exist_ok=True)

    def remove(self, folder_too: bool) -> None:
        """Undo `create`, touching nothing that tvcox did not make."""
        for name in _OWN_NAMES:
            _delete(self.path / name)
        if folder_too:
            with suppress(OSError):
                self.path.rmdir()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its holder dies, so a crash blocks nobody."""
        lock = FileLock(self.path / "lock")
        try:
            lock.acquire(timeout=0.5)  # `status` holds it for an instant.
        except Timeout:
            raise TvcoxError(
                f"Another run holds the lock of {self.path}. Wait for it to end; "
                f"tvcox status {self.quoted} shows its progress."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def is_running(self) -> bool:
        try:
            with FileLock(self.path / "lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # A reader without write permission cannot ask.
            return False

    def set_folder(self, run: int) -> Path:
        return self.history / f"{run:04d}"

    def stored_runs(self) -> list[int]:
        return sorted(int(f.name) for f in self.history.glob("*") if f.name.isdigit())

    def current_run(self) -> int | None:
        summary = self.results / "summary.json"
        return read_json(summary)["run"] if summary.exists() else None

    def load(self, run: int | None = None) -> Results:
        if run is not None and run not in self.stored_runs():
            raise InputError(
                f"{self.path} has no results of run {run}; it has {self.stored_runs()}."
            )
        if not self.results.exists():
            raise InputError(
                f"{self.path} has no results yet. Finish it: tvcox resume {self.quoted}"
            )
        # Resolved once, so that a publish in between cannot mix two sets.
        return Results.load(self.results.resolve() if run is None else self.set_folder(run))

    def publish(self, run: int, staged: Path) -> None:
        """Can be repeated after a crash at any point."""
        target = self.set_folder(run)
        if not target.exists():
            flush_to_disk(*staged.iterdir(), staged)
            staged.rename(target)
            flush_to_disk(self.history)
        link = self.pending / "link"
        link.unlink(missing_ok=True)
        link.symlink_to(target.relative_to(self.path))
        if self.results.is_dir() and not self.results.is_symlink():  # Copied without its link.
            self.results.rename(self.pending / f"replaced-{uuid.uuid4().hex}")
        link.replace(self.results)
        flush_to_disk(self.path)

    def clear_pending(self, keep: tuple[str, ...] = ()) -> None:
        # The request goes first: without it, nothing else there is ever read.
        for entry in sorted(self.pending.glob("*"), key=lambda entry: entry.name != "request.json"):
            if entry.name not in keep:
                _delete(entry)

    def drop_runs(self, runs: list[int]) -> None:
        for run in runs:
            doomed = self.pending / f"dropped-{uuid.uuid4().hex}"
            self.set_folder(run).rename(doomed)
            _delete(doomed)

    def drop_unused_partitions(self) -> None:
        folders = [self.results, self.pending, *map(self.set_folder, self.stored_runs())]
        try:
            manifests = [read_manifest(f) for f in folders if (f / "manifest.json").exists()]
        except ValueError:  # With an unreadable index, nothing is known to be unused.
            return
        used = {file for manifest in manifests for file in manifest.partitions()}
        for file in self.partitions.glob(f"*{SUFFIX}"):
            if file.name not in used:
                file.unlink()

    def damaged_centers(self, manifest: Manifest) -> list[str]:
        broken = [n for f, n in manifest.partitions().items() if not is_intact(self.partitions / f)]
        return sorted(name for names in broken for name in names)

    def repair_command(self, manifest: Manifest, centers: list[str]) -> str:
        names = ",".join(
            '"' + name.replace('"', '""') + '"' if "," in name or '"' in name else name
            for name in centers
        )
        which = f"--center {shlex.quote(names)}" if 0 < len(names) < 2000 else "--damaged"
        data = "" if manifest.source else " --data DATA"
        return f"tvcox rerun {self.quoted} {which}{data}"

    def require_intact(self, manifest: Manifest, being_rebuilt: tuple[str, ...] = ()) -> None:
        damaged = self.damaged_centers(manifest)
        if set(damaged) - set(being_rebuilt):
            raise DamagedPartitionError(
                f"The partition of {describe_centers(damaged)} is damaged or missing: it fails "
                f"its checksum. Repair it with:\n  {self.repair_command(manifest, damaged)}"
            )


class TemporaryStudy(Study):
    """Holds an estimator's partitions for as long as the estimator lives, copies included."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        super().__init__(tempfile.mkdtemp(prefix="tvcox-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        self.partitions.mkdir()
        self.pending.mkdir()
        for name, content in (files or {}).items():
            (self.partitions / name).write_bytes(content)

    def __reduce__(self) -> tuple[type, tuple]:
        return TemporaryStudy, (
            {file.name: file.read_bytes() for file in self.partitions.iterdir()},
        )


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
