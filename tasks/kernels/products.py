"""Weighted products of covariates: the costly part of the information."""

import numpy as np

from ..compiled import kernel

_BUFFER_CELLS = 2**17  # Scaled rows stay in the second-level cache for the product.
_SPARSE_DENSITY = 0.25
_NARROW = 32  # Up to here, a product for each weight is too small for BLAS to be quick.


def add_grams(X: np.ndarray, weights: np.ndarray, out: np.ndarray, single: bool = False) -> None:
    """out[c] += X' diag(weights[c]) X, in `single` precision or double.

    X is (n, P), weights (C, n) and out (C, P, P).
    """
    n, P = X.shape
    sample = X[:: max(1, n // 64)]
    if P >= 24 and len(weights) > 1 and np.count_nonzero(sample) < _SPARSE_DENSITY * sample.size:
        _add_sparse_grams(X, np.ascontiguousarray(weights.T), out)
        return
    if P <= _NARROW and len(weights) > 1:
        _add_narrow_grams(X, weights, out)
        return
    buffer = np.empty((max(512, _BUFFER_CELLS // P), P), np.float32 if single else float)
    product = np.empty((P, P), buffer.dtype)
    for sign, accumulate in ((1.0, np.add), (-1.0, np.subtract)):
        used = (
            weights.max(axis=1, initial=0) > 0 if sign > 0 else weights.min(axis=1, initial=0) < 0
        )
        for c in np.flatnonzero(used):
            row = 0
            while row < n:
                row, filled = _scale_rows(X, weights[c], sign, row, buffer)
                scaled = buffer[:filled]
                accumulate(out[c], np.dot(scaled.T, scaled, product), out=out[c])


def _add_narrow_grams(X: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """As `add_grams`, by one product of all weights with each row's x_p x_q."""
    total = _sum_pair_products(X, weights)
    P = X.shape[1]
    p, q = np.arange(P)[:, None], np.arange(P)
    high, low = np.maximum(p, q), np.minimum(p, q)
    out += total[:, high * (high + 1) // 2 + low]


@kernel
def _sum_pair_products(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(C, pairs q <= p): sum_i weights[c, i] x_ip x_iq."""
    (n, P), C, step = X.shape, len(weights), 128
    total, product = np.zeros((C, P * (P + 1) // 2)), np.empty((C, P * (P + 1) // 2))
    columns, pairs, used = (
        np.empty((P, step)),
        np.empty((total.shape[1], step)),
        np.empty((C, step)),
    )
    slots = np.empty(C, np.int64)
    for start in range(0, n, step):
        count, kept = min(step, n - start), 0
        for c in range(C):  # Neighbouring rows use the same few weights.
            source, any_weight = weights[c, start:], False
            for i in range(count):
                used[kept, i] = source[i]
                any_weight |= source[i] != 0
            used[kept, count:], slots[kept] = 0.0, c
            kept += any_weight
        for i in range(step):
            for p in range(P):
                columns[p, i] = X[start + min(i, count - 1), p]
        for p in range(P):
            for q in range(p + 1):
                target = pairs[p * (p + 1) // 2 + q]
                for i in range(step):
                    target[i] = columns[p, i] * columns[q, i]
        if kept:
            np.dot(used[:kept], pairs.T, product[:kept])
        for c in range(kept):
            for pair in range(len(pairs)):
                total[slots[c], pair] += product[c, pair]
    return total


@kernel
def _scale_rows(
    X: np.ndarray, weights: np.ndarray, sign: float, row: int, out: np.ndarray
) -> tuple[int, int]:
    """Fill `out` with sqrt(|w_i|) x_i for rows whose weight has this sign: (next row, filled)."""
    filled = 0
    while row < len(X) and filled < len(out):
        if sign * weights[row] > 0:
            root, source, target = np.sqrt(sign * weights[row]), X[row], out[filled]
            for p in range(len(source)):
                target[p] = root * source[p]
            filled += 1
        row += 1
    return row, filled


@kernel
def _add_sparse_grams(X: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """As `add_grams` with weights (n, C), visiting only pairs of non-zero covariates."""
    (n, P), C = X.shape, weights.shape[1]
    row_end, columns, found = np.empty(n, np.int64), np.empty(n * P + 1, np.int32), 0
    cursor, used = np.empty(n, np.int64), np.zeros(n, np.int64)
    for i in range(n):
        cursor[i] = found
        for p in range(P):
            columns[found] = p
            found += X[i, p] != 0
        row_end[i] = found
        for c in range(C):
            used[i] = c + 1 if weights[i, c] != 0 else used[i]
    slab = np.empty((P, C))  # One term's products, small enough to stay in the cache.
    for p in range(P):
        slab[p:] = 0.0
        for i in range(n):
            if cursor[i] < row_end[i] and columns[cursor[i]] == p:
                weight = weights[i]
                for entry in range(cursor[i], row_end[i]):
                    partner = np.uint64(columns[entry])
                    both = X[i, p] * X[i, partner]
                    for c in range(used[i]):
                        slab[partner, c] += both * weight[c]
                cursor[i] += 1
        for c in range(C):
            out[c, p, p] += slab[p, c]
            for other in range(p + 1, P):
                out[c, p, other] += slab[other, c]
                out[c, other, p] += slab[other, c]


@kernel
def add_outer_by_group(
    weights: np.ndarray, X: np.ndarray, group: np.ndarray, out: np.ndarray
) -> None:
    """out[group_i, k] += weights[k, i] * x_i. weights is (K, n), X (n, P), out (groups, K, P)."""
    for i in range(len(X)):
        x = X[i]
        for k in range(len(weights)):
            if weights[k, i] != 0:
                weight, target = weights[k, i], out[group[i], k]
                for p in range(len(x)):
                    target[p] += weight * x[p]
