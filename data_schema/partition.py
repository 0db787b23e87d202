"""The partition file: whole centers, sorted by time, in flat arrays, named by checksum.

Layout: the magic line, the header's length as 8 little-endian bytes, a JSON header, then each
array at a multiple of 64 bytes. docs/formats.md lists the arrays.
"""

import json
import math
import mmap
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from . import FORMAT_VERSION
from .changed_cells import ChangedCells
from .coding import Coding
from .errors import DamagedPartitionError, InputError

MAGIC = b"tvcox-partition\n"
SUFFIX = ".part"
TILE_BYTES = 8 * 2**20
TO_THE_END = -1
"""As the length of the last array, it lets that array take the rest of the file."""


@dataclass(frozen=True)
class Legend:
    """The covariates of stored rows, in the order in which each array has them."""

    reals: tuple[str, ...]
    bits: tuple[str | None, ...]
    """Columns of only 0 and 1. None stands for a bit that is no column."""
    categories: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    """For each category. A level's code is one more than its place here, and 0 is missing."""

    @classmethod
    def of(cls, coding: Coding, binary: Collection[str] = ()) -> "Legend":
        """Levels are sorted, so that the choice of a reference changes no file."""
        columns = coding.covariates
        numbers = [column.name for column in columns if not column.levels]
        return cls(
            reals=tuple(name for name in numbers if name not in binary),
            bits=tuple(name for name in numbers if name in binary),
            categories=tuple(column.name for column in columns if column.levels),
            levels=tuple(tuple(sorted(column.levels)) for column in columns if column.levels),
        )

    @cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        """For each category, the code of each level."""
        return {
            column: {level: code for code, level in enumerate(levels, 1)}
            for column, levels in zip(self.categories, self.levels, strict=True)
        }

    def code(self, column: str, level: str) -> int:
        """-1 for a level that these rows cannot have."""
        return self.codes[column].get(level, -1)


