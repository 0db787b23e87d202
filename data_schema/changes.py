"""Real numbers kept as their differences from others. Imputed sets differ in few of their cells."""

from typing import NamedTuple

import numpy as np

LEAST_COLUMNS = 8
"""Narrower rows are kept whole, since they would save little."""


class Changes(NamedTuple):
    """The cells in which each of some rows differs from another row, its twin."""

    changed: np.ndarray
    """(rows, columns / 8), uint8, lowest bit first."""
    first_change: np.ndarray
    """(rows,): the place in `changes` of each row's first."""
    changes: np.ndarray
    """The rows' own values in those cells, row by row."""

    @classmethod
    def between(cls, twins: np.ndarray, rows: np.ndarray) -> "Changes":
        """Both are float64, (rows, columns). They are compared by their bits, so NaN equals NaN."""
        differs = twins.view(np.uint64) != rows.view(np.uint64)
        cells = np.flatnonzero(differs)
        changed = np.packbits(differs, axis=1, bitorder="little")
        return cls(changed, _first_of_each_row(cells, rows), rows.take(cells))

    def apply(self, places: np.ndarray, twins: np.ndarray) -> None:
        """Turns `twins`, (places, columns), into the rows at these places."""
        columns, changed = twins.shape[1], self.changed.take(places, axis=0)
        differs = np.unpackbits(changed, axis=1, count=columns, bitorder="little").view(bool)
        cells = np.flatnonzero(differs)
        shifts = self.first_change.take(places) - _first_of_each_row(cells, twins)
        twins.put(cells, self.changes.take(np.arange(len(cells)) + shifts.take(cells // columns)))


def _first_of_each_row(cells: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`cells` are rising places in the flattened matrix."""
    return np.searchsorted(cells, np.arange(len(matrix)) * matrix.shape[1])
