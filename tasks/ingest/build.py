"""Packs centers into partition files, with their rows in an order that depends on content alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ...data_schema.coding import FIRST_COVARIATE, text_key
from ...data_schema.partition import Covariates, Legend, PartitionWriter, tile_rows
from .gathering import SpilledCenters, StoredRows
from .imputed_sets import ImputedSets
from .ordering import by_time, order_ties
from .scan import in_threads
from .sorting import rising
from .spill import Segment

_BLOCK_CELLS = 2**22
"""It bears on the order of tied rows in a large center, and so on folds. It must not change."""
LOAD_BYTES = 96 * 2**20
"""Of stored rows that a task holds at a time."""
TakeByFile = Callable[[StoredRows, np.ndarray, np.ndarray], list[StoredRows]]
"""Given some rows and the places of their centers, it takes them for each file."""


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


@dataclass(frozen=True, repr=False)
class BuildRequest:
    segments: Sequence[Segment]
    storage: Storage
    scratch: Path
    folder: Path
    has_spare_core: bool = False
    """Whether there are so few tasks that each may use two."""


def build_partitions(groups: list[list[str]], request: BuildRequest) -> list[list[str]]:
    """The files of each group of centers. Many groups together spare visits to the segments.

    Rows that exceed one load are sorted by their times alone, and then read a load at a time, so
    a center need not fit in memory.
    """
    storage = request.storage
    found = SpilledCenters([name for group in groups for name in group], request.segments)
    fits = len(found.time) * storage.row_bytes <= LOAD_BYTES
    everything = found.read(storage.legend, storage.optional) if fits else None
    by_center, starts = found.by_center()
    files, first = [], 0
    for group in groups:
        own = starts[first : first + len(group) + 1]
        order = by_time(found, by_center[own[0] : own[-1]], storage.block_rows)
        blocks = partial(_blocks, found, order, first, request, everything)
        files.append(_write(group, own - own[0], blocks, request))
        first += len(group)
    return files


def _blocks(
    found: SpilledCenters,
    order: np.ndarray,
    first_center: int,
    request: BuildRequest,
    everything: StoredRows | None,
    take_by_file: TakeByFile,
) -> Iterator[list[StoredRows]]:
    """The rows with these numbers, in their final order, a block for each file at a time."""
    storage, step = request.storage, request.storage.block_rows

    def blocks_of(numbers: np.ndarray) -> Iterator[list[StoredRows]]:
        stored, places = (everything, numbers) if everything else _load(found, numbers, storage)
        for start in range(0, len(numbers), step):
            block = slice(start, start + step)
            center = found.center.take(numbers[block]) - first_center
            yield take_by_file(stored, order_ties(stored, places[block], center), center)

    def loads(most_bytes: int) -> list[np.ndarray]:
        size = step * max(1, most_bytes // (step * storage.row_bytes))
        return [order[start : start + size] for start in range(0, len(order), size)]

    if everything:
        return blocks_of(order)
    if request.has_spare_core:  # Several loads are then in memory at once, so they are smaller.
        made = in_threads(lambda numbers: list(blocks_of(numbers)), loads(LOAD_BYTES // 5), 2)
        return chain.from_iterable(made)
    return chain.from_iterable(map(blocks_of, loads(LOAD_BYTES)))


def _load(
    found: SpilledCenters, numbers: np.ndarray, storage: Storage
) -> tuple[StoredRows, np.ndarray]:
    """(these rows in the order of the spill, the place of each among them)."""
    wanted, place = rising(numbers, len(found.time)), np.empty(len(found.time), np.int32)
    place[wanted] = np.arange(len(wanted))
    places = place.take(numbers).astype(np.int64)
    return found.read(storage.legend, storage.optional, wanted), places


def _write(
    centers: list[str],
    starts: np.ndarray,
    blocks: Callable[[TakeByFile], Iterator[list[StoredRows]]],
    request: BuildRequest,
) -> list[str]:
    storage = request.storage
    if storage.imputation is None:
        file = _File(centers, starts, request)
        for (block,) in blocks(lambda stored, rows, _: [stored.take(rows)]):
            file.append(block)
        return [file.finish()]
    sets = ImputedSets(storage.imputation, storage.legend, centers, starts)
    files = [_File(centers, sets.starts, request) for _ in sets.codes]
    for by_set in blocks(sets.split):
        for file, block in zip(files, by_set, strict=True):
            file.append(block)
    sets.require_alike()
    return [file.finish() for file in files]


class _File:
    """A partition that is written a block at a time."""

    def __init__(self, centers: list[str], starts: np.ndarray, request: BuildRequest) -> None:
        legend, optional = request.storage.legend, request.storage.optional
        self._writer = start_file(request.scratch, centers, int(starts[-1]), legend, optional)
        self._starts, self._folder = starts, request.folder
        self._sums, self._done = np.zeros((len(centers), len(legend.reals))), 0

    def append(self, block: StoredRows) -> None:
        _, reals, bits, codes = block.covariates
        for name, values in (block.fields | {"reals": reals, "bits": bits, "codes": codes}).items():
            self._writer.append(name, values)
        bounds = np.clip(self._starts - self._done, 0, len(reals))
        for place in np.flatnonzero(np.diff(bounds)):
            self._sums[place] += reals[bounds[place] : bounds[place + 1]].sum(axis=0)
        self._done += len(reals)

    def finish(self) -> str:
        self._writer.append("starts", self._starts)
        self._writer.append("means", self._sums / np.diff(self._starts)[:, None])
        return self._writer.finish(self._folder)


def start_file(
    scratch: Path, centers: list[str], count: int, legend: Legend, optional: list[str]
) -> PartitionWriter:
    shapes = {
        "starts": ("<i8", [len(centers) + 1]),
        "means": ("<f8", [len(centers), len(legend.reals)]),
        "event": ("u1", [count]),
        **dict.fromkeys(["time", *optional], ("<f8", [count])),
        "bits": ("u1", [count, (len(legend.bits) + 7) // 8]),
        "codes": ("<u2", [count, len(legend.categories)]),
        "reals": ("<f8", [count, len(legend.reals)]),
    }
    return PartitionWriter(scratch, {"centers": centers, **asdict(legend)}, shapes)
