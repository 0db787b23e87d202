"""Counts what the robust variance rests on, and the ids whose rows overlap."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...data_schema.limits import TIME_TOLERANCE
from ...tasks.subjects import SubjectBucket, subject_rows
from ..dataset import Dataset

_ROWS_AT_A_TIME = 2**22


@dataclass(frozen=True)
class Subjects:
    effective: float
    """The number of ids with equally many events that would be as informative as these."""
    repeated: int
    """Ids with several rows."""
    overlapping: int
    """Ids with two rows that are at risk at once."""
    failing_early: int
    """Ids with an event on a row that is not their last."""


def survey_subjects(data: Dataset) -> Subjects:
    count = -(-data.manifest.n_rows // _ROWS_AT_A_TIME)
    totals: Counter[str] = Counter()
    for remainder in range(count):
        rows = data.executor.map(subject_rows, data.parts, SubjectBucket(remainder, count))
        totals.update(_tally(*np.concatenate(rows, axis=1)))
    return Subjects(
        effective=data.manifest.n_events**2 / totals["squared events"],
        repeated=totals["repeated"],
        overlapping=totals["overlapping"],
        failing_early=totals["failing early"],
    )


def _tally(
    key: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray
) -> dict[str, int]:
    """In order of time, some two rows of an id overlap only if two neighbours do."""
    _, subject, sizes = np.unique(key, return_inverse=True, return_counts=True)
    rows = np.flatnonzero(sizes[subject] > 1)
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    same = subject[rows[:-1]] == subject[rows[1:]]
    earlier, later = rows[:-1][same], rows[1:][same]
    overlaps = entry[later] * (1 + TIME_TOLERANCE) < time[earlier]
    return {
        "squared events": int(np.square(np.bincount(subject, event)).sum()),
        "repeated": int((sizes > 1).sum()),
        "overlapping": len(np.unique(subject[later[overlaps]])),
        "failing early": len(np.unique(subject[earlier[event[earlier] > 0]])),
    }
