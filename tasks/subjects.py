"""Collects the rows of each id, which may lie in any partition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .context import Context, Part, open_partition, working_on


@dataclass(frozen=True)
class SubjectBucket:
    """The ids whose key leaves this remainder, so that the driver holds only some at a time."""

    remainder: int
    count: int


def subject_rows(
    parts: Sequence[Part], context: Context, bucket: SubjectBucket
) -> list[np.ndarray]:
    """For each partition, (4, rows): the id's key, entry, time and event."""
    found = []
    for part in parts:
        with working_on(part):
            stored = open_partition(part, context)
            sizes = np.diff(stored["starts"])
            wanted = np.repeat(np.isin(np.arange(len(sizes)), part.live), sizes)
            if bucket.count > 1:
                wanted &= stored["subject"].astype(np.int64) % bucket.count == bucket.remainder
            rows = np.flatnonzero(wanted)
            entry = stored["entry"][rows] if "entry" in stored else np.zeros(len(rows))
            found.append(
                np.array(
                    [stored["subject"][rows], entry, stored["time"][rows], stored["event"][rows]]
                )
            )
    return found
