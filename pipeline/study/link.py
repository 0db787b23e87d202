"""`STUDY/results`: a link to the current set in the history, or a copy where links fail."""

import shutil
import uuid
from json import JSONDecodeError
from pathlib import Path

from ..files import delete, read_json


def shown_run(results: Path) -> int | None:
    """The run that the link names, or that a folder in its place holds."""
    if results.is_symlink():
        name = results.readlink().name
        return int(name) if name.isdecimal() else None
    try:
        summary = read_json(results / "summary.json")
    except (FileNotFoundError, NotADirectoryError, JSONDecodeError, UnicodeDecodeError):
        return None
    return summary.get("run") if isinstance(summary, dict) else None


def leads_to(results: Path, target: Path) -> bool:
    """An absolute link does not count: in a copy, it leads to the original's results."""
    return results.is_symlink() and results.readlink() == target.relative_to(results.parent)


def point(results: Path, target: Path, scratch: Path) -> None:
    """Replacing a link by a link takes one step. `scratch` is on the same file system."""
    staged = scratch / "link"
    is_folder = results.is_dir() and not results.is_symlink()
    shown = shown_run(results)
    delete(staged)
    try:
        staged.symlink_to(target.relative_to(results.parent), target_is_directory=True)
    except (OSError, NotImplementedError):  # Windows without the privilege, FAT, some shares.
        if is_folder and shown == int(target.name):
            return
        shutil.copytree(target, staged)
    if is_folder:
        twin = target.with_name(f"{shown or 0:04d}")
        _retire(results, twin if twin.is_dir() else target, scratch)
    try:
        staged.replace(results)
    except (NotADirectoryError, PermissionError):  # Not every kind of entry can replace another.
        results.unlink()
        staged.replace(results)


def _retire(copy: Path, original: Path, scratch: Path) -> None:
    """What a user saved in the copy goes to the history, where a link would have put it."""
    for entry in copy.iterdir():
        if not (original / entry.name).exists():
            entry.rename(original / entry.name)
    delete(copy.rename(scratch / f"replaced-{uuid.uuid4().hex}"))
