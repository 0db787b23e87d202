"""Memory that goes back to the system from the front, while the rest of it is still in use.

Rows that wait in memory are then not held a second time, by the system's cache of their files.
"""

import mmap
from contextlib import suppress

import numpy as np

_PAGE = 2**21  # A large page of Linux, which is freed only whole.
_CAN_RETURN = hasattr(mmap, "MADV_HUGEPAGE")


class Returnable:
    """For one matrix at a time. A small one, or one on a system other than Linux, is kept whole."""

    def __init__(self) -> None:
        self._map: mmap.mmap | None = None
        self._row_bytes = self._returned = 0

    def matrix(self, shape: tuple[int, int]) -> np.ndarray:
        """Of float64, with no values yet."""
        rows, columns = shape
        self._row_bytes, self._returned = 8 * columns, 0
        if not _CAN_RETURN or rows * self._row_bytes < 2 * _PAGE:
            self._map = None
            return np.empty(shape)
        size = -(-rows * self._row_bytes // _PAGE) * _PAGE
        if self._map is None or len(self._map) < size:
            self._map = _new_map(size)
        return np.frombuffer(self._map, float, rows * columns).reshape(shape)

    def return_before(self, row: int) -> None:
        """The earlier rows must never be read again."""
        end = row * self._row_bytes // _PAGE * _PAGE
        if self._map is not None and end > self._returned:
            with suppress(OSError):  # Memory that is locked stays.
                self._map.madvise(mmap.MADV_DONTNEED, self._returned, end - self._returned)
            self._returned = end


def _new_map(size: int) -> mmap.mmap:
    try:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError from None
    with suppress(OSError):  # The system may have no large pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory
