"""Weighted products of covariates: the costly part of the information."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from .kernels.lanes import LANES, padded, room
from .kernels.products import (
    PAIR_ROWS,
    add_narrow_grams,
    add_product,
    add_sparse_grams,
    add_wide_gram,
)
from .kernels.single import BLOCK_ROWS, BLOCK_WIDTH, add_narrow_single_grams, add_single_gram

_WIDE_ROWS = 96  # So many stay in the second-level cache for their product.
_SINGLE_ROWS = 128
_SPARSE_DENSITY = 0.25
_NARROW = 32  # Up to here, a product for each weight is too small to be quick.
_FEW_PRODUCTS = 2**19  # Rows times P**2. For so few, a second kernel is not worth compiling.
_FEW_VARY = 0.25  # The share of terms up to which their rows are better computed apart.


def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A @ B for thin matrices, where B is whole lanes wide."""
    add_product(A, B, out := room(len(A), B.shape[1]))
    return out


def add_grams(
    X: np.ndarray,
    P: int,
    weights: np.ndarray,
    out: np.ndarray,
    varies: np.ndarray | None = None,
    single: bool = False,
) -> None:
    """The lower triangle of out[c] += X' diag(weights[:, c]) X.

    X is (n, P+), weights (n, C+) and out (C, P+, P+). Between two terms that are constant by
    `varies` only the sum over c is of use, so all of it may go to out[0]. With `single`, dense
    data is multiplied in single precision, so X and the weights must be of moderate size.
    """
    C, pairs, sample = len(out), P * (P + 1) // 2, X[:: max(1, len(X) // 64)]
    is_sparse = np.count_nonzero(sample) < _SPARSE_DENSITY * len(sample) * P
    if len(X) * P**2 <= _FEW_PRODUCTS or (is_sparse and C > 1):
        sums = room(pairs, weights.shape[1])
        add_sparse_grams(X, weights, np.empty(X.shape[1] + 1, np.int32), sums)
        out.reshape(C, -1)[:, _lower_triangle(P)] += sums.T[:C]
    elif C > 1 and P <= _NARROW:
        sums = (_narrow_single_grams if single else _narrow_grams)(X, P, weights)
        out.reshape(C, -1)[:, _lower_triangle(P)] += sums[:C, :pairs]
    elif C > 1 and varies is not None and varies.mean() <= _FEW_VARY:
        _add_mostly_constant_grams(X, weights, out, varies, single)
    elif single:
        _add_single_grams(X, weights, out)
    else:
        _add_wide_grams(X, weights, out)


@cache
def _lower_triangle(P: int) -> np.ndarray:
    return np.flatnonzero(np.tri(P, padded(P), dtype=bool))


def _add_wide_grams(X: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    scaled = room(_WIDE_ROWS, X.shape[1])
    for band, weight in zip(out, weights.T.copy(), strict=False):
        if weight.max() > 0:
            add_wide_gram(X, np.sqrt(np.maximum(weight, 0)), scaled, band)
        if weight.min() < 0:
            np.negative(band, out=band)
            add_wide_gram(X, np.sqrt(np.maximum(-weight, 0)), scaled, band)
            np.negative(band, out=band)


def _narrow_grams(X: np.ndarray, P: int, weights: np.ndarray) -> np.ndarray:
    sums = room(weights.shape[1], padded(P * (P + 1) // 2 + LANES - 1))
    add_narrow_grams(X, P, weights, room(PAIR_ROWS, sums.shape[1]), sums)
    return sums


def _narrow_single_grams(X: np.ndarray, P: int, weights: np.ndarray) -> np.ndarray:
    pairs = _single_room(_SINGLE_ROWS, P * (P + 1) // 2 + LANES - 1)
    bands, block = (
        _single_room(_SINGLE_ROWS, weights.shape[1] + BLOCK_ROWS),
        _single_room(BLOCK_ROWS, 1),
    )
    sums = room(weights.shape[1], pairs.shape[1])
    add_narrow_single_grams(X, P, weights, pairs, bands, block, sums)
    return sums


def _single_room(rows: int, columns: int) -> np.ndarray:
    """Zeros in single precision. Each row is whole registers, and is aligned for them."""
    size = rows * -(-columns // BLOCK_WIDTH) * BLOCK_WIDTH
    flat = np.zeros(size + BLOCK_WIDTH, np.float32)
    return flat[-flat.ctypes.data // 4 % BLOCK_WIDTH :][:size].reshape(rows, -1)


def _add_single_grams(X: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    scaled, block = _single_room(_SINGLE_ROWS, X.shape[1]), _single_room(BLOCK_ROWS, 1)
    for band, weight in zip(out, weights.T.copy(), strict=False):
        for sign in (1.0, -1.0):
            add_single_gram(X, weight, sign, scaled, block, band)


def _add_mostly_constant_grams(
    X: np.ndarray, weights: np.ndarray, out: np.ndarray, varies: np.ndarray, single: bool
) -> None:
    constant, summed = np.flatnonzero(~varies), np.zeros_like(out[:1])
    total = weights @ np.ones((weights.shape[1], 1))  # Far quicker than a sum along short rows.
    (_add_single_grams if single else _add_wide_grams)(X, total, summed)
    out[0][np.ix_(constant, constant)] += summed[0][np.ix_(constant, constant)]
    for p in np.flatnonzero(varies):
        row = product((weights * X[:, p, None]).T[: len(out)], X)
        out[:, p] += row
        out[:, constant, p] += row[:, constant]


def add_square(A: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
    """The lower triangle of out += factor * A' A. Both may be the leading columns of an array.

    NumPy cannot add in place, and SciPy's wrapper would hold the interpreter's lock.
    """
    if not A.size:
        return
    assert A.dtype == out.dtype and out.shape == (A.shape[1],) * 2
    assert A.strides[1] == out.strides[1] == A.itemsize
    real = ctypes.c_float if A.dtype == np.float32 else ctypes.c_double

    def integer(value: int) -> Any:
        return ctypes.byref(ctypes.c_int(value))

    # To Fortran a C array is its transpose.
    _syrk(A.dtype == np.float32)(
        *(b"U", b"N", integer(A.shape[1]), integer(len(A))),
        *(ctypes.byref(real(factor)), A.ctypes.data, integer(A.strides[0] // A.itemsize)),
        *(ctypes.byref(real(1)), out.ctypes.data, integer(out.strides[0] // A.itemsize)),
    )


@cache
def _syrk(single: bool) -> Any:
    name = "ssyrk" if single else "dsyrk"
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def symmetric(lower: np.ndarray) -> np.ndarray:
    """From the lower triangles of a stack of matrices."""
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))
