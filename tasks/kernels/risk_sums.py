"""The two sweeps. Each is the other's mirror image, and both carry their sums from tile to tile.

The backward sweep sums r_i(t_e) x_i over each event time's rows. The forward sweep sums r_i(t_e)
f_e over each row's event times. Here r_i(t) = exp(Z_i . B(t) + log_weight_i), with Z = X theta.

Rows are sorted by `last`, and row i is at risk at the event times first[i] <= e < last[i]. A row
that enters late is taken to be at risk from the start of its first panel. Its ghost, a copy with
first == last placed where it enters, subtracts it again before its entry.

Both take Z, (n, K+), for the rows from `lo`; node_basis, (W+, nodes); the Lagrange weights, (E, m);
and `risks`, which is room for (CHUNK, m + LANES).
"""

import math

from ..compiled import inner_kernel, typed_kernel
from .lanes import (
    EXP_ROWS,
    LANES,
    add_to,
    as_written,
    exponentiate,
    lane_max,
    lane_sum,
    larger,
    load,
    row_address,
    same,
    same_as,
    store,
)
from .layout import Indices, Matrix, OutMatrix, OutVector, Panel, PanelTable, Vector
from .products import add_small_product, pace_for

CHUNK = 64
_ABSENT = -1e300
_MAX_CANCELLATION = 1e4


@inner_kernel
def _node_risks(
    Z: Matrix,
    first: Indices,
    log_weight: Vector,
    panel: Panel,
    basis: Matrix,
    raises_shift: bool,
    out: OutMatrix,
) -> None:
    """out[i, j] <- r_i(node j) / exp(shift), or 0 off the panel."""
    as_written()
    at, interval, m, spare = panel.first_node, panel.interval, panel.n_nodes, out.shape[1] - LANES
    for i in range(len(Z)):
        store(out, i, spare, same(log_weight[i] if first[i] < panel.end_event else _ABSENT))
    largest = same(panel.shift)
    for j in range(0, m, LANES):
        source, highest = spare, largest
        for k in range(0, len(basis), LANES):
            b0, b1 = load(basis, k, at + j), load(basis, k + 1, at + j)
            b2, b3 = load(basis, k + 2, at + j), load(basis, k + 3, at + j)
            z, highest = interval + k, largest
            for i in range(len(Z)):
                value = load(out, i, source) + b0 * same_as(Z, i, z) + b1 * same_as(Z, i, z + 1)
                value = value + b2 * same_as(Z, i, z + 2) + b3 * same_as(Z, i, z + 3)
                store(out, i, j, value)
                highest = larger(value, highest)
            source = j
        largest = highest
    if raises_shift:
        panel.shift = lane_max(largest)
    shift = same(panel.shift)
    for j in range(0, m, LANES):
        for i in range(0, len(Z), EXP_ROWS):
            exponentiate(out, i, j, shift)


@inner_kernel
def _add_outer(
    a: Matrix, i: int, scale: float, b: Matrix, row: int, panel: Panel, out: OutMatrix
) -> None:
    """out[the panel's node j] += scale * a[i, j] * b[row]."""
    at, factor = panel.first_node, same(scale)
    for j in range(0, panel.n_nodes, LANES):
        a0, a1 = factor * same_as(a, i, j), factor * same_as(a, i, j + 1)
        a2, a3 = factor * same_as(a, i, j + 2), factor * same_as(a, i, j + 3)
        for p in range(0, b.shape[1], LANES):
            values = load(b, row, p)
            add_to(out, at + j, p, a0 * values)
            add_to(out, at + j + 1, p, a1 * values)
            add_to(out, at + j + 2, p, a2 * values)
            add_to(out, at + j + 3, p, a3 * values)


