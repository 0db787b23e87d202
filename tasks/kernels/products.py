"""Products of matrices that are too small, too thin or too sparse for BLAS to be quick."""

from typing import Any

from ..compiled import generic_kernel, inner_kernel, typed_kernel
from .lanes import LANES, add_to, as_written, fetch_soon, load, row_address, same, same_as, store
from .layout import Indices, Matrix, OutIndices, OutMatrix, StridedMatrix, Vector

_STRETCH = 64  # Of the inner dimension: so much of both factors stays in the first-level cache.
PAIR_ROWS = 32
_STRIP, _PAIR = 3 * LANES, 2 * LANES


@inner_kernel
def pace_for(numbers: int, rows: int, width: int) -> int:
    """The `pace` that fetches so many numbers for each row of B, where `out` is (rows, width)."""
    steps = (rows + 3) // 4 * ((width + _STRIP - 1) // _STRIP)
    return 8 * numbers // steps + 1 if steps else 0


@inner_kernel
def add_small_product(
    A: StridedMatrix, B: Matrix, width: int, out: OutMatrix, column: int, upcoming: int, pace: int
) -> None:
    """out[:, column:] += A @ B[:, :width], for whole lanes. Four rows are summed at a time.

    Meanwhile it fetches what the caller needs next: from the address `upcoming`, `pace` bytes with
    each step. The processor does not foresee that, since the steps here jump from row to row.
    """
    as_written()
    last, wide = len(A) - 1, width - width % _STRIP
    paired = wide + _PAIR if wide + _PAIR == width else wide
    for j in range(0, wide, _STRIP):
        for i0 in range(0, len(A), 4):
            # Past the last row, that row is taken again, and its sums count for nothing.
            i1 = i0 + (i0 < last)
            i2 = i1 + (i1 < last)
            i3 = i2 + (i2 < last)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = same(0.0)
            for k in range(len(B)):
                fetch_soon(upcoming)
                upcoming += pace
                a, b, c = load(B, k, j), load(B, k, j + LANES), load(B, k, j + 2 * LANES)
                x = same_as(A, i0, k)
                a0, b0, c0 = a0 + x * a, b0 + x * b, c0 + x * c
                x = same_as(A, i1, k)
                a1, b1, c1 = a1 + x * a, b1 + x * b, c1 + x * c
                x = same_as(A, i2, k)
                a2, b2, c2 = a2 + x * a, b2 + x * b, c2 + x * c
                x = same_as(A, i3, k)
                a3, b3, c3 = a3 + x * a, b3 + x * b, c3 + x * c
            at = column + j
            add_to(out, i0, at, a0)
            add_to(out, i0, at + LANES, b0)
            add_to(out, i0, at + 2 * LANES, c0)
            if i1 > i0:
                add_to(out, i1, at, a1)
                add_to(out, i1, at + LANES, b1)
                add_to(out, i1, at + 2 * LANES, c1)
            if i2 > i1:
                add_to(out, i2, at, a2)
                add_to(out, i2, at + LANES, b2)
                add_to(out, i2, at + 2 * LANES, c2)
            if i3 > i2:
                add_to(out, i3, at, a3)
                add_to(out, i3, at + LANES, b3)
                add_to(out, i3, at + 2 * LANES, c3)
    for j in range(wide, paired, _PAIR):
        for i0 in range(0, len(A), 4):
            i1 = i0 + (i0 < last)
            i2 = i1 + (i1 < last)
            i3 = i2 + (i2 < last)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = same(0.0)
            for k in range(len(B)):
                fetch_soon(upcoming)
                upcoming += pace
                a, b = load(B, k, j), load(B, k, j + LANES)
                x0, x1 = same_as(A, i0, k), same_as(A, i1, k)
                a0, b0, a1, b1 = a0 + x0 * a, b0 + x0 * b, a1 + x1 * a, b1 + x1 * b
                x2, x3 = same_as(A, i2, k), same_as(A, i3, k)
                a2, b2, a3, b3 = a2 + x2 * a, b2 + x2 * b, a3 + x3 * a, b3 + x3 * b
            at = column + j
            add_to(out, i0, at, a0)
            add_to(out, i0, at + LANES, b0)
            if i1 > i0:
                add_to(out, i1, at, a1)
                add_to(out, i1, at + LANES, b1)
            if i2 > i1:
                add_to(out, i2, at, a2)
                add_to(out, i2, at + LANES, b2)
            if i3 > i2:
                add_to(out, i3, at, a3)
                add_to(out, i3, at + LANES, b3)
    for j in range(paired, width, LANES):
        for i0 in range(0, len(A), 4):
            i1 = i0 + (i0 < last)
            i2 = i1 + (i1 < last)
            i3 = i2 + (i2 < last)
            a0 = a1 = a2 = a3 = same(0.0)
            for k in range(len(B)):
                fetch_soon(upcoming)
                upcoming += pace
                a = load(B, k, j)
                a0, a1 = a0 + same_as(A, i0, k) * a, a1 + same_as(A, i1, k) * a
                a2, a3 = a2 + same_as(A, i2, k) * a, a3 + same_as(A, i3, k) * a
            add_to(out, i0, column + j, a0)
            if i1 > i0:
                add_to(out, i1, column + j, a1)
            if i2 > i1:
                add_to(out, i2, column + j, a2)
            if i3 > i2:
                add_to(out, i3, column + j, a3)


@typed_kernel
def add_product(A: StridedMatrix, B: Matrix, out: OutMatrix) -> None:
    """out += A @ B, where B is whole lanes wide, and one of the three dimensions is long."""
    as_written()
    width = B.shape[1]
    if len(B) > len(A):
        pace = pace_for(width, len(A), width)
        for k in range(0, len(B), _STRETCH):
            some, upcoming = slice(k, k + _STRETCH), row_address(B, k + _STRETCH)
            add_small_product(A[:, some], B[some], width, out, 0, upcoming, pace)
    else:
        pace = pace_for(4, 4, width)
        for i in range(0, len(A), _STRETCH):
            some, upcoming = slice(i, i + _STRETCH), row_address(A, i + _STRETCH)
            add_small_product(A[some], B, width, out[some], 0, upcoming, pace)


@typed_kernel
def add_outer_by_group(weights: StridedMatrix, X: Matrix, group: Indices, out: OutMatrix) -> None:
    """out[group_i * K + k] += weights[i, k] * x_i, for weights (n, K) and X (n, P+)."""
    as_written()
    K = weights.shape[1]
    for i in range(len(X)):
        for k in range(K):
            if weights[i, k] != 0:
                weight, row = same_as(weights, i, k), group[i] * K + k
                for p in range(0, X.shape[1], LANES):
                    add_to(out, row, p, weight * load(X, i, p))


@typed_kernel
def add_sparse_grams(X: Matrix, weights: Matrix, found: OutIndices, out: OutMatrix) -> None:
    """out[p (p + 1) / 2 + q, c] += sum_i weights[i, c] x_ip x_iq for q <= p, skipping zeros.

    `found` is room for P + 1 columns.
    """
    as_written()
    for i in range(len(X)):
        count = 0
        for p in range(X.shape[1]):
            found[count] = p
            count += X[i, p] != 0
        for c in range(0, weights.shape[1], LANES):
            if not (weights[i, c] or weights[i, c + 1] or weights[i, c + 2] or weights[i, c + 3]):
                continue
            for later in range(count):
                p = found[later]
                weight, start = load(weights, i, c) * same_as(X, i, p), p * (p + 1) >> 1
                for earlier in range(later + 1):
                    q = found[earlier]
                    add_to(out, start + q, c, weight * same_as(X, i, q))


@inner_kernel
def used_weights(weights: Matrix) -> tuple[int, int]:
    """The range of columns that are not all zero. Neighbouring rows use the same few."""
    as_written()
    low, high = weights.shape[1], 0
    for i in range(len(weights)):
        for c in range(low):
            if weights[i, c] != 0:
                low = c
                break
        for c in range(weights.shape[1], high, -1):
            if weights[i, c - 1] != 0:
                high = c
                break
    return low, high


@typed_kernel
def add_squares(X: Matrix, weights: Matrix, squares: OutMatrix, out: OutMatrix) -> None:
    """out[c, p] += sum_i weights[i, c] x_ip**2. `squares` is room for some rows of X."""
    as_written()
    width = X.shape[1]
    for begin in range(0, len(X), len(squares)):
        count = len(squares) if begin + len(squares) < len(X) else len(X) - begin
        for i in range(count):
            for p in range(0, width, LANES):
                x = load(X, begin + i, p)
                store(squares, i, p, x * x)
        low, high = used_weights(weights[begin : begin + count])
        used, upcoming = weights[begin : begin + count, low:high], row_address(X, begin + count)
        pace = pace_for(width, used.shape[1], width)
        add_small_product(used.T, squares[:count], width, out[low:high], 0, upcoming, pace)


@generic_kernel
def store_pairs(X: Matrix, P: int, pairs: Any) -> None:
    """pairs[i, p (p + 1) / 2 + q] <- x_ip x_iq for q <= p, and up to three numbers beyond."""
    as_written()
    for i in range(len(X)):
        at = 0
        for p in range(P):
            x = same_as(X, i, p)
            for q in range(0, p + 1, LANES):
                store(pairs, i, at + q, x * load(X, i, q))
            at += p + 1


@typed_kernel
def add_narrow_grams(X: Matrix, P: int, weights: Matrix, pairs: OutMatrix, out: OutMatrix) -> None:
    """out[c, p (p + 1) / 2 + q] += sum_i weights[i, c] x_ip x_iq for q <= p, as one product.

    `pairs` is room for PAIR_ROWS rows of x_p x_q, and as wide as `out`, with three to spare.
    """
    as_written()
    for begin in range(0, len(X), PAIR_ROWS):
        count = PAIR_ROWS if begin + PAIR_ROWS < len(X) else len(X) - begin
        low, high = used_weights(weights[begin : begin + count])
        store_pairs(X[begin : begin + count], P, pairs)
        used = weights[begin : begin + count, low:high]
        add_small_product(used.T, pairs[:count], pairs.shape[1], out[low:high], 0, 0, 0)


@typed_kernel
def add_wide_gram(X: Matrix, roots: Vector, scaled: OutMatrix, out: OutMatrix) -> None:
    """out (P+, P+) += X' diag(roots**2) X, in and a little above its lower triangle.

    `scaled` is room for some of the rows whose root is not zero.
    """
    as_written()
    filled, width = 0, X.shape[1]
    for i in range(len(X)):
        if roots[i] != 0:
            root = same(roots[i])
            for p in range(0, width, LANES):
                store(scaled, filled, p, root * load(X, i, p))
            filled += 1
        if filled == len(scaled) or (filled and i == len(X) - 1):
            for p in range(0, width, _STRIP):
                end = p + _STRIP if p + _STRIP < width else width
                add_small_product(
                    scaled[:filled, p:end].T, scaled[:filled], end, out[p:end], 0, 0, 0
                )
            filled = 0
