"""Finds the subjects whose rows lie in more than one tile, through files in a scratch folder.

No process holds all subjects: their keys are spread evenly, and are taken a range at a time.
"""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..data_schema.coding import text_key
from .context import Context, Part, working_on
from .kernels.hashing import mix
from .risk_sets import RiskSets, prepare


@dataclass(frozen=True)
class SharedSubjects:
    folder: str
    parts: tuple[str, ...]
    """The names of all parts."""
    n_ranges: int
    """With none, no subject is shared."""

    def of(self, part: Part) -> np.ndarray:
        """The keys of this part's shared subjects, sorted."""
        found, number = [np.zeros(0, np.uint64)], self.parts.index(part.name)
        for index in range(self.n_ranges):
            stored = np.load(Path(self.folder, f"{index}.shared"), mmap_mode="r")
            found.append(np.array(stored[int(stored[number]) : int(stored[number + 1])]))
        return np.concatenate(found)


def subject_keys(sets: RiskSets) -> np.ndarray:
    """Row by row, as uint64. Without an id, each stored row is a subject of its own."""
    if "subject" in sets.stored:
        return mix(sets.column("subject").view(np.uint64))
    rows = sets.stored_row.astype(np.uint64)
    return mix(mix(np.array([text_key(Path(sets.part.path).name)], np.uint64)) + rows)


def in_range(keys: np.ndarray, index: int, n_ranges: int) -> slice:
    """Of sorted keys, those in one of so many equal ranges."""
    ends = [(2**64 * number) // n_ranges for number in (index, index + 1)]
    return slice(*(len(keys) if e == 2**64 else keys.searchsorted(np.uint64(e)) for e in ends))


def write_arrays(path: Path, *arrays: np.ndarray) -> None:
    """A task that runs twice writes the same file twice, so nothing is counted twice."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(descriptor, "wb") as file:
        for array in arrays:
            np.save(file, array)
    os.replace(temporary, path)


def list_subjects(parts: Sequence[Part], context: Context, folder: str) -> list[int]:
    """Writes each part's keys, once for each tile that has them. Returns their numbers."""
    counts = []
    for part in parts:
        with working_on(part):
            sets = prepare(part, context)
            keys = subject_keys(sets)
            by_tile = [_distinct(np.sort(keys[lo:hi])) for lo, hi in sets.tiles]
            listed = np.sort(np.concatenate([keys[:0], *by_tile]))
            write_arrays(Path(folder, f"{part.name}.keys"), listed)
            counts.append(len(listed))
    return counts


def find_shared(ranges: Sequence[int], _: Context, request: SharedSubjects) -> list[int]:
    """Writes each range's shared keys, part by part after their offsets. Returns their numbers."""
    counts = []
    for index in ranges:
        by_part = []
        for name in request.parts:
            keys = np.load(Path(request.folder, f"{name}.keys"), mmap_mode="r")
            by_part.append(np.array(keys[in_range(keys, index, request.n_ranges)]))
        every = np.sort(np.concatenate(by_part))
        shared = _distinct(every[1:][every[1:] == every[:-1]])
        by_part = [_distinct(keys[is_among(keys, shared)]) for keys in by_part]
        offsets = np.cumsum([len(by_part) + 1, *map(len, by_part)]).astype(np.uint64)
        write_arrays(Path(request.folder, f"{index}.shared"), np.concatenate([offsets, *by_part]))
        counts.append(len(shared))
    return counts


def is_among(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return ordered.take(ordered.searchsorted(keys), mode="clip") == keys


def _distinct(ordered: np.ndarray) -> np.ndarray:
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
