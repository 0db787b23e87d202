"""Weighted products of covariates in single precision, which does twice the work in a step.

Only a short run of rows is summed so. The runs are added in double precision, so their rounding
averages out, and a large sum errs by about 1e-8 of its diagonal.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ..compiled import typed_kernel
from .lanes import (
    LANES,
    add_to,
    as_written,
    element_address,
    fetch_soon,
    load,
    row_address,
    same,
    store,
)
from .layout import Indices, Matrix, OutMatrix, OutSingles, Vector
from .products import store_pairs, used_weights

BLOCK_ROWS = 8
BLOCK_WIDTH = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8
"""One of the processor's registers."""
_LINE_BYTES = 64
_NEGLIGIBLE = 1e-22  # A smaller weight would be slow in single precision, and count for nothing.
_REGISTER = ir.VectorType(ir.FloatType(), BLOCK_WIDTH)


def _block_product_of(rows: int) -> Any:
    """out <- A[:count, p : p + rows]' B[:count, q : q + BLOCK_WIDTH], summed in registers."""

    @intrinsic
    def block_product(
        _typing: Any, A: Any, _B: Any, _count: Any, _p: Any, _q: Any, out: Any
    ) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            first_factor, second_factor, count, p, q, target = values
            sums = [cgutils.alloca_once_value(builder, _REGISTER(None)) for _ in range(rows)]
            first, everywhere = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), BLOCK_WIDTH)(None)

            def register_at(kind: Any, *place: Any) -> Any:
                address = element_address(context, builder, kind, place, BLOCK_WIDTH)
                return builder.bitcast(address, _REGISTER.as_pointer())

            with cgutils.for_range(builder, count) as loop:
                right = builder.load(register_at(A, second_factor, loop.index, q), align=4)
                left = element_address(context, builder, A, (first_factor, loop.index, p), rows)
                for row, total in enumerate(sums):
                    value = builder.load(cgutils.gep(builder, left, row))
                    value = builder.insert_element(_REGISTER(ir.Undefined), value, first)
                    product = builder.fmul(builder.shuffle_vector(value, value, everywhere), right)
                    builder.store(builder.fadd(builder.load(total), product), total)
            for row, total in enumerate(sums):
                builder.store(
                    builder.load(total), register_at(out, target, p.type(row), p.type(0)), 4
                )

        return types.void(A, A, types.intp, types.intp, types.intp, out), generate

    return block_product


_block_product, _half_block_product = map(_block_product_of, (BLOCK_ROWS, BLOCK_ROWS // 2))


@typed_kernel
def add_single_gram(
    X: Matrix, weight: Vector, sign: float, scaled: OutSingles, block: OutSingles, out: OutMatrix
) -> None:
    """out (P+, P+) += X' diag(weight) X, in and a little above its lower triangle.

    It takes only the rows whose weight has this sign. `scaled` is room for some of them, padded
    with zeros to whole registers. `block` is room for (BLOCK_ROWS, BLOCK_WIDTH).
    """
    as_written()
    filled, width, factor = 0, X.shape[1], same(sign)
    for i in range(len(X)):
        if sign * weight[i] > _NEGLIGIBLE:
            root = same(math.sqrt(sign * weight[i]))
            for p in range(0, width, LANES):
                store(scaled, filled, p, root * load(X, i, p))
            filled += 1
        if filled == len(scaled) or (filled and i == len(X) - 1):
            upcoming = i + 1  # Each block fetches one of the next rows.
            for q in range(0, width, BLOCK_WIDTH):
                columns = BLOCK_WIDTH if q + BLOCK_WIDTH < width else width - q
                for p in range(q, width, BLOCK_ROWS):
                    while upcoming < len(X) and sign * weight[upcoming] <= _NEGLIGIBLE:
                        upcoming += 1
                    for offset in range(0, 8 * width, _LINE_BYTES):
                        fetch_soon(row_address(X, upcoming) + offset)
                    upcoming += 1
                    if p + BLOCK_ROWS <= width:
                        _block_product(scaled, scaled, filled, p, q, block)
                    else:
                        _half_block_product(scaled, scaled, filled, p, q, block)
                    for row in range(BLOCK_ROWS if p + BLOCK_ROWS < width else width - p):
                        for j in range(0, columns, LANES):
                            add_to(out, p + row, q + j, factor * load(block, row, j))
            filled = 0


@typed_kernel
def scale_to_single(values: Matrix, rows: Indices, factors: Matrix, out: OutSingles) -> None:
    """out[i] <- the first columns of values[rows_i] * factors[0]. `out` is whole lanes wide."""
    as_written()
    for i in range(len(rows)):
        for p in range(0, out.shape[1], LANES):
            store(out, i, p, load(values, rows[i], p) * load(factors, 0, p))


@typed_kernel
def add_narrow_single_grams(
    X: Matrix,
    P: int,
    weights: Matrix,
    pairs: OutSingles,
    bands: OutSingles,
    block: OutSingles,
    out: OutMatrix,
) -> None:
    """out[c, p (p + 1) / 2 + q] += sum_i weights[i, c] x_ip x_iq for q <= p, as one product.

    `pairs` is room for some rows of x_p x_q, and as wide as `out`: whole registers, with three
    columns to spare. `bands` is room for their weights, with a further BLOCK_ROWS zeros.
    """
    as_written()
    for begin in range(0, len(X), len(pairs)):
        count = len(pairs) if begin + len(pairs) < len(X) else len(X) - begin
        low, high = used_weights(weights[begin : begin + count])
        store_pairs(X[begin : begin + count], P, pairs)
        for i in range(count):
            for c in range(0, weights.shape[1], LANES):
                store(bands, i, c, load(weights, begin + i, c))
        for q in range(0, out.shape[1], BLOCK_WIDTH):
            for c in range(low, high, BLOCK_ROWS):
                if c + BLOCK_ROWS // 2 < high:
                    _block_product(bands, pairs, count, c, q, block)
                else:
                    _half_block_product(bands, pairs, count, c, q, block)
                for row in range(BLOCK_ROWS if c + BLOCK_ROWS < high else high - c):
                    for j in range(0, BLOCK_WIDTH, LANES):
                        add_to(out, c + row, q + j, load(block, row, j))
