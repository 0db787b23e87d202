"""Takes stacked imputed sets apart, and checks that they hold the same patients."""

import numpy as np

from ...data_schema.errors import InputError
from ...data_schema.partition import Legend
from ..context import describe_centers
from .gathering import SpilledCenters, StoredRows
from .hashing import row_hashes

_OUTCOME = ("time", "event", "entry", "subject")


class ImputedSets:
    """Of some centers in the spill, whose rows are known by their numbers there."""

    def __init__(
        self, column: str, legend: Legend, names: list[str], found: SpilledCenters
    ) -> None:
        levels = legend.levels[legend.categories.index(column)]
        self._codes = [legend.code(column, level) for level in sorted(levels, key=_in_order)]
        self._column, self._names, self._center = column, names, found.center
        self._code_of_row = found.codes(legend, column)
        self._outcomes = np.zeros((len(levels), len(names)), np.uint64)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """These rows, set by set, in the order that they have."""
        codes = self._code_of_row.take(rows)
        sets = [rows[codes == code] for code in self._codes]
        self._require_alike(
            np.array([np.bincount(self._center.take(s), minlength=len(self._names)) for s in sets]),
            "numbers of rows",
            "No filter or missing value may leave a patient out of only some.",
        )
        return sets

    def note_outcomes(self, index: int, rows: np.ndarray, stored: StoredRows) -> None:
        """Of some rows of one set."""
        outcome = [stored.fields[name] for name in _OUTCOME if name in stored.fields]
        hashes = row_hashes(np.column_stack(outcome))
        np.add.at(self._outcomes[index], self._center.take(rows), hashes)

    def require_same_outcomes(self) -> None:
        self._require_alike(
            self._outcomes,
            "times, events or ids",
            "Impute only covariates, and not the outcome or the center.",
        )

    def _require_alike(self, by_set: np.ndarray, what: str, remedy: str) -> None:
        """`by_set` is (sets, centers)."""
        if len(differing := np.flatnonzero((by_set != by_set[0]).any(axis=0))):
            name = self._names[differing[0]]
            where = f" in {describe_centers([name])}" if name else ""
            raise InputError(
                f"The sets that {self._column!r} numbers have different {what}{where}. Each "
                f"must hold the same patients. {remedy}"
            )


def _in_order(level: str) -> tuple[int, str]:
    return len(level), level  # So 10 comes after 9.
