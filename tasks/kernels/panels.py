"""Polynomials of time: their values, how far a row's can swing, and interpolation at nodes."""

from ..compiled import typed_kernel
from .lanes import LANES, add_to, as_written, lane_sum, larger, load, same, same_as, store
from .layout import Indices, Matrix, OutMatrix, OutVector, PanelTable, Vector

_ON_A_NODE = 1e-200  # Added to a distance from a node, it changes only one that is zero.


@typed_kernel
def spline_values(
    polynomials: Matrix,
    n_powers: int,
    interval: Indices,
    position: Vector,
    floor: float,
    out: OutMatrix,
) -> None:
    """out[i, k] <- max(floor, sum_j polynomials[interval_i * n_powers + j, k] * position_i**j)."""
    as_written()
    for i in range(len(position)):
        for k in range(0, out.shape[1], LANES):
            value = same(0.0)
            for power in range(n_powers - 1, -1, -1):
                value = value * same(position[i])
                value += load(polynomials, interval[i] * n_powers + power, k)
            store(out, i, k, larger(value, same(floor)))


@typed_kernel
def raise_bounds(Z: Matrix, lo: int, runs: PanelTable, polynomials: Matrix, out: OutMatrix) -> None:
    """out[r, j] <- max(out[r, j], max_i |coefficient of position**j in Z_i . B|) on each run r.

    Z is (n, K+), for the rows from `lo`. polynomials[interval * W+ + k, j] belongs to the
    interval's function k.
    """
    as_written()
    width = out.shape[1]
    for r in range(len(runs)):
        run = runs[r]
        begin = run.first_row - lo if run.first_row > lo else 0
        end = run.end_row - lo if run.end_row - lo < len(Z) else len(Z)
        interval, at = run.interval, run.interval * width
        for j in range(0, width, LANES):
            largest = load(out, r, j)
            for i in range(begin, end):
                value = same(0.0)
                for k in range(0, width, LANES):
                    z, row = interval + k, at + k
                    value += same_as(Z, i, z) * load(polynomials, row, j)
                    value += same_as(Z, i, z + 1) * load(polynomials, row + 1, j)
                    value += same_as(Z, i, z + 2) * load(polynomials, row + 2, j)
                    value += same_as(Z, i, z + 3) * load(polynomials, row + 3, j)
                largest = larger(larger(value, same(0.0) - value), largest)
            store(out, r, j, largest)


@typed_kernel
def lagrange_weights(panels: PanelTable, nodes: Matrix, position: Vector, out: OutMatrix) -> None:
    """out[e, j] <- L_j(position_e) on e's panel, by the barycentric formula.

    nodes is (2, nodes): their positions and their barycentric weights.
    """
    as_written()
    for q in range(len(panels)):
        panel = panels[q]
        at, m = panel.first_node, panel.n_nodes
        for e in range(panel.first_event, panel.end_event):
            total = same(0.0)
            for j in range(0, m, LANES):
                distance = same(position[e]) - load(nodes, 0, at + j) + same(_ON_A_NODE)
                weight = load(nodes, 1, at + j) / distance
                store(out, e, j, weight)
                total += weight
            scale = same(1.0 / lane_sum(total))
            for j in range(0, m, LANES):
                store(out, e, j, load(out, e, j) * scale)


@typed_kernel
def local_products(
    Z: Matrix, rows: Indices, times: Indices, interval: Indices, basis: Matrix, out: OutVector
) -> None:
    """out[i] += Z[rows_i] . B(t_e) for e = times_i. basis is (E, W+)."""
    as_written()
    for i in range(len(rows)):
        e, total = times[i], same(0.0)
        for k in range(0, basis.shape[1], LANES):
            total += load(Z, rows[i], interval[e] + k) * load(basis, e, k)
        out[i] += lane_sum(total)


@typed_kernel
def add_local_values(
    values: Matrix, column: Indices, times: Indices, factor: Vector, rows: Indices, out: OutMatrix
) -> None:
    """out[rows_i, column_e + k] += factor_i * values[e, k] for e = times_i."""
    as_written()
    for i in range(len(rows)):
        e = times[i]
        for k in range(0, values.shape[1], LANES):
            add_to(out, rows[i], column[e] + k, same(factor[i]) * load(values, e, k))
