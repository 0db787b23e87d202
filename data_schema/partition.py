"""The partition file: whole centers, sorted by time, in flat arrays, named by checksum.

Layout: the magic line, the header's length as 8 little-endian bytes, a JSON header, then each
array at a multiple of 64 bytes. docs/formats.md lists the arrays.
"""

import json
import math
import mmap
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from .errors import DamagedPartitionError, InputError

MAGIC = b"tvcox-partition\n"
PARTITION_VERSION = 1
SUFFIX = ".part"
TILE_BYTES = 8 * 2**20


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
            size += _aligned(math.prod(shape) * np.dtype(dtype).itemsize)
        text = json.dumps({"version": PARTITION_VERSION, **header, "arrays": arrays}).encode()
        self._dtypes = {name: dtype for name, (dtype, _) in shapes.items()}
        self._base = _aligned(len(MAGIC) + 8 + len(text))
        descriptor, name = tempfile.mkstemp(dir=folder, suffix=".tmp")  # Owner-only.
        self._path, self._file = Path(name), os.fdopen(descriptor, "wb")
        self._file.write(MAGIC + len(text).to_bytes(8, "little") + text)
        self._file.truncate(self._base + size)

    def append(self, name: str, block: np.ndarray) -> None:
        block = np.ascontiguousarray(block, self._dtypes[name])
        self._file.seek(self._base + self._next[name])
        self._file.write(block.reshape(-1).data)
        self._next[name] += block.nbytes

    def finish(self, folder: Path) -> str:
        self._file.close()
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

    def __init__(self, path: str | Path) -> None:
        with open(path, "rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise DamagedPartitionError(f"{path} is not a partition.")
            length = int.from_bytes(file.read(8), "little")
            header = json.loads(file.read(length))
        if header["version"] > PARTITION_VERSION:
            raise InputError(f"{path} was written by a newer tvcox. Upgrade tvcox to read it.")
        self._base = _aligned(len(MAGIC) + 8 + length)
        self._path, self._arrays = path, header["arrays"]
        self.centers: list[str] = header["centers"]
        self.real_terms = np.array(header["real_terms"], np.int64)
        self.bit_terms = np.array(header["bit_terms"], np.int64)
        self.n_terms = len(self.real_terms) + len(self.bit_terms)

    def __getitem__(self, name: str) -> np.ndarray:
        entry = self._arrays[name]
        count, start = math.prod(entry["shape"]), self._base + entry["offset"]
        skipped = start % mmap.ALLOCATIONGRANULARITY
        content: bytes | memoryview = b""
        if size := count * np.dtype(entry["dtype"]).itemsize:
            with open(self._path, "rb", buffering=0) as file:
                window = {"access": mmap.ACCESS_READ, "offset": start - skipped}
                content = memoryview(mmap.mmap(file.fileno(), skipped + size, **window))[skipped:]
        return np.frombuffer(content, entry["dtype"]).reshape(entry["shape"])

    def get(self, name: str) -> np.ndarray | None:
        return self[name] if name in self._arrays else None

    def __contains__(self, name: str) -> bool:
        return name in self._arrays
