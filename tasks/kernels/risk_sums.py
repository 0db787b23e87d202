"""The backward sweep: sums over risk sets, carried from tile to tile, latest rows first."""

import math

import numpy as np

from ..compiled import finite_kernel, kernel
from .exponential import exponentiate
from .layout import Events, Panels, Rows
from .panels import MAX_NODES, basis_at, event_weights

CHUNK = 256
_ABSENT = -1e300
_MAX_CANCELLATION = 1e4


@kernel
def node_exponents(
    Z: np.ndarray,
    lo: int,
    begin: int,
    end: int,
    rows: Rows,
    node_basis: np.ndarray,
    interval: int,
    panel_end: int,
    buffer: np.ndarray,
) -> np.ndarray:
    """(m * rows,), node by node: Z_i . B(node) + log_weight_i, or -1e300 off the panel."""
    count, m, width = end - begin, node_basis.shape[0], node_basis.shape[1]
    base = buffer[MAX_NODES * CHUNK :]
    first, log_weight = rows.first[begin:end], rows.log_weight[begin:end]
    for i in range(count):
        base[i] = log_weight[i] if first[i] < panel_end else _ABSENT
    left, right = begin - lo, end - lo
    if width == 4:
        z0, z1 = Z[interval, left:right], Z[interval + 1, left:right]
        z2, z3 = Z[interval + 2, left:right], Z[interval + 3, left:right]
        for j in range(m):
            b0, b1, b2, b3 = node_basis[j, 0], node_basis[j, 1], node_basis[j, 2], node_basis[j, 3]
            at = np.uint64(j * count)  # An unsigned index needs no check for wrapping around.
            for i in range(count):
                value = base[i] + b0 * z0[i] + b1 * z1[i] + b2 * z2[i] + b3 * z3[i]
                buffer[at + np.uint64(i)] = value
    else:
        for j in range(m):
            at = np.uint64(j * count)
            for k in range(width):
                z, b = Z[interval + k, left:right], node_basis[j, k]
                for i in range(count):
                    before = buffer[at + np.uint64(i)] if k else base[i]
                    buffer[at + np.uint64(i)] = before + b * z[i]
    return buffer[: m * count]


@kernel
def node_risks(
    Z: np.ndarray,
    lo: int,
    begin: int,
    end: int,
    rows: Rows,
    panels: Panels,
    q: int,
    interval: int,
    buffer: np.ndarray,
) -> np.ndarray:
    """(m, rows): w_i exp(Z_i . B(node) + offset_i - shift), or 0 off the panel."""
    basis = panels.node_basis[panels.node_start[q] : panels.node_start[q + 1]]
    flat = node_exponents(Z, lo, begin, end, rows, basis, interval, panels.edges[q + 1], buffer)
    exponentiate(flat, panels.shift[q])
    return flat.reshape((len(basis), end - begin))


@kernel
def risk_buffer() -> np.ndarray:
    return np.empty((MAX_NODES + 1) * CHUNK)


@finite_kernel
def _largest(values: np.ndarray) -> float:
    largest = _ABSENT
    for index in range(len(values)):
        largest = max(largest, values[index])
    return largest


@kernel
def add_risk_sums(
    Z: np.ndarray,
    lo: int,
    rows: Rows,
    events: Events,
    panels: Panels,
    sums: np.ndarray,
    log_risk: np.ndarray,
) -> None:
    """log_risk[e] <- log S0_e, with S0_e = sum over the risk set of w_i exp(Z_i . B(t_e) + o_i).

    Z is (K, n). sums (2, nodes) carries the rows added and the ghosts subtracted so far, and the
    shifts rise as larger risks appear. log_risk is -inf where subtraction lost too many digits.
    """
    buffer, weights = risk_buffer(), np.empty(MAX_NODES)
    edges, first_row, shift = panels.edges, events.first_row, panels.shift
    for q in range(len(shift)):
        low, end = max(lo, first_row[edges[q]]), min(lo + Z.shape[1], panels.row_end[q])
        at, to = panels.node_start[q], panels.node_start[q + 1]
        m, interval = to - at, events.interval[edges[q]]
        nodes, basis = panels.nodes[at:to], panels.node_basis[at:to]
        added, removed = sums[0, at:to], sums[1, at:to]
        while end > low:
            begin = max(low, end - CHUNK)
            flat = node_exponents(Z, lo, begin, end, rows, basis, interval, edges[q + 1], buffer)
            largest = _largest(flat)
            if largest > shift[q]:
                rescale, shift[q] = math.exp(max(shift[q] - largest, -700.0)), largest
                for j in range(m):
                    added[j] *= rescale
                    removed[j] *= rescale
            exponentiate(flat, shift[q])
            risks = flat.reshape((m, end - begin))
            leaving = min(max(first_row[edges[q + 1]], begin), end) - begin
            for j in range(m):
                staying, total = risks[j, leaving:], 0.0
                for i in range(len(staying)):
                    total += staying[i]
                added[j] += total
            for i in range(leaving - 1, -1, -1):
                e = rows.last[begin + i] - 1
                if rows.first[begin + i] > e:
                    for j in range(m):
                        removed[j] += risks[j, i]
                else:
                    for j in range(m):
                        added[j] += risks[j, i]
                if begin + i == first_row[e]:
                    event_weights(edges, q, nodes, events.position, e, weights)
                    present = absent = 0.0
                    for j in range(m):
                        present += weights[j] * added[j]
                        absent += weights[j] * removed[j]
                    present -= absent
                    safe = present > 0 and absent <= _MAX_CANCELLATION * present
                    log_risk[e] = math.log(present) + shift[q] if safe else -np.inf
            end = begin


