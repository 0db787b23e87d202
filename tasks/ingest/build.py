"""Packs centers into partition files. ordering.py describes the order of their rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data_schema.changed_cells import LEAST_COLUMNS
from ...data_schema.coding import FIRST_COVARIATE, text_key
from ...data_schema.partition import Covariates, Legend, tile_rows
from ..context import Context, describe_centers
from .gathering import SpilledCenters, StoredRows
from .imputed_sets import ImputedSets
from .ordering import by_time, order_ties, share_ties
from .scan import in_threads
from .sorting import rising
from .spill import Segment
from .writing import RowWriter

_BLOCK_CELLS = 2**22
"""It bears on the order of tied rows in a large center, and so on folds. It must not change."""
LOAD_BYTES = 96 * 2**20
"""Of stored rows that a task holds at a time."""


@dataclass(frozen=True)
class Storage:
    """How encoded rows are stored."""

    legend: Legend
    fields: dict[str, int]
    """The place of each covariate in an encoded row."""
    optional: list[str]
    imputation: str | None = None
    """The category that numbers imputed sets. Each set goes to a file of its own."""

    @property
    def row_bytes(self) -> int:
        legend = self.legend
        floats = 1 + len(self.optional) + len(legend.reals)
        return 8 * floats + 1 + (len(legend.bits) + 7) // 8 + 2 * len(legend.categories)

    @property
    def block_rows(self) -> int:
        width = len(self.fields)
        return max(tile_rows(width), _BLOCK_CELLS // (FIRST_COVARIATE + width))

    def covariates(self, encoded: np.ndarray) -> Covariates:
        """The stored form of encoded rows, (rows, fields)."""
        legend = self.legend
        bits = encoded[:, [self.fields[name] for name in legend.bits if name]] == 1
        codes = np.zeros((len(encoded), len(legend.categories)), np.uint16)
        for place, (name, levels) in enumerate(zip(legend.categories, legend.levels, strict=True)):
            keys, values = np.array([*map(text_key, levels)]), encoded[:, self.fields[name]]
            order = np.argsort(keys)
            found = order[np.minimum(np.searchsorted(keys[order], values), len(keys) - 1)]
            codes[:, place] = np.where(keys[found] == values, found + 1, 0)
        return Covariates(
            legend,
            reals=encoded.take([self.fields[name] for name in legend.reals], axis=1),
            bits=np.packbits(bits, axis=1, bitorder="little"),
            codes=codes,
        )


def pack(
    rows: Mapping[str, int], total_rows: int, n_terms: int, least_rows: int
) -> list[list[str]]:
    """Groups of centers, in order of name: about one tile each, and many enough to share out."""
    target = min(tile_rows(n_terms), max(least_rows, total_rows // 32))
    groups: list[list[str]] = []
    filled = target + 1
    for name in sorted(rows):
        if filled + rows[name] > target:
            groups.append([])
            filled = 0
        groups[-1].append(name)
        filled += rows[name]
    return groups


@dataclass(repr=False)
class BuildJob:
    groups: list[list[str]]
    """The centers of each partition."""
    rows: int = 0
    segments: list[Segment] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [name for group in self.groups for name in group]

    @property
    def label(self) -> str:
        return f"storing {describe_centers(self.names)}"


@dataclass(frozen=True, repr=False)
class BuildRequest:
    storage: Storage
    scratch: Path
    folder: Path
    has_spare_core: bool = False
    """Whether there are so few tasks that each may use two."""


def build_partitions(
    job: BuildJob, context: Context | None, request: BuildRequest
) -> list[list[str]]:
    """The files of each group of centers. Many groups together spare visits to the segments.

    Rows that exceed one load are sorted by their times alone, and then read a load at a time, so
    a center need not fit in memory.
    """
    storage, names = request.storage, job.names
    builder = _Builder(SpilledCenters(names, job.segments), request)
    by_center, starts = builder.found.by_center()
    sets = None
    if storage.imputation:
        sets = ImputedSets(storage.imputation, storage.legend, names, builder.found)
    files, first = [], 0
    for group in job.groups:
        own = starts[first : first + len(group) + 1]
        rows = by_time(builder.found, by_center[own[0] : own[-1]], request.has_spare_core)
        own = own - own[0]
        if sets:
            files.append(builder.write_sets(group, own, rows, sets))
        else:
            files.append([builder.write(group, own, rows)])
        first += len(group)
    return files


class _Block(NamedTuple):
    numbers: np.ndarray
    """Of its rows in the spill."""
    rows: StoredRows


class _Builder:
    """Its methods are given some centers, the `starts` of their rows, and those rows by time."""

    def __init__(self, found: SpilledCenters, request: BuildRequest) -> None:
        self.found, self._request, self._storage = found, request, request.storage
        legend, optional = self._storage.legend, self._storage.optional
        fits = len(found.time) * self._storage.row_bytes <= LOAD_BYTES
        self._everything = found.read(legend, optional) if fits else None

    def write(self, centers: list[str], starts: np.ndarray, rows: np.ndarray) -> str:
        file = self._start(centers, starts)
        for block in self._in_final_order(rows):
            file.append(block.rows)
        return file.finish(self._request.folder)

    def write_sets(
        self, centers: list[str], starts: np.ndarray, rows: np.ndarray, sets: ImputedSets
    ) -> list[str]:
        """A file for each imputed set.

        A row's twin is the row of the first set that has the same rank by time, and then by place
        in the source. It is the same patient if the sets list their patients in one order. Each row
        is stored where its twin is, and so only the cells in which they differ need be.
        """
        first, *others = by_set = sets.split(rows)
        folder, starts = self._request.folder, starts // len(by_set)
        rank = np.empty(len(self.found.time), np.int32)
        rank[first] = np.arange(len(first))
        file, ranks = self._start(centers, starts), []
        for block in self._in_final_order(first):
            file.append(block.rows)
            sets.note_outcomes(0, *block)
            ranks.append(rank.take(block.numbers))
        files, order = [file.finish(folder)], np.concatenate(ranks)
        base = folder / files[0] if len(self._storage.legend.reals) >= LEAST_COLUMNS else None
        for index, own in enumerate(others, 1):
            file = self._start(centers, starts, base)
            for block in self._blocks(own.take(order), sorts_ties=False):
                file.append(block.rows)
                sets.note_outcomes(index, *block)
            files.append(file.finish(folder))
        sets.require_same_outcomes()
        return files

    def _start(self, centers: list[str], starts: np.ndarray, base: Path | None = None) -> RowWriter:
        legend, optional = self._storage.legend, self._storage.optional
        return RowWriter(self._request.scratch, centers, starts, legend, optional, base)

    def _in_final_order(self, rows: np.ndarray) -> Iterator[_Block]:
        share_ties(self.found, rows, self._storage.block_rows)
        return self._blocks(rows, sorts_ties=True)

    def _blocks(self, order: np.ndarray, sorts_ties: bool) -> Iterator[_Block]:
        step = self._storage.block_rows

        def blocks_of(numbers: np.ndarray) -> Iterator[_Block]:
            stored, places = self._load(numbers)
            for start in range(0, len(numbers), step):
                own, rows = numbers[start : start + step], places[start : start + step]
                if sorts_ties:
                    moved = order_ties(stored, rows, self.found.center.take(own))
                    own, rows = own.take(moved), rows.take(moved)
                yield _Block(own, stored.take(rows))

        def loads(most_bytes: int) -> list[np.ndarray]:
            size = step * max(1, most_bytes // (step * self._storage.row_bytes))
            return [order[start : start + size] for start in range(0, len(order), size)]

        if self._everything:
            return blocks_of(order)
        if self._request.has_spare_core:  # Several loads are then in memory, so they are smaller.
            made = in_threads(lambda numbers: list(blocks_of(numbers)), loads(LOAD_BYTES // 5), 2)
            return chain.from_iterable(made)
        return chain.from_iterable(map(blocks_of, loads(LOAD_BYTES)))

    def _load(self, numbers: np.ndarray) -> tuple[StoredRows, np.ndarray]:
        """(rows that include these, the place of each among them)."""
        if self._everything:
            return self._everything, numbers
        found, storage = self.found, self._storage
        wanted, place = rising(numbers, len(found.time)), np.empty(len(found.time), np.int32)
        place[wanted] = np.arange(len(wanted))
        places = place.take(numbers).astype(np.int64)
        return found.read(storage.legend, storage.optional, wanted), places
