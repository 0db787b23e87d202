"""Prepares a part for sweeps: which rows take part, their risk sets, and their tiles."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..data_schema.partition import Covariates, tile_rows
from .basis import Basis
from .context import CACHE, Context, Part, Worth, open_partition
from .design_matrix import center_origins, design_matrix
from .kernels.event_times import SLACK, index_event_times
from .kernels.lanes import padded
from .pieces import even_pieces
from .stored_rows import is_event, own_rows, read_column, read_covariates, visiting_rows
from .subsets import ALL_ROWS, Selection

_NEAR = 2  # Times a block's length. Rows that lie further apart are copied out of the file once.
_SHARED_ROWS = 2**17


class Failing(NamedTuple):
    """Rows that have an event, in order."""

    rows: np.ndarray
    times: np.ndarray
    """The number of each one's event time."""
    weight: np.ndarray


class Located(NamedTuple):
    """The event times on a basis."""

    interval: np.ndarray
    position: np.ndarray
    runs: np.ndarray
    """The edges of their runs by center and interval."""


class RiskSets:
    """Holds a few numbers for each row. Covariates are read a tile at a time.

    Event times are numbered through all centers. Row i is at risk at first[i] <= e < last[i], and
    rows are sorted by `last`. kernels/risk_sums.py explains ghosts. A block of time also has
    visitors, the rows of later blocks that enter during it; and its own rows that are at risk only
    in earlier blocks stand first, with last == 0.
    """

    def __init__(self, part: Part, context: Context, selection: Selection) -> None:
        self.part, self._context, self._selection = part, context, selection
        stored = self.stored = open_partition(part, context)
        self.n_centers, self.n_terms = len(stored.centers), len(part.design.terms)
        self._taken = selection.choose(stored, own_rows(part, stored))
        """Stored rows, each once, less `_first_taken`."""
        self._first_taken = 0
        self._order: np.ndarray | None = None
        """Their places, row by row, if ghosts repeat some."""
        self.is_own: np.ndarray | None = None
        """Whether a row is neither a ghost nor a visitor, if any can be."""
        event = self._find_event_times()
        weight = self.column("weight") if "weight" in stored else None
        if selection.late_from:
            chance = np.asarray(selection.chance(stored, self._taken))
            weight = (1 if weight is None else weight) / self._in_order(chance)
        self.log_weight = _repeated(0.0, len(event)) if weight is None else np.log(weight)
        """log(weight) + offset."""
        if "offset" in stored:
            self.log_weight = self.log_weight + self.column("offset")
        rows = np.flatnonzero(event).astype(np.int32)
        weights = _repeated(1.0, len(rows)) if weight is None else weight[rows]
        self.failing = Failing(rows, self.last[rows] - 1, weights)
        self.weight = np.bincount(self.failing.times, weights, len(self.times)).astype(float)
        """The weight of the events at each event time."""
        self.tiles = tiles(len(event), self.n_terms)
        self.origins = center_origins(part.design, stored)
        """(centers, P): what `covariates` has subtracted."""
        self._copied: Covariates | None = None
        if part.block and len(event) and np.ptp(self._taken) > _NEAR * len(part.block.censored):
            self._copied = read_covariates(stored, self._taken)
        if 0 < len(self._taken) <= _SHARED_ROWS and (np.diff(self._taken) == 1).all():
            self._first_taken, self._taken = int(self._taken[0]), _counting()[: len(self._taken)]
        self._located: tuple[object, Located] | None = None

    def _find_event_times(self) -> np.ndarray:
        """Drops the rows that are never at risk, adds ghosts, and returns which rows fail."""
        stored, block, n_own = self.stored, self.part.block, len(self._taken)
        time, event = self.column("time"), is_event(self.part, self.column("event"))
        starts = np.searchsorted(self._taken, stored["starts"].astype(np.int32)).astype(np.int32)
        if len(visitors := self._selection.choose(stored, visiting_rows(self.part, stored))):
            self._taken = np.concatenate([self._taken, visitors])
            time = np.append(time, np.full(len(visitors), np.inf))
            event = np.append(event, np.zeros(len(visitors), bool))
            starts[self.part.live[0] + 1 :] = len(time)
        entry = self.column("entry") if "entry" in stored else time[:0]
        times, self.center_start = np.empty(np.count_nonzero(event) + 1), np.zeros_like(starts)
        first, last = np.empty(len(time), np.int32), np.empty(len(time), np.int32)
        index_event_times(starts, time, entry, event, times, self.center_start, first, last)
        self.times = times[: self.center_start[-1]].copy()
        centers = np.arange(self.n_centers, dtype=np.int32)
        self.center = np.repeat(centers, np.diff(self.center_start))
        """The center of each event time."""

        kept = first < last
        if block and block.spans_before:
            kept[:n_own] |= entry[:n_own] * SLACK < block.last_event_before if len(entry) else True
        if not kept.all():
            n_own, self._taken = int(np.count_nonzero(kept[:n_own])), self._taken[kept]
            first, last, event = first[kept], last[kept], event[kept]
        if len(entry):
            base = 0 if block else self.center_start[self.center[last - 1]]
            late = np.flatnonzero(first > base)
            last = np.concatenate([last, first[late]])
            order = np.argsort(last, kind="stable")
            self._order = np.append(np.arange(len(first)), late)[order].astype(np.int32)
            self.is_own = order < n_own
            first, last, event = first[self._order], last[order], event[self._order] & self.is_own
        self.first, self.last = first if first.any() else _repeated(0, len(first), np.int32), last
        return event

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        return values if self._order is None else values[self._order]

    def _stored(self, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The stored rows at these places among those taken."""
        return self._taken[places] + self._first_taken

    @property
    def stored_row(self) -> np.ndarray:
        return self._in_order(self._stored())

    def column(self, name: str) -> np.ndarray:
        """A stored array, row by row."""
        return self._in_order(read_column(self.stored, name, self._stored()))

    @cached_property
    def count(self) -> np.ndarray:
        """The number of rows that fail at each event time."""
        return np.bincount(self.failing.times, minlength=len(self.times)).astype(np.int32)

    @property
    def nbytes(self) -> int:
        copied = sum(array.nbytes for array in self._copied[1:]) if self._copied else 0
        arrays = (self._taken, self.first, self.last, self.log_weight, *self.failing)
        by_row = sum(array.nbytes for array in arrays if array.flags.writeable)
        by_row += (0 if self._order is None else 5) * len(self.last)
        return by_row + 36 * len(self.times) + self.origins.nbytes + copied

    def first_rows(self, times: np.ndarray) -> np.ndarray:
        """For each of these event times, the first row that stays until it."""
        return np.searchsorted(self.last, times.astype(np.int32), "right")

    def failing_in(self, lo: int, hi: int) -> tuple[slice, Failing]:
        """Those among the rows lo to hi: their places in `failing`, and their rows from `lo`."""
        rows, times, weight = self.failing
        some = slice(*rows.searchsorted(np.array([lo, hi], np.int32)))
        return some, Failing(rows[some] - lo, times[some], weight[some])

    def locate(self, basis: Basis) -> Located:
        located = self._located
        if located is None or located[0] != basis.key:
            interval, position = basis.locate(self.times)
            starts_run = np.ones(len(self.times) + 1, bool)
            starts_run[1:-1] = (interval[1:] != interval[:-1]) | (
                self.center[1:] != self.center[:-1]
            )
            runs = np.flatnonzero(starts_run)
            located = self._located = (basis.key, Located(interval, position, runs))
        return located[1]

    def center_of_rows(self, lo: int, hi: int) -> np.ndarray:
        if len(self.part.live) == 1:
            return np.full(hi - lo, self.part.live[0], np.int32)
        return self.center[self.last[lo:hi] - 1]

    def covariates(self, lo: int, hi: int) -> np.ndarray:
        """(n, P), for one of `tiles`."""
        return self.padded_covariates(lo, hi)[:, : self.n_terms]

    def padded_covariates(self, lo: int, hi: int) -> np.ndarray:
        """(n, P+), as kernels take them."""

        def read() -> np.ndarray:
            centers, width = self.center_of_rows(lo, hi), padded(self.n_terms)
            source = self.stored_covariates(lo, hi)
            return design_matrix(self.part.design, *source, self.origins, centers, width)

        selection = self._selection
        # Beside the tiles of all rows, those of the latest fold and the latest subsample are kept.
        key = (self.part, selection == ALL_ROWS, self.tiles.index((lo, hi)))
        worth = Worth.SUBSAMPLE if selection.fraction < 1 else Worth.TILE
        return CACHE.get(self._context, key, read, lambda tile: tile.nbytes, worth, selection)

    def stretches(self, most: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """The range and the padded covariates of so many rows at a time."""
        for lo, hi in self.tiles:
            X = self.padded_covariates(lo, hi)
            for start, end in even_pieces(hi - lo, most):
                yield lo + start, lo + end, X[start:end]

    def stored_covariates(self, lo: int, hi: int) -> tuple[Covariates, np.ndarray]:
        """Covariates that include these rows, and the rows' places in them."""
        places = slice(lo, min(hi, len(self.last))) if self._order is None else self._order[lo:hi]
        if self._copied:
            return self._copied, np.r_[places].astype(np.int32)
        return self.stored.covariates(self._stored(places))


def _repeated(value: float, count: int, dtype: type = float) -> np.ndarray:
    """Read-only, and shared among parts, so that the cache holds the risk sets of far more rows."""
    if count > _SHARED_ROWS:
        return np.full(count, value, dtype)
    return _shared(value, dtype)[:count]


@cache
def _shared(value: float, dtype: type) -> np.ndarray:
    values: np.ndarray = np.full(_SHARED_ROWS, value, dtype)
    values.flags.writeable = False
    return values


@cache
def _counting() -> np.ndarray:
    """Shared likewise, by the parts that take a run of stored rows."""
    numbers = np.arange(_SHARED_ROWS, dtype=np.int32)
    numbers.flags.writeable = False
    return numbers


def tiles(n_rows: int, n_terms: int) -> list[tuple[int, int]]:
    return even_pieces(n_rows, tile_rows(n_terms))


def prepare(part: Part, context: Context, selection: Selection = ALL_ROWS) -> RiskSets:
    def make() -> RiskSets:
        return RiskSets(part, context, selection)

    if selection.fraction < 1:
        return CACHE.get(context, part, make, lambda s: s.nbytes, Worth.SUBSAMPLE, selection)
    CACHE.drop(context, Worth.SUBSAMPLE)  # No fit comes back to a subsample that it has left.
    return CACHE.get(context, (part, selection), make, lambda s: s.nbytes, Worth.RISK_SETS)
