"""An exponential that vectorises, which the C library's does not under numba."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..compiled import ordered_kernel

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693145751953125  # Has few bits, so its multiples are exact.
_LN2_LOW = 1.4286068203094172321e-6
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the low bits.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@intrinsic
def _power_of_two(_context: Any, rounded: Any) -> Any:
    """2**k, from the float k + _ROUNDER."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), arguments[0].type)

    return types.float64(types.float64), generate


@ordered_kernel
def exponentiate(values: np.ndarray, shift: float) -> None:
    """values <- exp(values - shift), to 1e-15, for values - shift < 700; 0 below -700."""
    for index in range(len(values)):
        x = values[index] - shift
        rounded = x * _LOG2_E + _ROUNDER
        k = rounded - _ROUNDER
        remainder = (x - k * _LN2_HIGH) - k * _LN2_LOW
        series = 0.0
        for power in range(len(_TAYLOR)):
            series = series * remainder + _TAYLOR[power]
        values[index] = series * _power_of_two(rounded) if x > -700.0 else 0.0
