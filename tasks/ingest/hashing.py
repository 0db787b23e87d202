"""The hash of an encoded row. Stored studies are compared by it, so it must never change."""

from collections.abc import Sequence

import numpy as np

from ..kernels.hashing import hash_and_transpose, mix

_CELLS_AT_A_TIME = 2**15
"""Few enough to stay in the processor's cache over the steps of a mix."""
# With fewer, slicing each column takes longer than copying it. A multiple of 64 would make the
# columns compete for the same lines of the cache.
_LEAST_ROWS_AT_A_TIME = 392
_COMPILED_FROM_CELLS = 2**18  # So a small file is read with nothing to compile.


def _terms(values: np.ndarray, salts: np.ndarray) -> np.ndarray:
    """What the float64 `values`, (fields, rows), add to their rows' hashes."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        bits = (values + 0.0).view(np.uint64)  # Adding makes -0.0 equal 0.0.
    bits ^= salts[:, None]
    return np.add.reduce(mix(bits))


class RowHashes:
    """mix(sum over fields f of mix(the field's bits xor mix(f + 1))), a few fields at a time."""

    def __init__(self, n_rows: int) -> None:
        self._sums = np.zeros(n_rows, np.uint64)

    def add(self, places: Sequence[int], values: np.ndarray) -> None:
        """`values` is (places, rows), or (places, 1) for fields that are the same in all rows."""
        salts = _salts(places)
        if values.shape[1] == 1:
            self._sums += _terms(values, salts)
            return
        step = max(1, _CELLS_AT_A_TIME // len(places))
        for start in range(0, len(self._sums), step):
            self._sums[start : start + step] += _terms(values[:, start : start + step], salts)

    def add_as_rows(
        self,
        places: Sequence[int],
        columns: Sequence[np.ndarray],
        order: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        """Fields whose rows hold columns[f][order]. It puts those values in `rows`, (rows, places).

        Each block is hashed and transposed in one go, while it is in the processor's cache.
        """
        if rows.size < _COMPILED_FROM_CELLS:
            for at, column in enumerate(columns):
                rows[:, at] = column.take(order)
            self._sums += _terms(rows.T, _salts(places))
            return
        salts, target = _salts(places), np.full(len(columns[0]), -1, np.int32)
        target[order] = np.arange(len(order))
        step = max(_LEAST_ROWS_AT_A_TIME, _CELLS_AT_A_TIME // len(places))
        for start in range(0, len(target), step):
            block = slice(start, start + step)
            values = np.array([column[block] for column in columns], float)
            hash_and_transpose(values, salts, target[block], self._sums, rows)

    def add_coded(self, place: int, values: np.ndarray, codes: np.ndarray) -> None:
        """A field whose rows hold values[codes]."""
        self._sums += _terms(values[None], _salts([place])).take(codes)

    def finish(self) -> np.ndarray:
        return mix(self._sums)


def row_hashes(encoded: np.ndarray) -> np.ndarray:
    """Of whole encoded rows, (rows, fields)."""
    hashes = RowHashes(len(encoded))
    hashes.add(range(encoded.shape[1]), encoded.T)
    return hashes.finish()


def _salts(places: Sequence[int]) -> np.ndarray:
    return mix(np.array(places, np.uint64) + np.uint64(1))
