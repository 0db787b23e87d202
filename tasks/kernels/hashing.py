"""The part of a row's hash that comes from its real columns. See ingest/hashing.py."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..compiled import generic_kernel, typed_kernel
from .layout import Indices, Matrix, OutMatrix, OutWords, Words


def mix(bits: Any) -> Any:
    """The SplitMix64 finaliser of uint64s: one to one, and every bit reaches every other."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_mix_one = generic_kernel(mix)


@intrinsic
def _bits(_typing: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.uint64))

    return types.uint64(types.float64), generate


@typed_kernel
def hash_and_transpose(
    values: Matrix, salts: Words, targets: Indices, sums: OutWords, rows: OutMatrix
) -> None:
    """rows[targets_i] <- values[:, i], and sums[targets_i] += sum_f mix(its bits xor salts_f).

    `values` is (fields, n). A negative target leaves a row out.
    """
    for i in range(len(targets)):
        target = targets[i]
        if target >= 0:
            total = np.uint64(0)
            for field in range(len(salts)):
                rows[target, field] = values[field, i]
            for field in range(len(salts)):
                # Adding makes -0.0 equal 0.0.
                total += _mix_one(_bits(rows[target, field] + 0.0) ^ salts[field])
            sums[target] += total
