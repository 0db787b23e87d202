"""Expands stored rows into the columns of X that need no arithmetic."""

import numpy as np

from ..compiled import typed_kernel
from .lanes import LANES, as_written, load, same, store
from .layout import Bytes, Codes, Indices, Matrix, OutMatrix, Table

_index = np.uint32  # numba tests every signed index for a negative value.
_ROWS = 32  # So many are filled in a column at a time.
_NIBBLES = 1.0 * (np.arange(16)[:, None] >> np.arange(LANES) & 1)


@typed_kernel
def expand_rows(
    reals: Matrix,
    bits: Bytes,
    codes: Codes,
    from_reals: Table,
    from_bits: Table,
    from_codes: Table,
    rows: Indices,
    origins: Matrix,
    center: Indices,
    out: OutMatrix,
) -> None:
    """out[i, p] <- a real less origins[center_i, p], a bit, or whether a code is a level's.

    Each row of a `from_` array is (p, the place in that stored array, the level's code). The reals
    come in runs: there the third entry is the number of neighbours that are copied. So do the
    bits, one or four at a time. `out` may be padded to whole lanes.
    """
    as_written()
    for begin in range(0, len(rows), _ROWS):
        end = begin + _ROWS if begin + _ROWS < len(rows) else len(rows)
        first, stop = _index(begin), _index(end)
        for i in range(begin, end if out.shape[1] > origins.shape[1] else begin):
            store(out, i, out.shape[1] - LANES, same(0.0))  # The padding, and a few terms to come.
        for run in range(len(from_reals)):
            p, place, count = from_reals[run, 0], from_reals[run, 1], from_reals[run, 2]
            whole = count - count % LANES
            for i in range(begin, end if whole else begin):
                row, home = rows[i], center[i]
                for step in range(0, whole, LANES):
                    value = load(reals, row, place + step) - load(origins, home, p + step)
                    store(out, i, p + step, value)
            for step in range(whole, count):
                to, source = _index(p + step), _index(place + step)
                for at in range(first, stop):
                    out[at, to] = reals[_index(rows[at]), source] - origins[_index(center[at]), to]
        for term in range(len(from_bits)):
            to, byte = _index(from_bits[term, 0]), _index(from_bits[term, 1] >> 3)
            bit = _index(from_bits[term, 1] & 7)
            if from_bits[term, 2] == LANES:
                for at in range(first, stop):
                    store(out, at, to, load(_NIBBLES, bits[_index(rows[at]), byte] >> bit & 15, 0))
            else:
                for at in range(first, stop):
                    out[at, to] = _NIBBLES[bits[_index(rows[at]), byte] >> bit & 1, 0]
        for term in range(len(from_codes)):
            to, source = _index(from_codes[term, 0]), _index(from_codes[term, 1])
            code = from_codes[term, 2]
            for at in range(first, stop):
                out[at, to] = codes[_index(rows[at]), source] == code
