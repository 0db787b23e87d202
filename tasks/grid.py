"""Panels that all blocks of a center share, and sums at their nodes.

A later block's rows are at risk throughout a span, so their sum is smooth in time, and a few nodes
give it at every event time there. Likewise a span's hazard reaches the later rows through weights
on those nodes. Only such sums pass between blocks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .basis import Basis
from .cutting import Timeline
from .kernels.bisection import MAX_NODES, nodes_needed
from .panels import (
    NO_SHIFT,
    Panels,
    chebyshev_nodes,
    plan_panels,
    with_basis,
)

_EXACT_SWING = 100.0  # A cell has one scale for all its nodes, so none may underflow against it.
_CELLS_AT_A_TIME = 256


class Scaled(NamedTuple):
    """exp(log_scale) * values, by cell."""

    log_scale: np.ndarray
    """(cells,)."""
    values: np.ndarray
    """(cells, most nodes, columns)."""

    @classmethod
    def zeros(cls, *shape: int) -> "Scaled":
        return cls(np.full(shape[0], NO_SHIFT), np.zeros(shape))

    def take(self, cells: slice) -> "Scaled":
        """A view."""
        return Scaled(self.log_scale[cells], self.values[cells])

    def add(self, other: "Scaled") -> None:
        """In place, to as many cells as the other has."""
        own = self.take(slice(len(other.log_scale)))
        top = np.maximum(own.log_scale, other.log_scale)
        own.values[:] *= np.exp(own.log_scale - top)[:, None, None]
        own.values[:] += other.values * np.exp(other.log_scale - top)[:, None, None]
        own.log_scale[:] = top


class Cells(NamedTuple):
    """Pairs of a panel and a span, in order of time."""

    panel: np.ndarray
    span: np.ndarray

    def take(self, cells: slice | np.ndarray) -> "Cells":
        return Cells(self.panel[cells], self.span[cells])


def accumulate(sums: Scaled, sources: Cells, targets: Cells, onward: bool) -> Scaled:
    """For each target, the sum over its panel's sources up to its span, or else from its span."""
    out = Scaled.zeros(len(targets.panel), *sums.values.shape[1:])
    for lo in range(0, len(targets.panel), _CELLS_AT_A_TIME):
        some = slice(lo, lo + _CELLS_AT_A_TIME)
        panel, span = targets.panel[some, None], targets.span[some, None]
        near = slice(*np.searchsorted(sources.panel, [panel[0, 0], panel[-1, 0] + 1]))
        counts = span >= sources.span[near] if onward else span <= sources.span[near]
        counts &= panel == sources.panel[near]
        scales = np.where(counts, sums.log_scale[near], -np.inf)
        top = out.log_scale[some] = scales.max(axis=1, initial=NO_SHIFT)
        out.values[some] = np.tensordot(np.exp(scales - top[:, None]), sums.values[near], 1)
    return out


@dataclass(frozen=True)
class Grid:
    panels: Panels
    edges: np.ndarray
    """Between the panels, as `_rising` places."""
    cells: Cells
    """Those that overlap."""
    span_starts: np.ndarray

    def cells_of(self, span: int) -> slice:
        return slice(*np.searchsorted(self.cells.span, [span, span + 1]).tolist())

    def weights(
        self, span: int, interval: np.ndarray, position: np.ndarray
    ) -> tuple[list[slice], np.ndarray]:
        """For a span's event times: those of each of its cells, and their Lagrange weights."""
        panels = self.cells.panel[self.cells_of(span)]
        inner = np.searchsorted(_rising(interval, position), self.edges[panels[:-1]], "right")
        table = self.panels.table[panels]
        table["first_event"], table["end_event"] = [0, *inner], [*inner, len(position)]
        weights = self.panels._replace(table=table).weights(position, self.panels.most_nodes)
        return [slice(*ends) for ends in table[["first_event", "end_event"]].tolist()], weights


def _rising(interval: np.ndarray, position: np.ndarray) -> np.ndarray:
    """One number that rises with time."""
    return 4.0 * interval + position


def plan_grid(
    basis: Basis, timeline: Timeline, n_spans: int, bounds: np.ndarray, error: float
) -> Grid:
    """Over the first spans. `bounds` are those of the later rows, by knot interval."""
    spans = timeline.spans[:n_spans]
    if timeline.times is None:
        panels, left, right = _between(basis, spans[0, 0], spans[-1, 1], bounds, error)
    else:
        interval, position = basis.locate(timeline.times[timeline.times <= spans[-1, 1]])
        cuts = np.flatnonzero(np.diff(interval, prepend=-1, append=-1))
        bounds = bounds[interval[cuts[:-1]]]
        panels = plan_panels(basis, interval, position, cuts, bounds, error, _EXACT_SWING)
        left, right = position[panels.table["first_event"]], position[panels.table["end_event"] - 1]
    interval = panels.table["interval"]
    edges = (_rising(interval, right)[:-1] + _rising(interval, left)[1:]) / 2
    first, last = (np.searchsorted(edges, _rising(*basis.locate(ends))) for ends in spans.T)
    cells = Cells(
        panel=np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)]),
        span=np.repeat(np.arange(n_spans), last - first + 1),
    )
    return Grid(panels, edges, cells, spans[:, 0])


def _between(
    basis: Basis, start: float, end: float, bounds: np.ndarray, error: float
) -> tuple[Panels, np.ndarray, np.ndarray]:
    """Panels that serve for any time from start to end, and their left and right ends."""
    (first, last), ends = basis.locate(np.array([start, end]))
    interval = np.arange(first, last + 1)
    left, right = np.full(len(interval), -1.0), np.full(len(interval), 1.0)
    left[0], right[-1] = ends
    room = np.empty(basis.degree)
    while True:
        pieces = zip(np.ascontiguousarray(bounds[interval]), left, right, strict=True)
        needed = np.array([nodes_needed(own, a, b, error, room)[0] for own, a, b in pieces])
        if not len(too_long := np.flatnonzero(needed > MAX_NODES)):
            break
        middle = (left + right)[too_long] / 2
        interval = np.insert(interval, too_long, interval[too_long])
        left, right = np.insert(left, too_long + 1, middle), np.insert(right, too_long, middle)
    table, nodes, q, _ = chebyshev_nodes(interval, left, right, needed)
    nodes[1, (left == right)[q]] = 1.0
    return with_basis(basis, table, nodes), left, right