@inner_kernel
def _add_blend(
    a: Matrix, i: int, scale: float, b: Matrix, panel: Panel, out: OutMatrix, row: int, column: int
) -> None:
    """out[row, column:] += scale * sum_j a[i, j] * b[the panel's node j]."""
    at, factor = panel.first_node, same(scale)
    for j in range(0, panel.n_nodes, LANES):
        a0, a1 = factor * same_as(a, i, j), factor * same_as(a, i, j + 1)
        a2, a3 = factor * same_as(a, i, j + 2), factor * same_as(a, i, j + 3)
        for p in range(0, b.shape[1], LANES):
            total = a0 * load(b, at + j, p) + a1 * load(b, at + j + 1, p)
            total = total + a2 * load(b, at + j + 2, p) + a3 * load(b, at + j + 3, p)
            add_to(out, row, column + p, total)


@typed_kernel
def sweep_backward(
    Z: Matrix,
    X: Matrix,
    lo: int,
    first: Indices,
    last: Indices,
    log_weight: Vector,
    panels: PanelTable,
    node_basis: Matrix,
    weights: Matrix,
    risks: OutMatrix,
    totals: OutMatrix,
    sums: OutMatrix,
    log_risk: OutVector,
    means: OutMatrix,
) -> None:
    """log_risk[e] <- log S0_e, and means[e] += S1_e / S0_e. Tiles come latest first.

    X is (n, P+), or (n, 0) for no means. totals (2, nodes) carries S0 of the rows added and of the
    ghosts subtracted so far, and sums (nodes, P+) carries S1. The panels' shifts rise as larger
    risks appear. log_risk is -inf where subtraction lost too many digits.
    """
    as_written()
    width = X.shape[1]
    for q in range(len(panels)):
        panel = panels[q]
        at, m = panel.first_node, panel.n_nodes
        low = panel.first_row if panel.first_row > lo else lo
        end = panel.end_row if panel.end_row < lo + len(Z) else lo + len(Z)
        while end > low:
            stays = end > panel.first_staying
            begin = end - CHUNK if end - CHUNK > low else low
            if stays and begin < panel.first_staying:
                begin = panel.first_staying
            count, tile_rows, before = end - begin, slice(begin - lo, end - lo), panel.shift
            _node_risks(
                Z[tile_rows], first[begin:], log_weight[begin:], panel, node_basis, True, risks
            )
            if panel.shift > before:
                rescale = same(math.exp(before - panel.shift))
                for j in range(at, at + m, LANES):
                    store(totals, 0, j, load(totals, 0, j) * rescale)
                    store(totals, 1, j, load(totals, 1, j) * rescale)
                for j in range(at, at + m):
                    for p in range(0, width, LANES):
                        store(sums, j, p, load(sums, j, p) * rescale)
            if stays:
                for j in range(0, m, LANES):
                    total = same(0.0)
                    for i in range(count):
                        total += load(risks, i, j)
                    add_to(totals, 0, at + j, total)
                upcoming, pace = row_address(X, begin - lo - CHUNK), pace_for(width, m, width)
                staying = risks[:count, :m].T
                add_small_product(staying, X[tile_rows], width, sums[at:], 0, upcoming, pace)
            after = begin if stays else end
            while after > begin:
                row, e = after - 1, last[after - 1] - 1
                is_ghost = 1 if first[row] > e else 0
                while row > begin and not is_ghost and first[row - 1] <= e == last[row - 1] - 1:
                    row -= 1  # Rows that leave together are added together.
                for i in range(row - begin, after - begin):
                    for j in range(0, m, LANES):
                        add_to(totals, is_ghost, at + j, load(risks, i, j))
                if width and after - row > 1:
                    tied = risks[row - begin : after - begin, :m].T
                    add_small_product(tied, X[row - lo : after - lo], width, sums[at:], 0, 0, 0)
                elif width:
                    _add_outer(risks, row - begin, 1.0 - 2 * is_ghost, X, row - lo, panel, sums)
                after = row
                if row == 0 or last[row - 1] <= e:
                    added = removed = same(0.0)
                    for j in range(0, m, LANES):
                        added += load(weights, e, j) * load(totals, 0, at + j)
                        removed += load(weights, e, j) * load(totals, 1, at + j)
                    present = lane_sum(added - removed)
                    is_safe = present > 0 and lane_sum(removed) <= _MAX_CANCELLATION * present
                    log_risk[e] = math.log(present) + panel.shift if is_safe else -math.inf
                    if width:
                        _add_blend(weights, e, 1 / present, sums, panel, means, e, 0)
            end = begin


