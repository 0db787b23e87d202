"""Collects the rows of each id, which may lie in any partition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .context import Context, Part, open_partition, working_on
from .likelihood import Totals
from .risk_sets import prepare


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


@dataclass(frozen=True)
class ClusterRequest:
    keys: np.ndarray
    """Sorted. Every other id counts under one further place, after these."""
    n_terms: int


def cluster_moments(parts: Sequence[Part], context: Context, request: ClusterRequest) -> Totals:
    """Over each cluster's events: their number, (places,), and sums of x and x**2, (places, P)."""
    keys, shape = request.keys, (len(request.keys) + 1, request.n_terms)
    sums = {"events": np.zeros(shape[0]), "sum": np.zeros(shape), "squares": np.zeros(shape)}
    for part in parts:
        with working_on(part):
            sets = prepare(part, context)
            for lo, hi in sets.tiles:
                failing = np.flatnonzero(sets.rows.event_weight[lo:hi])
                subjects = sets.stored["subject"][sets.stored_row[lo + failing]]
                place = np.where(
                    np.isin(subjects, keys), np.searchsorted(keys, subjects), len(keys)
                )
                X = sets.covariates(lo, hi)[failing]
                for name, values in (("events", 1.0), ("sum", X), ("squares", np.square(X))):
                    np.add.at(sums[name], place, values)
    return Totals(sums)
