"""The order of rows in a partition, which depends on their content alone.

Rows go by center and time. Ties go by their values, which a change of units preserves: subsamples
and folds go by rank, so they do not depend on units either. That is done a block at a time, and
ties that straddle two blocks are shared between them by hash. The imputed sets after the first take
their order from it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from ...data_schema.coding import text_key
from .gathering import SpilledCenters, StoredRows
from .scan import in_threads
from .sorting import order_of_ranks, ranks, rising, rising_order

Column = Callable[[np.ndarray], np.ndarray]
"""Gives the values of one field for some rows."""

_KEYS_PER_TIED_ROW = 16
"""With so many possible keys for each row of the longest tie, a sort leaves few rows tied."""
_HALVED_FROM_ROWS = 2**18
_SAMPLE = 1024


def by_time(found: SpilledCenters, rows: np.ndarray, has_spare_core: bool) -> np.ndarray:
    """These row numbers, by center and time. Ties keep their order."""

    def in_order(some: np.ndarray) -> np.ndarray:
        return some.take(rising_order(found.time.take(some), stable=True)) if len(some) else some

    if has_spare_core and len(rows) >= _HALVED_FROM_ROWS:
        middle = np.median(found.time.take(rows[:: 1 + len(rows) // _SAMPLE]))
        is_early = (found.time < middle).take(rows)
        halves = in_threads(lambda own: in_order(rows[own]), [is_early, ~is_early], 2)
        rows = np.concatenate(list(halves))
    else:
        rows = in_order(rows)
    center = found.center.take(rows)
    if center.min() < center.max():
        rows = rows.take(np.argsort(center, kind="stable"))
    return rows


def share_ties(found: SpilledCenters, rows: np.ndarray, block_rows: int) -> None:
    """Moves each of these sorted row numbers to its block, in place."""
    if ties := _straddling_ties(found, rows, block_rows):
        straddling = rising(np.concatenate([rows[tie] for tie in ties]), len(found.time))
        hashes = np.empty(len(found.time), np.uint64)
        hashes[straddling] = found.hashes(straddling)
        for tie in ties:
            rows[tie] = rows[tie].take(np.argsort(hashes.take(rows[tie])))


def _straddling_ties(found: SpilledCenters, rows: np.ndarray, block_rows: int) -> list[slice]:
    """Among sorted rows, the places of each tie that lies in several blocks."""

    def key(place: int) -> tuple[int, float]:
        return found.center[rows[place]], found.time[rows[place]]

    places = range(len(rows))
    tied = {key(cut) for cut in places[block_rows::block_rows] if key(cut - 1) == key(cut)}
    return [slice(bisect_left(places, t, key=key), bisect_right(places, t, key=key)) for t in tied]


def _starts_a_tie(*keys: np.ndarray) -> np.ndarray:
    """For sorted rows: whether each differs from the one before it."""
    differs = np.zeros(len(keys[0]), bool)
    differs[0] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return differs


def order_ties(stored: StoredRows, rows: np.ndarray, center: np.ndarray) -> np.ndarray:
    """The argsort of `rows` of `stored`, which are sorted by their `center` and time already.

    The ranks of a few fields at a time make one integer, and only the rows that this leaves tied
    go on to the next fields.
    """
    moved, places = np.arange(len(rows)), np.arange(len(rows))
    is_first, columns = _starts_a_tie(center, stored.fields["time"].take(rows)), _columns(stored)
    while True:
        is_tied = ~(is_first & np.append(is_first[1:], True))
        places, is_first = places[is_tied], is_first[is_tied]
        if not len(places):
            return moved
        tied = moved.take(places)
        if (keys := _refined(np.cumsum(is_first), rows.take(tied), columns)) is None:
            return moved
        order = order_of_ranks(keys, int(keys.max()) + 1)
        moved[places], is_first = tied.take(order), _starts_a_tie(keys.take(order))


def _refined(tie: np.ndarray, rows: np.ndarray, columns: Iterable[Column]) -> np.ndarray | None:
    """Each row's tie and its ranks in the next few columns, as one number. None if none differs."""
    keys, n_keys, enough = tie, 1, _KEYS_PER_TIED_ROW * int(np.bincount(tie).max())
    for column in columns:
        own, n_ranks = ranks(column(rows))
        keys *= n_ranks
        keys += own
        if (n_keys := n_keys * n_ranks) >= enough:
            break
    return keys if n_keys > 1 else None


def _columns(stored: StoredRows) -> Iterator[Column]:
    """The fields after time, in the order of an encoded row. A level counts as its key."""
    yield from (values.take for name, values in stored.fields.items() if name != "time")
    legend, reals, bits, codes = stored.covariates

    def real(at: int, rows: np.ndarray) -> np.ndarray:
        return reals[rows, at]

    def bit(at: int, rows: np.ndarray) -> np.ndarray:
        return (bits.reshape(-1).take(rows * bits.shape[1] + at // 8) >> at % 8) & 1

    def level(at: int, rows: np.ndarray) -> np.ndarray:
        keys = np.array([np.inf, *map(text_key, legend.levels[at])])
        return np.argsort(np.argsort(keys)).astype(np.uint16).take(codes[rows, at])

    kinds = ((legend.reals, real), (legend.bits, bit), (legend.categories, level))
    named = {str(n): partial(kind, at) for names, kind in kinds for at, n in enumerate(names)}
    yield from (named[name] for name in sorted(named))
