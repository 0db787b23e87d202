"""Cuts time into panels on which every row's relative risk interpolates accurately."""

from typing import NamedTuple

import numpy as np

from .basis import Basis
from .kernels.bisection import bisect_pieces
from .kernels.lanes import LANES, padded, room
from .kernels.layout import PANEL
from .kernels.panels import lagrange_weights, raise_bounds
from .kernels.risk_sums import CHUNK

INTERPOLATION_ERROR = 1e-10
"""A bound for the worst row at the worst time; sums are some thousand times more accurate."""
NO_SHIFT = -1e299


class Panels(NamedTuple):
    table: np.ndarray
    """Of `PANEL`s."""
    nodes: np.ndarray
    """(2, nodes): their positions, and their barycentric weights."""
    node_basis: np.ndarray
    """(W+, nodes)."""

    @property
    def most_nodes(self) -> int:
        return int(self.table["n_nodes"].max())

    def weights(self, position: np.ndarray, width: int = 0) -> np.ndarray:
        """(E, most nodes or `width`): takes values at a panel's nodes to its event times."""
        out = np.zeros((len(position), width or self.most_nodes))
        lagrange_weights(self.table, self.nodes, position, out)
        return out

    def room(self) -> np.ndarray:
        """For a sweep's risks."""
        return room(CHUNK, self.most_nodes + LANES)


class Layout(NamedTuple):
    """The arguments that both sweeps share."""

    first: np.ndarray
    last: np.ndarray
    log_weight: np.ndarray
    panels: np.ndarray
    node_basis: np.ndarray
    weights: np.ndarray
    room: np.ndarray


class Bounds:
    """For some runs of time, the largest |coefficient of position**j| in any row's Z_i . B."""

    def __init__(self, basis: Basis, n_runs: int) -> None:
        functions = basis.functions
        width, self._degree = padded(functions.width), basis.degree
        polynomials = np.zeros((len(functions.polynomials), width, width))
        polynomials[:, : functions.width, : functions.width] = functions.polynomials
        self._polynomials, self._largest = polynomials.reshape(-1, width), np.zeros((n_runs, width))

    def include(self, Z: np.ndarray, lo: int, runs: np.ndarray) -> None:
        """Z is (n, K+), for the rows from `lo`. Each run is a `PANEL` that names its rows."""
        raise_bounds(Z, lo, runs, self._polynomials, self._largest)

    @property
    def values(self) -> np.ndarray:
        """(runs, degree), for the powers from one."""
        if not np.isfinite(self._largest).all():
            raise FloatingPointError("the linear predictor is not finite")
        return self._largest[:, 1 : self._degree + 1]


def plan_panels(
    basis: Basis,
    interval: np.ndarray,
    position: np.ndarray,
    cuts: np.ndarray,
    bounds: np.ndarray,
    error: float = INTERPOLATION_ERROR,
    exact_swing: float = np.inf,
) -> Panels:
    """Bisect the pieces of event times between `cuts`, given their bounds, until each is safe.

    A panel with no more event times than it would need nodes takes those times, and is exact,
    unless a risk could swing by more than `exact_swing` there. The panels' rows are left blank.
    """
    ends, needed = np.empty((2, len(position)), np.int32)
    n_panels = bisect_pieces(
        position, cuts.astype(np.int32), np.ascontiguousarray(bounds), error, exact_swing,
        np.empty(basis.degree), ends, needed,
    )  # fmt: skip
    cuts, is_exact = np.append(cuts[0], ends[:n_panels]), needed[:n_panels] == 0
    start, count = cuts[:-1], cuts[1:] - cuts[:-1]
    left, right = position[start], position[cuts[1:] - 1]
    n_nodes = np.where(is_exact, -(-count // LANES) * LANES, needed[:n_panels])
    table, nodes, q, j = chebyshev_nodes(interval[start], left, right, n_nodes)
    table["first_event"], table["end_event"] = start, cuts[1:]
    # Every event time is then on a node. Nodes to spare repeat the last, and share its weight.
    on_events = (is_exact | (left == right))[q]
    nodes[0] = np.where(on_events, position[start[q] + np.minimum(j, count[q] - 1)], nodes[0])
    nodes[1, on_events] = 1.0
    return with_basis(basis, table, nodes)


def chebyshev_nodes(
    interval: np.ndarray, left: np.ndarray, right: np.ndarray, n_nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The panels' table and nodes, then each node's panel and its number there."""
    table = np.zeros(len(left), PANEL)
    table["interval"], table["n_nodes"], table["shift"] = interval, n_nodes, NO_SHIFT
    table["first_node"] = first_node = np.cumsum(n_nodes) - n_nodes
    q = np.repeat(np.arange(len(left)), n_nodes)
    j = np.arange(len(q)) - first_node[q]
    nodes = np.empty((2, len(q)))
    nodes[0] = (left + right)[q] / 2 - (right - left)[q] / 2 * np.cos(np.pi * j / (n_nodes[q] - 1))
    nodes[1] = 1 - 2 * (j & 1)
    nodes[1, first_node] /= 2
    nodes[1, first_node + n_nodes - 1] /= 2
    return table, nodes, q, j


def with_basis(basis: Basis, table: np.ndarray, nodes: np.ndarray) -> Panels:
    interval = np.repeat(table["interval"], table["n_nodes"]).astype(np.int32)
    return Panels(table, nodes, basis.functions.local(interval, nodes[0]).T.copy())