@typed_kernel
def sweep_forward(
    Z: Matrix,
    lo: int,
    first: Indices,
    last: Indices,
    log_weight: Vector,
    panels: PanelTable,
    node_basis: Matrix,
    weights: Matrix,
    risks: OutMatrix,
    values: Matrix,
    factor: Vector,
    stride: int,
    sums: OutMatrix,
    out: OutMatrix,
) -> None:
    """out[i, stride * interval_e :] += sum_e r_i(t_e) / exp(shift) * factor_e * values_e.

    Tiles come earliest first, and ghosts come out negative. `values` and `factor` start at the
    last event time of row `lo`. sums (nodes, width of `values`) carries sum_e L_j(t_e) factor_e
    values_e.
    """
    as_written()
    for q in range(len(panels)):
        panel = panels[q]
        at, m, column = panel.first_node, panel.n_nodes, stride * panel.interval
        begin = panel.first_row if panel.first_row > lo else lo
        high = panel.end_row if panel.end_row < lo + len(Z) else lo + len(Z)
        while begin < high:
            stays = begin >= panel.first_staying
            end = begin + CHUNK if begin + CHUNK < high else high
            if not stays and end > panel.first_staying:
                end = panel.first_staying
            count, tile_rows = end - begin, slice(begin - lo, end - lo)
            _node_risks(
                Z[tile_rows], first[begin:], log_weight[begin:], panel, node_basis, False, risks
            )
            if stays:
                add_small_product(
                    risks[:count], sums[at : at + m], sums.shape[1], out[tile_rows], column, 0, 0
                )
            row = end if stays else begin
            while row < end:
                e, after = last[row] - 1, row + 1
                if row == 0 or last[row - 1] <= e:
                    place = e + 1 - last[lo] if last[lo] else e
                    _add_outer(weights, e, factor[place], values, place, panel, sums)
                sign = -1.0 if first[row] > e else 1.0
                while after < end and sign > 0 and first[after] <= e == last[after] - 1:
                    after += 1  # Rows that leave together see the same sums.
                if after - row > 1:
                    tied, target = risks[row - begin : after - begin], out[row - lo : after - lo]
                    add_small_product(tied, sums[at : at + m], sums.shape[1], target, column, 0, 0)
                else:
                    _add_blend(risks, row - begin, sign, sums, panel, out, row - lo, column)
                row = after
            begin = end


@typed_kernel
def efron_steps(count: Indices, weight: Vector, tied: Vector, out: OutMatrix) -> None:
    """Sums over Efron's steps f = 0, 1/d, ... with share = 1 - f * tied, each times weight / d.

    `tied` is the share of S0 held by the d rows that fail. out (6, E) gains the sums of
    log(share), 1/share, f/share, 1/share**2, f/share**2 and f**2/share**2.
    """
    as_written()
    for e in range(len(count)):
        mean_weight, failing = weight[e] / count[e], tied[e] if tied[e] < 1 else 1.0
        for step in range(count[e]):
            f = step / count[e]
            inverse = 1.0 / (1.0 - f * failing)
            out[0, e] -= mean_weight * math.log(inverse)
            out[1, e] += mean_weight * inverse
            out[2, e] += mean_weight * inverse * f
            out[3, e] += mean_weight * inverse * inverse
            out[4, e] += mean_weight * inverse * inverse * f
            out[5, e] += mean_weight * inverse * inverse * f * f
