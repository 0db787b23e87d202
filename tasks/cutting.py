"""Cuts a large center into blocks of time. Its file stays as it is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data_schema.partition import Partition, tile_rows
from .context import CACHE, Context, Part, TimeBlock, open_partition, working_on
from .kernels.event_times import SLACK
from .stored_rows import block_rows, is_event, read_column, windows

BLOCK_TILES = 4
_WHOLE_BLOCKS = 1.5  # A center of up to so many blocks is quicker whole.
_MARKS_PER_BLOCK = 256  # Cuts are placed by a sample of exits and entries with so many to a block.
_TIE_REACH = 0.25  # A block grows by up to this share, to end where a tie does.
_FEW_TIMES = 4096


class Timeline(NamedTuple):
    """What the driver knows of the event times of a center that was cut."""

    spans: np.ndarray
    """(spans, 2): the first and the last event time of each."""
    times: np.ndarray | None
    """All the distinct ones, if they are few."""


def most_whole_rows(n_terms: int) -> int:
    return int(_WHOLE_BLOCKS * BLOCK_TILES * tile_rows(n_terms))


def is_large(part: Part) -> bool:
    """A center of more than a tile has its file to itself."""
    return len(part.live) == 1 and part.rows > most_whole_rows(len(part.design.terms))


def cut_centers(
    parts: Sequence[Part], context: Context, _: None
) -> list[tuple[list[Part], Timeline]]:
    found = []
    for part in parts:
        with working_on(part):
            cut = partial(_cut, part, open_partition(part, context))
            found.append(CACHE.get(context, ("blocks", part), cut, lambda _: 0))
    return found


def _cut(part: Part, stored: Partition) -> tuple[list[Part], Timeline]:
    rows = range(*stored["starts"][part.live[0] : part.live[0] + 2])
    size = BLOCK_TILES * tile_rows(len(part.design.terms))
    cuts = {rows.stop}
    for row in _even_cuts(stored, rows, size):
        end = _end_of_tie(stored, rows, row)
        cuts.add(end if end - row <= _TIE_REACH * size else row)
    blocks: list[TimeBlock] = []
    spans: list[tuple[float, float]] = []
    few: np.ndarray | None = np.zeros(0)
    for low, high in pairwise(sorted(cuts | {rows.start})):
        failing = range(_end_of_tie(stored, rows, low), _end_of_tie(stored, rows, high))
        times = _event_times(part, stored, failing)
        span = (float(times[0]), float(times[-1])) if len(times) else None
        before = spans[-1][1] if spans else -np.inf
        lateness = ((low + high) / 2 - rows.start) / len(rows)
        blocks.append(TimeBlock(range(low, high), failing, len(spans), before, span, lateness))
        if span:
            spans.append(span)
        few = None if few is None or len(few) + len(times) > _FEW_TIMES else np.append(few, times)
    timeline = Timeline(np.array(spans).reshape(-1, 2), few)
    counted = _with_later_rows(blocks, stored, timeline)
    return [replace(part, rows=len(b.censored), block=b) for b in counted], timeline


def _even_cuts(stored: Partition, rows: range, size: int) -> list[int]:
    """Rows before which to cut, so that a block has about `size` exits and late entries."""
    step = max(1, size // _MARKS_PER_BLOCK)
    marks = np.arange(rows.start, rows.stop, step)
    times = read_column(stored, "time", marks)
    if "entry" in stored:
        entries = read_column(stored, "entry", marks)
        times = np.append(times, entries[entries > 0])
    order, count = np.argsort(times, kind="stable"), -(-len(times) * step // size)
    return [
        int(marks[at]) if at < len(marks) else _first_after(stored, rows, times[at])
        for at in order[len(order) * np.arange(1, count) // count]
    ]


def _first_after(stored: Partition, rows: range, time: float) -> int:
    return rows.start + int(
        stored["time"][rows.start : rows.stop].searchsorted(time * SLACK, "right")
    )


def _end_of_tie(stored: Partition, rows: range, row: int) -> int:
    """The first row from this one whose time differs from the last by more than rounding."""
    while rows.start < row < rows.stop:
        if (after := _first_after(stored, rows, stored["time"][row - 1])) == row:
            break
        row = after
    return row


def _event_times(part: Part, stored: Partition, rows: range) -> np.ndarray:
    found = [
        _distinct(stored["time"][w][is_event(part, stored["event"][w])]) for w in windows(rows)
    ]
    return _distinct(np.concatenate([np.zeros(0), *found]))


def _distinct(rising: np.ndarray) -> np.ndarray:
    return rising[np.diff(rising, prepend=-np.inf) > 0]


def _with_later_rows(
    blocks: list[TimeBlock], stored: Partition, timeline: Timeline
) -> list[TimeBlock]:
    at_risk = np.zeros((2, len(timeline.spans)))
    for block in blocks:
        rows, home = block_rows(block, stored), block.spans_before
        weight = read_column(stored, "weight", rows) if "weight" in stored else None
        if "entry" in stored:
            joins = first_whole_span(timeline.spans[:, 0], read_column(stored, "entry", rows))
            for total, weights in zip(at_risk, (None, weight), strict=True):
                total[:home] += np.cumsum(np.bincount(joins, weights, home)[:home])
        else:
            at_risk[:, :home] += [[len(rows)], [len(rows) if weight is None else weight.sum()]]
    return [
        replace(b, later_at_risk=tuple(at_risk[:, b.spans_before].tolist())) if b.event_times else b
        for b in blocks
    ]


def first_whole_span(span_starts: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """For each entry time, the first span whose events all come after it."""
    return np.searchsorted(span_starts, entry * SLACK, "right")
