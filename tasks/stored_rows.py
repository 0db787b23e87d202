"""Finds and reads the stored rows of a part, in memory that does not grow with its center.

The pages of a mapped array count as a worker's memory until the array is dropped. So a large
center is read a window at a time, each through a map of its own.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..data_schema.partition import Covariates, Partition, tile_rows
from .context import Part, TimeBlock
from .kernels.event_times import SLACK

_WINDOW_ROWS = 2**20
_WINDOW_TILES = 4


def windows(rows: range) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, _WINDOW_ROWS):
        yield slice(start, min(start + _WINDOW_ROWS, rows.stop))


def row_runs(part: Part, stored: Partition) -> Iterable[range]:
    """For work that ignores risk sets. The blocks of a center cover each row once this way too."""
    return [part.block.censored] if part.block else stored.runs(part.live)


def own_rows(part: Part, stored: Partition) -> np.ndarray:
    """In stored order. Every row of a live center is one part's own."""
    if part.block:
        return block_rows(part.block, stored)
    starts = stored["starts"]
    rows = np.arange(starts[-1], dtype=np.int32)
    if len(part.live) == len(stored.centers):
        return rows
    return rows[np.repeat(np.isin(np.arange(len(starts) - 1), part.live), np.diff(starts))]


def block_rows(block: TimeBlock, stored: Partition) -> np.ndarray:
    censored, failing, event = block.censored, block.failing, stored["event"]
    rows = np.arange(censored.start, censored.stop, dtype=np.int32)
    if failing.start > censored.start:
        rows = rows[(event[censored.start : censored.stop] == 0) | (rows >= failing.start)]
    beyond = [
        window.start + np.flatnonzero(stored["event"][window]).astype(np.int32)
        for window in windows(range(max(censored.stop, failing.start), failing.stop))
    ]
    return np.concatenate([rows, *beyond]) if beyond else rows


def visiting_rows(part: Part, stored: Partition) -> np.ndarray:
    """The rows of later blocks that enter between this block's first and last event."""
    block, found = part.block, [np.zeros(0, np.int32)]
    if block and block.event_times and "entry" in stored:
        first, last = block.event_times
        for window in windows(range(block.censored.stop, stored["starts"][part.live[0] + 1])):
            entry = stored["entry"][window]
            near = np.flatnonzero((entry >= first / SLACK**2) & (entry < last))
            entry, rows = entry[near] * SLACK, (window.start + near).astype(np.int32)
            is_later = (rows >= block.failing.stop) | (stored["event"][rows] == 0)
            found.append(rows[(first <= entry) & (entry < last) & is_later])
    return np.concatenate(found)


def _near_each_other(rows: np.ndarray, reach: int) -> list[np.ndarray]:
    if not len(rows) or rows.max() - rows.min() < reach:
        return [rows]
    return np.split(rows, np.flatnonzero(np.diff(rows // reach)) + 1)


def read_column(stored: Partition, name: str, rows: np.ndarray) -> np.ndarray:
    """It is quickest for rows that mostly rise."""
    pieces = [stored[name].take(some) for some in _near_each_other(rows, _WINDOW_ROWS)]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def read_covariates(stored: Partition, rows: np.ndarray) -> Covariates:
    legend = stored.legend
    reach = _WINDOW_TILES * tile_rows(len(legend.reals) + 1)
    pieces = [stored.read(some)[1:] for some in _near_each_other(rows, reach)]
    return Covariates(legend, *(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))


def is_event(part: Part, codes: np.ndarray) -> np.ndarray:
    """For the stored codes of some rows. An event of a competing cause is a censoring."""
    return codes == part.cause if part.cause else codes > 0
