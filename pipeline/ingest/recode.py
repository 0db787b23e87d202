"""Gives stored rows another coding of their categories, without the files that they came from."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ...data_schema.coding import Coding
from ...data_schema.manifest import Manifest
from ...data_schema.partition import Partition, tile_rows
from ...tasks.ingest.build import OPTIONAL_FIELDS, start_file
from .release import Levels


def stored_alike(first: Coding, second: Coding) -> bool:
    """Whether partitions written for one coding serve the other."""
    return [(t.column, t.level) for t in first.terms] == [(t.column, t.level) for t in second.terms]


def stored_levels(manifest: Manifest, folder: Path, names: Collection[str]) -> Levels:
    """The levels that the stored rows of these centers have."""
    coding = manifest.coding
    found: Levels = {}
    unseen = [(c.name, level) for c in coding.covariates for level in c.levels or ()]
    for stored, centers in _files(manifest, folder, names):
        for rows in _tiles(stored, [manifest.centers[name].place for name in centers]):
            if not unseen:
                return found
            bits = _bits_by_term(stored, rows)
            for column, level in unseen:
                if _has_level(bits, coding, column, level).any():
                    found.setdefault(column, set()).add(level)
            unseen = [(name, level) for name, level in unseen if level not in found.get(name, ())]
    return found


def recode_centers(
    old: Manifest, new: Manifest, names: Collection[str], folder: Path, scratch: Path
) -> None:
    """Writes the rows that `old` has for these centers in the coding of `new`, and enters the
    files there. Both codings have the same columns, and `new` has every level of those rows."""
    for stored, centers in _files(old, folder, names):
        places = [old.centers[name].place for name in centers]
        file = _recode_file(stored, places, old.coding, new.coding, folder, scratch)
        for place, name in enumerate(centers):
            new.centers[name].partition, new.centers[name].place = file, place


def _recode_file(
    stored: Partition, places: list[int], old: Coding, new: Coding, folder: Path, scratch: Path
) -> str:
    real_at = {old.terms[term].column: at for at, term in enumerate(stored.real_terms)}
    is_bit = np.array([term.column not in real_at for term in new.terms])
    reals = [real_at[term.column] for term in new.terms if term.column in real_at]
    bit_terms = [term for term in new.terms if term.column not in real_at]
    optional = [name for name in OPTIONAL_FIELDS if name in stored]
    counts = np.diff(stored["starts"])[places]
    centers = [stored.centers[place] for place in places]
    writer = start_file(scratch, centers, int(counts.sum()), is_bit, optional)
    for rows in _tiles(stored, places):
        for name in ("time", "event", *optional):
            writer.append(name, stored[name][rows])
        writer.append("reals", stored["reals"][rows][:, reals])
        before = _bits_by_term(stored, rows)
        after = np.empty((len(before), len(bit_terms)), bool)
        for at, term in enumerate(bit_terms):
            after[:, at] = _has_level(before, old, term.column, term.level)
        writer.append("bits", np.packbits(after, axis=1, bitorder="little"))
    writer.append("starts", np.append(0, np.cumsum(counts)))
    writer.append("means", stored["means"][places][:, reals])
    return writer.finish(folder)


def _files(
    manifest: Manifest, folder: Path, names: Collection[str]
) -> Iterator[tuple[Partition, list[str]]]:
    wanted = set(names)
    for file, centers in manifest.partitions().items():
        if chosen := [name for name in centers if name in wanted]:
            yield Partition(folder / file), chosen


def _tiles(stored: Partition, places: list[int]) -> Iterator[slice]:
    starts, step = stored["starts"].tolist(), tile_rows(stored.n_terms)
    for place in places:
        for first in range(starts[place], starts[place + 1], step):
            yield slice(first, min(first + step, starts[place + 1]))


def _bits_by_term(stored: Partition, rows: slice) -> np.ndarray:
    """(rows, all terms), false for the terms that are stored as real numbers."""
    packed = stored["bits"][rows]
    bits = np.zeros((len(packed), stored.n_terms), bool)
    bits[:, stored.bit_terms] = np.unpackbits(packed, 1, len(stored.bit_terms), "little")
    return bits


def _has_level(bits: np.ndarray, coding: Coding, column: str, level: str | None) -> np.ndarray:
    """With no level, whether the 0/1 column is 1."""
    places = coding.places[column]
    for place in places:
        if coding.terms[place].level == level:
            return bits[:, place]
    if column in coding.references and level == coding.references[column]:
        return np.count_nonzero(bits[:, places], axis=1) == 0
    return np.zeros(len(bits), bool)
