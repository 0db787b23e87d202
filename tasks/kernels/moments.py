"""The forward sweep: each row's share of the hazard, carried from tile to tile, earliest first."""

import math

import numpy as np

from ..compiled import kernel
from .layout import Events, Panels, Rows
from .panels import MAX_NODES, basis_at, event_weights
from .risk_sums import CHUNK, node_risks, risk_buffer


@kernel
def _features(basis: np.ndarray, pairs: bool, out: np.ndarray) -> None:
    """out <- B_k, or B_k B_l for k <= l, over the W non-zero functions."""
    at = 0
    for k in range(len(basis)):
        for other in range(k, len(basis) if pairs else k + 1):
            out[at] = basis[k] * basis[other] if pairs else basis[k]
            at += 1


@kernel
def event_features(
    events: Events, which: np.ndarray, weights: np.ndarray, slots: np.ndarray, n_slots: int
) -> np.ndarray:
    """(n_slots, len(which)): weights_i * B_k or B_k B_l at the event times `which`.

    slots (intervals, features) gives each local feature's row in the result.
    """
    width = events.polynomials.shape[1]
    out, basis, local = np.zeros((n_slots, len(which))), np.empty(width), np.empty(slots.shape[1])
    for i in range(len(which)):
        interval = events.interval[which[i]]
        basis_at(events.polynomials, interval, events.position[which[i]], basis)
        _features(basis, len(local) > width, local)
        for c in range(len(local)):
            out[slots[interval, c], i] = weights[i] * local[c]
    return out


@kernel
def row_moments(
    Z: np.ndarray,
    lo: int,
    rows: Rows,
    events: Events,
    panels: Panels,
    log_risk: np.ndarray,
    hazard: np.ndarray,
    slots: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[c, i] += sum over row i's event times of hazard_e * pi_ei * phi_c(t_e).

    pi_ei is the row's share of S0_e, and phi is B_k (giving M) or B_k B_l (giving A), as in
    `event_features`. Ghosts come out negative. sums (nodes * features,) carries the running
    sum_e L_j(t_e) hazard_e phi_c(t_e) / S0_e of each panel.
    """
    width, n_features = events.polynomials.shape[1], slots.shape[1]
    buffer, weights, column = risk_buffer(), np.empty(MAX_NODES), np.empty(MAX_NODES)
    basis, local, product = np.empty(width), np.empty(n_features), np.empty(n_features * CHUNK)
    edges, first_row = panels.edges, events.first_row
    for q in range(len(panels.shift)):
        begin, high = max(lo, first_row[edges[q]]), min(lo + Z.shape[1], panels.row_end[q])
        at, to = panels.node_start[q], panels.node_start[q + 1]
        m, interval, nodes = to - at, events.interval[edges[q]], panels.nodes[at:to]
        running = sums[at * n_features : to * n_features].reshape((n_features, m))
        staying = first_row[edges[q + 1]]
        while begin < high:
            end = min(high, begin + CHUNK, staying if begin < staying <= high - 32 else high)
            risks = node_risks(Z, lo, begin, end, rows, panels, q, interval, buffer)
            if begin >= staying and end - begin >= 32:
                block = product[: n_features * (end - begin)].reshape((n_features, end - begin))
                np.dot(running, risks, block)
                for c in range(n_features):
                    target = out[slots[interval, c], begin - lo : end - lo]
                    for i in range(end - begin):
                        target[i] += block[c, i]
                begin = end
                continue
            for row in range(begin, end):
                e = rows.last[row] - 1
                if row < staying and row == first_row[e]:
                    event_weights(edges, q, nodes, events.position, e, weights)
                    basis_at(events.polynomials, interval, events.position[e], basis)
                    _features(basis, n_features > width, local)
                    scale = hazard[e] * math.exp(panels.shift[q] - log_risk[e])
                    for c in range(n_features):
                        step = scale * local[c]
                        for j in range(m):
                            running[c, j] += step * weights[j]
                sign = -1.0 if rows.first[row] > e else 1.0
                for j in range(m):
                    column[j] = sign * risks[j, row - begin]
                for c in range(n_features):
                    total = 0.0
                    for j in range(m):
                        total += column[j] * running[c, j]
                    out[slots[interval, c], row - lo] += total
            begin = end


@kernel
def add_expected_means(
    Z: np.ndarray,
    lo: int,
    rows: Rows,
    events: Events,
    panels: Panels,
    log_risk: np.ndarray,
    means: np.ndarray,
    sums: np.ndarray,
    subject: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[subject_i] += sum over row i's event times of pi_ei * B(t_e) (x) means_e.

    means (event times of the tile, P) starts at the time of row `lo`; out is (subjects, K * P);
    sums (nodes, W * P) carries the running sums.
    """
    width, P = events.polynomials.shape[1], means.shape[1]
    buffer, weights, basis = risk_buffer(), np.empty(MAX_NODES), np.empty(width)
    outer, product = np.empty(width * P), np.empty((CHUNK, width * P))
    edges, first_row = panels.edges, events.first_row
    for q in range(len(panels.shift)):
        begin, high = max(lo, first_row[edges[q]]), min(lo + Z.shape[1], panels.row_end[q])
        at, to = panels.node_start[q], panels.node_start[q + 1]
        interval, running, staying = events.interval[edges[q]], sums[at:to], first_row[edges[q + 1]]
        while begin < high:
            end = min(high, begin + CHUNK, staying if begin < staying else high)
            risks = node_risks(Z, lo, begin, end, rows, panels, q, interval, buffer)
            if begin >= staying:
                np.dot(risks.T, running, product[: end - begin])
            for row in range(begin, end):
                target, e = out[subject[row - lo], interval * P :], rows.last[row] - 1
                if row >= staying:
                    for c in range(width * P):
                        target[c] += product[row - begin, c]
                    continue
                if row == first_row[e]:
                    event_weights(edges, q, panels.nodes[at:to], events.position, e, weights)
                    basis_at(events.polynomials, interval, events.position[e], basis)
                    scale = math.exp(panels.shift[q] - log_risk[e])
                    mean = means[e + 1 - rows.last[lo]]
                    for k in range(width):
                        part = outer[k * P :]
                        for p in range(P):
                            part[p] = scale * basis[k] * mean[p]
                    for j in range(to - at):
                        for c in range(width * P):
                            running[j, c] += weights[j] * outer[c]
                sign = -1.0 if rows.first[row] > e else 1.0
                for j in range(to - at):
                    risk = sign * risks[j, row - begin]
                    for c in range(width * P):
                        target[c] += risk * running[j, c]
            begin = end
