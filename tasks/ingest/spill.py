"""Holds narrowed chunks until every row of a center has arrived.

In a file, a segment is the length of a JSON header as 8 bytes, the header, and then its arrays. It
describes itself, so that the driver need keep no more of it than where it lies.
"""

import json
import math
import mmap
import os
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .encode import Encoded
from .layout import Layout
from .narrowing import CenterTotals, Dropped, NarrowRows, dropped_rows, narrow
from .repeats import FirstSet, Repeats
from .returnable import Returnable

_LENGTH_BYTES = 8


class _Extent(NamedTuple):
    file: str | int
    """A path, or the descriptor of a nameless file."""
    offset: int
    size: int


@dataclass(frozen=True, repr=False)
class Segment:
    """The kept rows of one chunk."""

    place: NarrowRows | _Extent
    first_center: str
    last_center: str
    memory: Returnable | None = None
    """Of its real columns, if it is held in memory."""
    repeats: Repeats | None = None
    """In place of its array `reals`, if the rows are much like those of an earlier imputed set."""

    def keep_only(self, centers: np.ndarray) -> None:
        """Frees what it can. The numbers of centers without these keys must not be read again."""
        if self.memory:
            arrays = self.open()[1]
            wanted = arrays["starts"][np.isin(arrays["centers"], centers)]
            self.memory.return_before(int(wanted.min(initial=len(arrays["time"]))))

    def open(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """`columns` and `arrays` of its `NarrowRows`.

        A map lasts only as long as the arrays, so read pages do not pile up in memory.
        """
        if isinstance(self.place, NarrowRows):
            return self.place.columns, self.place.arrays
        name, offset, size = self.place
        with open(name, "rb", buffering=0, closefd=isinstance(name, str)) as file:
            content = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=offset)
        start = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
        header, arrays = json.loads(content[_LENGTH_BYTES:start]), {}
        for key, (dtype, shape) in header["arrays"].items():
            start = _rounded_up(start, 8)
            arrays[key] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
            start += arrays[key].nbytes
        return header["columns"], arrays


@dataclass
class Spilled:
    """What the driver is told of one chunk's rows. Without kept rows there is only `dropped`."""

    dropped: Dropped
    segment: Segment | None = None
    totals: CenterTotals | None = None


class Spill:
    """One owner-only file, which is made when the first rows need it."""

    def __init__(self, folder: Path, layout: Layout, memory_bytes: int | None = None) -> None:
        """With `memory_bytes` it serves this process alone: rows stay in memory up to that size,
        and then go to a nameless file that no crash can leave behind."""
        self._folder, self._layout = folder, layout
        self._is_named, self._memory_left = memory_bytes is None, memory_bytes or 0
        self._file: IO[bytes] | None = None
        self._name: str | int = ""
        self._lock = threading.Lock()
        self._vacated: list[Returnable] = []
        """Memory that has been touched already, which makes it far quicker to fill."""
        self._first_set = FirstSet(layout.spec.imputation or "")

    def close(self) -> None:
        """Other nodes see a named file whole only once it is closed."""
        if self._file is not None:
            self._file.close()

    def abandon(self) -> None:
        with suppress(OSError):  # Closing retries a write that a full disk has already refused.
            self.close()

    def add(self, encoded: Encoded) -> Spilled:
        dropped = dropped_rows(encoded)
        with self._lock:
            memory = self._vacated.pop() if self._vacated else Returnable()
        room = memory.matrix if self._memory_left else np.empty
        if (rows := narrow(encoded, self._layout, room)) is None:
            return Spilled(dropped)
        size, names = sum(a.nbytes for a in rows.arrays.values()), encoded.tally.centers.values()
        with self._lock:
            fits = size <= self._memory_left
            self._memory_left = self._memory_left - size if fits else 0
            place = rows if fits else self._write(rows)
        segment = Segment(
            place, min(names, default=""), max(names, default=""), memory if fits else None
        )
        return Spilled(dropped, segment, rows.totals)

    def without_repeats(self, spilled: Spilled) -> Spilled:
        """Lets go of what a stack repeats. It must be given each chunk in the source's order."""
        segment = spilled.segment
        if segment is None or not isinstance(rows := segment.place, NarrowRows):
            return spilled
        if rows.source_places is None or (repeats := self._first_set.repeats_in(rows)) is None:
            return spilled
        with self._lock:
            self._memory_left += rows.arrays["reals"].nbytes - repeats.nbytes
            self._vacated += [segment.memory] if segment.memory else []
        rest = {key: array for key, array in rows.arrays.items() if key != "reals"}
        place = replace(rows, arrays=rest, source_places=None)
        return replace(spilled, segment=replace(segment, place=place, memory=None, repeats=repeats))

    def _write(self, rows: NarrowRows) -> _Extent:
        file = self._file = self._file or self._create()
        shapes = {key: (array.dtype.str, array.shape) for key, array in rows.arrays.items()}
        header = json.dumps({"columns": rows.columns, "arrays": shapes}).encode()
        offset = file.seek(_rounded_up(file.tell(), mmap.ALLOCATIONGRANULARITY))
        file.write(len(header).to_bytes(_LENGTH_BYTES, "little") + header)
        for array in rows.arrays.values():
            file.write(bytes(-file.tell() % 8))
            file.write(array.reshape(-1).data)
        file.flush()
        return _Extent(self._name, offset, file.tell() - offset)

    def _create(self) -> IO[bytes]:
        if self._is_named:
            descriptor, self._name = tempfile.mkstemp(dir=self._folder, suffix=".spill")
            return os.fdopen(descriptor, "wb")
        file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._name = file.fileno()
        return file


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
