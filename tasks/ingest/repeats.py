"""Holds the later sets of a stack in little memory, as their changes to the first set.

A row's twin is the row that has the same place within the first set. It is the same patient if
each set lists its patients in one order. If not, there is nothing to save, and rows stay whole.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ...data_schema.changed_cells import ChangedCells
from .narrowing import NarrowRows

_MOST_CHANGED = 0.5


class Twins(NamedTuple):
    matrices: list[np.ndarray]
    """The reals of a few chunks of the first set."""
    matrix: np.ndarray
    """For each row, which of them has its twin."""
    place: np.ndarray
    """The same for the twin's row in it."""

    def take(self, rows: np.ndarray, out: np.ndarray) -> None:
        matrix, place = self.matrix.take(rows), self.place.take(rows)
        # To fill all rows from one matrix, and then correct some, saves copying most rows twice.
        usual = np.bincount(matrix).argmax()
        self.matrices[usual].take(place, axis=0, out=out, mode="clip")
        for at, reals in enumerate(self.matrices):
            if at != usual:
                own = np.flatnonzero(matrix == at)
                out[own] = reals.take(place.take(own), axis=0)


class Repeats(NamedTuple):
    """It stands for the reals of one chunk."""

    twins: Twins
    changes: ChangedCells

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.twins[1:], *self.changes))

    def take(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.twins.take(rows, out)
        self.changes.apply(rows, out)


class _Stretch(NamedTuple):
    """The rows of the first set that one chunk has."""

    chunk: NarrowRows
    places: np.ndarray
    """In the order of the source."""
    rows_before: int


class FirstSet:
    """It must be shown the chunks in the order of the source."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._seen: Counter[str | None] = Counter()
        """Rows of each set, of which the first comes first."""
        self._stretches: list[_Stretch] = []

    def repeats_in(self, chunk: NarrowRows) -> Repeats | None:
        """None if the chunk is better kept whole."""
        reals, within_set = chunk.arrays["reals"], self._count(chunk)
        if self._stretches[-1].chunk is chunk:
            return None
        if (twins := self._twins(chunk, within_set)) is None:
            return None
        twins.take(np.arange(len(reals)), their_reals := np.empty_like(reals))
        changes = ChangedCells.between(their_reals, reals)
        return (
            Repeats(twins, changes) if len(changes.changes) < _MOST_CHANGED * reals.size else None
        )

    def _count(self, chunk: NarrowRows) -> np.ndarray:
        """Each row's place within its set."""
        assert chunk.source_places is not None
        in_source, categories = np.argsort(chunk.source_places), chunk.columns["codes"]
        codes = chunk.arrays["codes"][in_source, list(categories).index(self._column)]
        within_set = np.empty(len(codes), np.int64)
        for code in codes[np.sort(np.unique(codes, return_index=True)[1])]:
            level, places = categories[self._column][code], in_source[codes == code]
            before = self._seen[level]
            within_set[places] = before + np.arange(len(places))
            self._seen[level] += len(places)
            if level == next(iter(self._seen)):
                self._stretches.append(_Stretch(chunk, places, before))
        return within_set

    def _twins(self, chunk: NarrowRows, within_set: np.ndarray) -> Twins | None:
        """A twin must be of the same center, because the rows of stored centers are freed."""
        if within_set.max() >= next(iter(self._seen.values())):
            return None
        starts = [stretch.rows_before for stretch in self._stretches]
        used, matrix = np.unique(np.searchsorted(starts, within_set, "right"), return_inverse=True)
        stretches = [self._stretches[after - 1] for after in used]
        place, centers = np.empty(len(matrix), np.int32), chunk.center_of_rows
        for at, (first, places, before) in enumerate(stretches):
            own = matrix == at
            place[own] = places.take(within_set[own] - before)
            is_alike = first.columns["reals"] == chunk.columns["reals"]
            if not is_alike or (first.center_of_rows.take(place[own]) != centers[own]).any():
                return None
        matrices = [stretch.chunk.arrays["reals"] for stretch in stretches]
        return Twins(matrices, matrix.astype(np.min_scalar_type(len(matrices))), place)
