"""Real numbers kept as their differences from others. Imputed sets differ in few of their cells."""

from typing import NamedTuple

import numpy as np

LEAST_COLUMNS = 8
"""Narrower rows are kept whole, since they would save little."""


class ChangedCells(NamedTuple):
    """The cells in which each of some rows differs from another row, its twin."""

    changed: np.ndarray
    """(rows, columns / 8), uint8, lowest bit first."""
    first_change: np.ndarray
    """(rows,): the place in `changes` of each row's first."""
    changes: np.ndarray
    """The rows' own values in those cells, row by row."""

    @classmethod
    def between(cls, twins: np.ndarray, rows: np.ndarray) -> "ChangedCells":
        """Both are float64, (rows, columns). They are compared by their bits, so NaN equals NaN."""
        differs = twins.view(np.uint64) != rows.view(np.uint64)
        changed = np.packbits(differs, axis=1, bitorder="little")
        row, column = _set_bits(changed)
        return cls(changed, np.searchsorted(row, np.arange(len(rows))), rows[row, column])

    def apply(self, places: np.ndarray, twins: np.ndarray) -> None:
        """Turns `twins`, (places, columns), into the rows at these places."""
        row, column = _set_bits(self.changed.take(places, axis=0))
        within_row = np.arange(len(row)) - np.searchsorted(row, row)
        twins[row, column] = self.changes.take(self.first_change.take(places[row]) + within_row)


def _set_bits(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(their rows, their columns), row by row. Only the few bytes that have any are unpacked."""
    used = np.flatnonzero(packed != 0)
    bits = np.flatnonzero(np.unpackbits(packed.take(used), bitorder="little").view(bool))
    return np.divmod(8 * used.take(bits // 8) + bits % 8, 8 * packed.shape[1])
