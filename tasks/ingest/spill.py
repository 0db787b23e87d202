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
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .encode import Encoded
from .layout import Layout
from .narrowing import CenterTotals, Dropped, NarrowRows, dropped_rows, narrow
from .repeats import FirstSet, Repeats
from .returnable import Returnable

_LENGTH_BYTES = 8
_NAMED_FILES = 8
_CUT_FROM_BYTES = 2**20


class _Extent(NamedTuple):
    file: str | int
    """A path, or the descriptor of a nameless file."""
    offset: int
    size: int


@dataclass(frozen=True, repr=False)
class Segment:
    """The kept rows of one chunk, or those of some of its centers."""

    place: NarrowRows | _Extent
    first_center: str
    last_center: str
    memory: Returnable | None = None
    """Of its real columns, if it is held in memory."""
    repeats: Repeats | None = None
    """In place of its array `reals`, if the rows are much like those of an earlier imputed set."""

    @property
    def path(self) -> str | None:
        """Of its file, if that has a name."""
        file = self.place.file if isinstance(self.place, _Extent) else None
        return file if isinstance(file, str) else None

    def may_hold(self, first_center: str, last_center: str) -> bool:
        """Whether it may have rows of a center from the one to the other, in order of name."""
        return self.first_center <= last_center and first_center <= self.last_center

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
    segments: list[Segment] = field(default_factory=list)
    totals: CenterTotals | None = None


class Spill:
    """Owner-only files, which are made when the first rows need them.

    Large chunks are shared among a few named files by center, so that the first of those can be
    removed while later centers are still being stored.
    """

    def __init__(self, folder: Path, layout: Layout, memory_bytes: int | None = None) -> None:
        """With `memory_bytes` it serves this process alone: rows stay in memory up to that size,
        and then go to a nameless file that no crash can leave behind."""
        self._layout, self._memory_left = layout, memory_bytes or 0
        is_named = memory_bytes is None
        self._files = [_File(folder, is_named) for _ in range(_NAMED_FILES if is_named else 1)]
        self._lock = threading.Lock()
        self._vacated: list[Returnable] = []
        """Memory that has been touched already, which makes it far quicker to fill."""
        self._first_set = FirstSet(layout.spec.imputation or "")

    def close(self) -> None:
        """Other nodes see a named file whole only once it is closed."""
        with ExitStack() as stack:
            for file in self._files:
                stack.callback(file.close)

    def abandon(self) -> None:
        with suppress(OSError):  # Closing retries a write that a full disk has already refused.
            self.close()

    def add(self, encoded: Encoded) -> Spilled:
        dropped, names = dropped_rows(encoded), encoded.tally.centers
        with self._lock:
            memory = self._vacated.pop() if self._vacated else Returnable()
        room = memory.matrix if self._memory_left else np.empty
        if (rows := narrow(encoded, self._layout, room)) is None:
            return Spilled(dropped)
        with self._lock:
            if rows.nbytes <= self._memory_left:
                self._memory_left -= rows.nbytes
                segments = [Segment(rows, *_first_and_last(rows, names), memory)]
            else:
                self._memory_left = 0
                pieces = rows.cut(len(self._files) if rows.nbytes >= _CUT_FROM_BYTES else 1)
                segments = [
                    Segment(self._files[at].write(piece), *_first_and_last(piece, names))
                    for at, piece in pieces.items()
                ]
        return Spilled(dropped, segments, rows.totals)

    def without_repeats(self, segment: Segment) -> Segment:
        """Lets go of what a stack repeats. It must be given each segment in the source's order."""
        if not isinstance(rows := segment.place, NarrowRows) or rows.source_places is None:
            return segment
        if (repeats := self._first_set.repeats_in(rows)) is None:
            return segment
        with self._lock:
            self._memory_left += rows.arrays["reals"].nbytes - repeats.nbytes
            self._vacated += [segment.memory] if segment.memory else []
        rest = {key: array for key, array in rows.arrays.items() if key != "reals"}
        return replace(segment, place=NarrowRows(rows.columns, rest), memory=None, repeats=repeats)


def _first_and_last(rows: NarrowRows, names: dict[float, str]) -> tuple[str, str]:
    """Of their centers. Rows that lack one are refused before any are stored."""
    own = [names.get(key, "") for key in rows.arrays["centers"].tolist()]
    return min(own), max(own)


class _File:
    def __init__(self, folder: Path, is_named: bool) -> None:
        self._folder, self._is_named = folder, is_named
        self._file: IO[bytes] | None = None
        self._name: str | int = ""

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def write(self, rows: NarrowRows) -> _Extent:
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