class Covariates(NamedTuple):
    """Rows of covariates in the stored form."""

    legend: Legend
    reals: np.ndarray
    """(rows, reals), float64; NaN is missing."""
    bits: np.ndarray
    """(rows, bits / 8), uint8, lowest bit first."""
    codes: np.ndarray
    """(rows, categories), uint16."""

    def take(self, rows: np.ndarray | slice) -> "Covariates":
        return Covariates(self.legend, self.reals[rows], self.bits[rows], self.codes[rows])

    def column(self, name: str) -> np.ndarray:
        """Its numbers, or its codes."""
        if name in self.legend.reals:
            return self.reals[:, self.legend.reals.index(name)]
        if name in self.legend.categories:
            return self.codes[:, self.legend.categories.index(name)]
        place = self.legend.bits.index(name)
        return (self.bits[:, place // 8] >> place % 8) & 1


def tile_rows(n_terms: int) -> int:
    """Rows that are expanded to float64 at a time."""
    return max(256, min(16_384, TILE_BYTES // (8 * n_terms)))


def file_checksum(path: str | Path) -> str:
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(2**19))
    with open(path, "rb", buffering=0) as file:
        while size := file.readinto(buffer):
            digest.update(buffer[:size])
    return digest.hexdigest()


def is_intact(path: Path) -> bool:
    try:
        return file_checksum(path) == path.stem
    except FileNotFoundError:
        return False


def _aligned(size: int) -> int:
    return -(-size // 64) * 64


class PartitionWriter:
    """Writes arrays of known shape block by block. The file gets its name only when whole."""

    def __init__(
        self, folder: Path, header: Mapping[str, Any], shapes: Mapping[str, tuple[str, list[int]]]
    ) -> None:
        arrays, self._next, size = {}, {}, 0
        for name, (dtype, shape) in shapes.items():
            arrays[name] = {"dtype": dtype, "shape": shape, "offset": size}
            self._next[name] = size
            size += _aligned(max(0, math.prod(shape)) * np.dtype(dtype).itemsize)
        text = json.dumps({"version": FORMAT_VERSION, **header, "arrays": arrays}).encode()
        self._dtypes = {name: dtype for name, (dtype, _) in shapes.items()}
        self._start = _aligned(len(MAGIC) + 8 + len(text))
        descriptor, name = tempfile.mkstemp(dir=folder, suffix=".tmp")  # Owner-only.
        self._path = Path(name)
        with os.fdopen(descriptor, "wb") as file:
            file.write(MAGIC + len(text).to_bytes(8, "little") + text)
            file.truncate(self._start + size)

    def append(self, name: str, block: np.ndarray) -> None:
        block = np.ascontiguousarray(block, self._dtypes[name])
        with self._path.open("r+b") as file:  # So a writer that is abandoned holds nothing open.
            file.seek(self._start + self._next[name])
            file.write(block.reshape(-1).data)
        self._next[name] += block.nbytes

    def finish(self, folder: Path) -> str:
        name = file_checksum(self._path) + SUFFIX
        if is_intact(folder / name):  # It may be mapped by a reader, or open to a group.
            self._path.unlink()
        else:
            self._path.replace(folder / name)
        return name


class Partition:
    """Each array is mapped on request, for as long as the caller holds it.

    A lasting map would hold a file descriptor, and its pages would count as a worker's memory.
    """

    def __init__(self, path: str | Path, format_1_coding: Coding | None = None) -> None:
        """A file of format 1 does not name its columns, and needs the coding it was written in."""
        with open(path, "rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise DamagedPartitionError(f"{path} is not a partition.")
            length = int.from_bytes(file.read(8), "little")
            header = json.loads(file.read(length))
        if header["version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer tvcox. Upgrade tvcox to read it.")
        self._start = _aligned(len(MAGIC) + 8 + length)
        self._path, self._arrays = path, header["arrays"]
        self.centers: list[str] = header["centers"]
        self.base = Path(path).with_name(header["base"]) if "base" in header else None
        """The first imputed set's file, if this one holds its reals as changes to that."""
        self._level_bits: list[list[int]] | None = None
        if header["version"] == 1:
            assert format_1_coding is not None
            self.legend, self._level_bits = _format_1_legend(header, format_1_coding)
        else:
            names = {key: tuple(header[key]) for key in ("reals", "bits", "categories")}
            self.legend = Legend(**names, levels=tuple(map(tuple, header["levels"])))

    def covariates(self, rows: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """Covariates that include these rows, and the rows' places in them. It avoids a copy."""
        if self.base:
            return self._with_changes(rows), np.arange(len(rows))
        if self._level_bits is None:
            return Covariates(self.legend, self["reals"], self["bits"], self["codes"]), rows
        bits, codes = self["bits"][rows], np.ones((len(rows), len(self._level_bits)), np.uint16)
        for category, places in enumerate(self._level_bits):
            for code, place in enumerate(places, 2):
                codes[(bits[:, place // 8] >> place % 8) & 1 == 1, category] = code
        return Covariates(self.legend, self["reals"][rows], bits, codes), np.arange(len(rows))

    def _with_changes(self, rows: np.ndarray) -> Covariates:
        twins = self._base_partition["reals"].take(rows, axis=0)
        ChangedCells(*(self[name] for name in ChangedCells._fields)).apply(rows, twins)
        return Covariates(self.legend, twins, self["bits"][rows], self["codes"][rows])

    @cached_property
    def _base_partition(self) -> "Partition":
        assert self.base
        return Partition(self.base)

    def read(self, rows: np.ndarray | slice) -> Covariates:
        """The covariates of just these rows."""
        if self._level_bits is None and not self.base:
            return Covariates(self.legend, self["reals"], self["bits"], self["codes"]).take(rows)
        return self.covariates(np.r_[rows])[0]

    def blocks(self, places: Iterable[int]) -> Iterator[tuple[int, np.ndarray]]:
        """(center's place, some of its rows) for these centers, about a tile at a time."""
        starts = self["starts"].tolist()
        for place in places:
            for rows in self.tiles(range(starts[place], starts[place + 1])):
                yield place, np.r_[rows]

    def runs(self, places: Iterable[int]) -> Iterator[range]:
        """The rows of these centers. Neighbouring centers run together."""
        starts = self["starts"]
        wanted = np.isin(np.arange(-1, len(starts)), list(places))
        for start, end in starts[np.flatnonzero(np.diff(wanted))].reshape(-1, 2).tolist():
            yield range(start, end)

    def spans(self, places: Iterable[int]) -> Iterator[slice]:
        """The `runs`, about a tile at a time."""
        for rows in self.runs(places):
            yield from self.tiles(rows)

    def tiles(self, rows: range) -> Iterator[slice]:
        legend = self.legend
        step = tile_rows(len(legend.reals) + len(legend.bits) + len(legend.categories))
        return (slice(first, min(first + step, rows.stop)) for first in rows[::step])

    def __getitem__(self, name: str) -> np.ndarray:
        entry = self._arrays[name]
        count, start = math.prod(entry["shape"]), self._start + entry["offset"]
        size = count * np.dtype(entry["dtype"]).itemsize
        if count == TO_THE_END:
            size = os.path.getsize(self._path) - start
        skipped = start % mmap.ALLOCATIONGRANULARITY
        content: bytes | memoryview = b""
        if size:
            with open(self._path, "rb", buffering=0) as file:
                window = {"access": mmap.ACCESS_READ, "offset": start - skipped}
                content = memoryview(mmap.mmap(file.fileno(), skipped + size, **window))[skipped:]
        return np.frombuffer(content, entry["dtype"]).reshape(entry["shape"])

    def get(self, name: str) -> np.ndarray | None:
        return self[name] if name in self._arrays else None

    def __contains__(self, name: str) -> bool:
        return name in self._arrays


def _format_1_legend(header: Mapping[str, Any], coding: Coding) -> tuple[Legend, list[list[int]]]:
    """Format 1 stores terms: each numeric column, and a bit for each level but the first.

    Also returns, for each category, the places of those bits.
    """
    terms = [c for c in coding.covariates for _ in range(len(c.levels) - 1 if c.levels else 1)]
    bits = [terms[term] for term in header["bit_terms"]]
    categories = [column for column in coding.covariates if column.levels]
    legend = Legend(
        reals=tuple(terms[term].name for term in header["real_terms"]),
        bits=tuple(None if column.levels else column.name for column in bits),
        categories=tuple(column.name for column in categories),
        levels=tuple(tuple(column.levels or ()) for column in categories),
    )
    return legend, [[at for at, bit in enumerate(bits) if bit is c] for c in categories]
