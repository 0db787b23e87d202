"""Brings the many types of Arrow columns and Python cells down to a few plain ones."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...compiled import ordered_kernel

MIXED = pa.struct([("text", pa.string()), ("number", pa.float64())])
"""Cells of several types, as a sheet holds them: each as shown, and its value if a true number."""

# Every power of ten up to 1e22 is exact in float64.
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_LOG10_OF_2 = math.log10(2)


class Percentage(float):
    """A fraction that is shown as a percentage."""

    def __str__(self) -> str:
        # Moving the decimal point is exact, while 0.07 * 100 is not 7.
        return f"{Decimal(f'{self:.15g}').scaleb(2):f}%"


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_mixed(column: pa.Array) -> bool:
    return bool(column.type == MIXED)


def holds_records(column: pa.Array) -> bool:
    return pa.types.is_nested(column.type) and not is_mixed(column)


def cell_text(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return ""
    if isinstance(value, float) and not isinstance(value, Percentage):
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else str(value)
    return str(value)


def from_cells(values: Sequence[Any]) -> pa.Array:
    """Python objects as a column in which true numbers stay numbers. None is an empty cell."""
    types = set(map(type, values)) - {type(None)}
    if types <= {float}:
        return pa.array(values, pa.float64())
    texts = pa.array([cell_text(value) for value in values], pa.string())
    numeric = {kind for kind in types if issubclass(kind, Real) and kind is not bool}
    if not numeric:
        return texts
    numbers = np.array([value if type(value) in numeric else np.nan for value in values], float)
    return pa.StructArray.from_arrays([texts, pa.array(numbers, from_pandas=True)], fields=MIXED)


def flatten(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """One array without dictionaries, extension types, views or bytes."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    kind = column.type
    if pa.types.is_dictionary(kind):
        return flatten(column.dictionary).take(column.indices)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # An Interval or a Period, as it prints.
            return from_cells(list(column.to_pandas()))
        if kind.extension_name in ("arrow.uuid", "arrow.bool8"):
            return from_cells(column.to_pylist())
        return flatten(column.storage)
    if pa.types.is_string_view(kind) or pa.types.is_null(kind):
        return column.cast(pa.string())
    return _bytes_as_text(column) if "binary" in str(kind).partition("<")[0] else column


def _bytes_as_text(column: pa.Array) -> pa.Array:
    """Bytes are UTF-8 where they can be. Others, such as a hashed id, are written in hex."""

    def text(value: bytes) -> str:
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()

    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if v is None else text(v) for v in column.to_pylist()], pa.string())


def as_fractions(column: pa.Array) -> pa.Array:
    """A mixed column whose percentages are the fractions that are stored."""
    numbers = column.field("number")
    texts = pc.coalesce(numbers.cast(pa.string()), column.field("text"))
    return pa.StructArray.from_arrays([texts, numbers], fields=MIXED)


def widened(column: pa.Array) -> pa.Array:
    """Narrow floats as the decimals that they show: 1.2, which a cast makes 1.2000000476837158."""
    if pa.types.is_float32(column.type):
        values = np.array(column.to_numpy(zero_copy_only=False))  # Writable, for one compilation.
        return pa.array(_shortest_decimals(values, _POWERS_OF_TEN))
    if pa.types.is_float16(column.type):
        return pa.array(column.to_numpy(zero_copy_only=False).astype(str).astype(float))
    return column


@ordered_kernel
def _shortest_decimals(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """For each float32, the shortest decimal that rounds to it. Whole numbers stay."""
    decimals, bits = values.astype(np.float64), values.view(np.int32)
    for index in range(len(values)):
        exact = decimals[index]
        if not exact > np.floor(exact):
            continue
        # The binary exponent bounds the size of the number, more quickly than a logarithm.
        exponent = ((bits[index] >> 23) & 255) - 126
        fewest = max(5 - math.floor(exponent * _LOG10_OF_2), 0)
        for places in range(fewest, min(fewest + 5, len(powers))):
            decimal = np.rint(exact * powers[places]) / powers[places]
            if np.float32(decimal) == values[index]:
                decimals[index] = decimal
                break
    return decimals