@kernel
def own_terms(Z: np.ndarray, lo: int, rows: Rows, events: Events) -> tuple[np.ndarray, np.ndarray]:
    """For the event rows: Z_i . B(t_i) + log_weight_i, (n,), and w_i B(t_i), (K, n). Else 0."""
    exponents, weighted = np.zeros(Z.shape[1]), np.zeros(Z.shape)
    basis = np.empty(events.polynomials.shape[1])
    for i in range(Z.shape[1]):
        if rows.event_weight[lo + i] > 0:
            e = rows.last[lo + i] - 1
            interval = events.interval[e]
            basis_at(events.polynomials, interval, events.position[e], basis)
            exponents[i] = rows.log_weight[lo + i]
            for k in range(len(basis)):
                exponents[i] += Z[interval + k, i] * basis[k]
                weighted[interval + k, i] = rows.event_weight[lo + i] * basis[k]
    return exponents, weighted


@kernel
def add_risk_means(
    X: np.ndarray,
    Z: np.ndarray,
    lo: int,
    rows: Rows,
    events: Events,
    panels: Panels,
    log_risk: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    out_start: int,
) -> None:
    """out[e - out_start] <- S1_e / S0_e, the mean of x over the risk set, weighted by risk.

    X is (n, P). sums (nodes, P) carries S1 at the nodes. Each event time is written by the tile
    that holds its first row.
    """
    buffer, weights, P = risk_buffer(), np.empty(MAX_NODES), X.shape[1]
    edges, first_row = panels.edges, events.first_row
    product = np.empty((MAX_NODES, P))
    for q in range(len(panels.shift)):
        low, end = max(lo, first_row[edges[q]]), min(lo + len(X), panels.row_end[q])
        at, to = panels.node_start[q], panels.node_start[q + 1]
        m, interval, nodes = to - at, events.interval[edges[q]], panels.nodes[at:to]
        exact, running = m == edges[q + 1] - edges[q], sums[at:to]
        staying = first_row[edges[q + 1]]
        while end > low:
            begin = max(low, end - CHUNK, staying if end > staying else 0)
            risks = node_risks(Z, lo, begin, end, rows, panels, q, interval, buffer)
            if begin >= staying and m * (end - begin) >= 32:
                np.dot(risks, X[begin - lo : end - lo], product[:m])
                for j in range(m):
                    for p in range(P):
                        running[j, p] += product[j, p]
                end = begin
                continue
            for row in range(end - 1, begin - 1, -1):
                e, x = rows.last[row] - 1, X[row - lo]
                sign = -1.0 if rows.first[row] > e else 1.0
                for j in range(min(m, e + 1 - edges[q]) if exact else m):
                    risk = sign * risks[j, row - begin]
                    for p in range(P):
                        running[j, p] += risk * x[p]
                if row < staying and row == first_row[e]:
                    event_weights(edges, q, nodes, events.position, e, weights)
                    scale, mean = math.exp(panels.shift[q] - log_risk[e]), out[e - out_start]
                    for j in range(m):
                        if weights[j] != 0.0:
                            weight = weights[j] * scale
                            for p in range(P):
                                mean[p] += weight * running[j, p]
            end = begin


@kernel
def efron_steps(
    count: np.ndarray, weight: np.ndarray, tied: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over Efron's steps f = 0, 1/d, ... with share = 1 - f * tied, each times weight / d.

    `tied` is the share of S0 held by the d rows that fail. Returns sum(log share), (E,), and
    (5, E) sums of 1/share, f/share, 1/share**2, f/share**2 and f**2/share**2.
    """
    logs, sums = np.zeros(len(count)), np.zeros((5, len(count)))
    for e in range(len(count)):
        mean_weight = weight[e] / count[e]
        for step in range(count[e]):
            f = step / count[e]
            inverse = 1.0 / (1.0 - f * min(tied[e], 1.0))
            logs[e] -= mean_weight * math.log(inverse)
            sums[0, e] += mean_weight * inverse
            sums[1, e] += mean_weight * inverse * f
            sums[2, e] += mean_weight * inverse * inverse
            sums[3, e] += mean_weight * inverse * inverse * f
            sums[4, e] += mean_weight * inverse * inverse * f * f
    return logs, sums
