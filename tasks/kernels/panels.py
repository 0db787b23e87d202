"""Cuts time into panels on which every row's relative risk interpolates accurately."""

import math

import numpy as np

from ..compiled import finite_kernel, kernel, ordered_kernel
from .layout import Events, Panels

MAX_NODES = 40
INTERPOLATION_ERROR = 1e-10
"""A bound for the worst row at the worst time; sums are some thousand times more accurate."""
_MAX_SWING = 3.5  # Rounding grows with exp(2 * swing), the range of a risk within the panel.
_ALWAYS_EXACT = 6
_ELLIPSES = (2.0, 3.0, 4.5, 7.0, 11.0, 20.0, 50.0, 300.0, 1e4, 1e7)
NO_SHIFT = -1e299


@kernel
def basis_at(polynomials: np.ndarray, interval: int, position: float, out: np.ndarray) -> None:
    """out (W,) <- the non-zero B-splines."""
    width = polynomials.shape[1]
    for k in range(width):
        value = 0.0
        for power in range(width - 1, -1, -1):
            value = value * position + polynomials[interval, k, power]
        out[k] = max(value, 0.0)


@finite_kernel
def raise_bounds(
    Z: np.ndarray, lo: int, events: Events, edges: np.ndarray, row_end: np.ndarray, out: np.ndarray
) -> None:
    """out[r, j] <- max(out[r, j], max_i |coefficient of position**j in Z_i . B|) on each run r.

    Z is (K, n), for the rows from `lo`. A run is one center's event times in one knot interval.
    """
    width = events.polynomials.shape[1]
    scratch = np.empty(Z.shape[1])
    for run in range(len(row_end)):
        begin = max(events.first_row[edges[run]] - lo, 0)
        end = min(row_end[run] - lo, Z.shape[1])
        if edges[run + 1] - edges[run] <= _ALWAYS_EXACT or end <= begin:
            continue
        interval = events.interval[edges[run]]
        for power in range(1, width):
            for i in range(end - begin):
                scratch[i] = 0.0
            for k in range(width):
                z, factor = Z[interval + k, begin:end], events.polynomials[interval, k, power]
                for i in range(end - begin):
                    scratch[i] += factor * z[i]
            largest = out[run, power]
            for i in range(end - begin):
                largest = max(largest, abs(scratch[i]))
            out[run, power] = largest


@kernel
def _nodes_needed(bounds: np.ndarray, left: float, right: float, local: np.ndarray) -> int:
    """Chebyshev points that give exp(f) on [left, right] the wanted relative error.

    With |coefficient j of f| <= b_j on the panel, and any Bernstein ellipse rho, that error is at
    most 4 exp(sum_j b_j (1 + ((rho + 1/rho) / 2)**j)) rho**(1 - m) / (rho - 1).
    """
    width, middle, half = len(bounds), abs(left + right) / 2, (right - left) / 2
    for power in range(width):
        local[power] = bounds[power]
    for done in range(width - 1):  # Taylor shift to the panel's middle.
        for power in range(width - 2, done - 1, -1):
            local[power] += middle * local[power + 1]
    swing, scale = 0.0, 1.0
    for power in range(1, width):
        scale *= half
        local[power] *= scale
        swing += local[power]
    if swing < 1e-14:
        return 1
    best = MAX_NODES + 1.0
    if swing <= _MAX_SWING:
        for rho in _ELLIPSES:
            growth = 0.0
            for power in range(width - 1, 0, -1):
                growth = (growth + local[power]) * (rho + 1 / rho) / 2
            log_ratio = growth + swing + math.log(4 / (rho - 1) / INTERPOLATION_ERROR)
            best = min(best, 1 + log_ratio / math.log(rho))
    return max(2, math.ceil(best))


@kernel
def plan_panels(
    events: Events, cuts: np.ndarray, runs: np.ndarray, row_end: np.ndarray, bounds: np.ndarray
) -> Panels:
    """Bisect the pieces between `cuts`, which include the edges of `runs`, until each is safe.

    A panel with no more event times than it would need nodes takes those times, and is exact.
    """
    n_events, width, position = len(events.position), bounds.shape[1], events.position
    edges, ends = np.empty(n_events + 1, np.int64), np.empty(n_events, np.int64)
    node_start, nodes = np.empty(n_events + 1, np.int64), np.empty(n_events)
    node_basis, local = np.empty((n_events, width)), np.empty(width)
    count = run = node_start[0] = edges[0] = 0
    for piece in range(len(cuts) - 1):
        while runs[run + 1] <= cuts[piece]:
            run += 1
        while edges[count] < cuts[piece + 1]:
            start, end = edges[count], cuts[piece + 1]
            while True:
                m, left, right = end - start, position[start], position[end - 1]
                if m > _ALWAYS_EXACT:
                    m = min(m, _nodes_needed(bounds[run], left, right, local))
                if m <= MAX_NODES:
                    break
                low, end = start + 1, end - 1
                while low < end:  # The first event time past the middle.
                    probe = (low + end) // 2
                    if position[probe] > (left + right) / 2:
                        end = probe
                    else:
                        low = probe + 1
            at = node_start[count]
            for j in range(m):
                if m == end - start or j == 0:
                    nodes[at + j] = position[start + j]
                else:
                    angle = math.pi * j / (m - 1)
                    nodes[at + j] = (left + right) / 2 - (right - left) / 2 * math.cos(angle)
                basis_at(events.polynomials, events.interval[start], nodes[at + j], local)
                for k in range(width):
                    node_basis[at + j, k] = local[k]
            ends[count] = row_end[run]
            count += 1
            edges[count], node_start[count] = end, at + m
    used = node_start[count]
    return Panels(
        edges[: count + 1].copy(),
        ends[:count].copy(),
        node_start[: count + 1].copy(),
        nodes[:used].copy(),
        node_basis[:used].copy(),
        np.full(count, NO_SHIFT),
    )


@ordered_kernel
def lagrange_weights(nodes: np.ndarray, position: float, exact_at: int, out: np.ndarray) -> None:
    """out[j] <- L_j(position), by the barycentric formula; `exact_at` >= 0 names the node it is."""
    m = len(nodes)
    if exact_at < 0:
        for j in range(m):
            gap = position - nodes[j]
            out[j] = (1.0 - 2.0 * (j & 1)) / (gap if gap != 0.0 else 1e-200)
        out[0] *= 0.5
        out[m - 1] *= 0.5
        scale = 1.0 / _total(out, m)
        for j in range(m):
            out[j] *= scale
    else:
        for j in range(m):
            out[j] = 1.0 if j == exact_at else 0.0


@kernel
def _total(values: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += values[index]
    return total


@kernel
def event_weights(
    edges: np.ndarray, q: int, nodes: np.ndarray, position: np.ndarray, e: int, out: np.ndarray
) -> None:
    """out (m,) <- the weights that take values at panel q's nodes to event time e."""
    exact = len(nodes) == edges[q + 1] - edges[q]
    lagrange_weights(nodes, position[e], e - edges[q] if exact else -1, out)
