"""Takes stacked imputed sets apart, and checks that they hold the same patients."""

import threading

import numpy as np

from ...data_schema.errors import InputError
from ...data_schema.partition import Legend
from ..context import describe_centers
from .gathering import StoredRows
from .hashing import row_hashes

_OUTCOME = ("time", "event", "entry", "subject")


class ImputedSets:
    def __init__(self, column: str, legend: Legend, centers: list[str], starts: np.ndarray) -> None:
        """`starts` has the first of each center's stacked rows."""
        levels = legend.levels[legend.categories.index(column)]
        self.codes = [legend.code(column, level) for level in sorted(levels, key=_in_order)]
        self.starts = starts // len(levels)
        """The same within one set."""
        self._column, self._centers, self._lock = column, centers, threading.Lock()
        self._rows = np.zeros((len(levels), len(centers)), np.int64)
        self._outcomes = np.zeros(self._rows.shape, np.uint64)

    def split(self, stored: StoredRows, rows: np.ndarray, center: np.ndarray) -> list[StoredRows]:
        """These rows, set by set. `center` has each one's place among the centers."""
        codes = stored.covariates.column(self._column)[rows]
        outcome = [stored.fields[name].take(rows) for name in _OUTCOME if name in stored.fields]
        hashes, sets = row_hashes(np.column_stack(outcome)), [codes == code for code in self.codes]
        with self._lock:
            for index, own in enumerate(sets):
                self._rows[index] += np.bincount(center[own], minlength=len(self._centers))
                np.add.at(self._outcomes[index], center[own], hashes[own])
        return [stored.take(rows[own]) for own in sets]

    def require_alike(self) -> None:
        faults = {
            "numbers of rows": (
                self._rows,
                "No filter or missing value may leave a patient out of only some.",
            ),
            "times, events or ids": (
                self._outcomes,
                "Impute only covariates, and not the outcome or the center.",
            ),
        }
        for what, (by_set, remedy) in faults.items():
            if len(differing := np.flatnonzero((by_set != by_set[0]).any(axis=0))):
                where = (
                    f" in {describe_centers([self._centers[differing[0]]])}"
                    if self._centers[0]
                    else ""
                )
                raise InputError(
                    f"The sets that {self._column!r} numbers have different {what}{where}. Each "
                    f"must hold the same patients. {remedy}"
                )


def _in_order(level: str) -> tuple[int, str]:
    return len(level), level  # So 10 comes after 9.
