"""Sorts of columns that have few distinct values, as registries' days and ages have.

NumPy sorts integers of up to 16 bits in linear time, and several times as fast as other numbers.
"""

import numpy as np
import pyarrow as pa

_DIGIT = 2**16
_SAMPLE = 1024
_MOSTLY_DISTINCT = 0.95  # Of a sample, which then comes from some 10,000 values or more.
_SPARSE = 100  # Marking places beats sorting unless fewer than one in so many are marked.


def ranks(values: np.ndarray) -> tuple[np.ndarray, int]:
    """(integers from 0 in the order of the values, a bound on them). NaN comes last."""
    if few := _few_ranks(values):
        return few
    distinct, places = np.unique(values, return_inverse=True)
    return places, len(distinct)


def _few_ranks(values: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Like `ranks`, if they can be found without sorting the values."""
    low, high = values.min(), values.max()
    sample = values[:: 1 + len(values) // _SAMPLE]
    if high - low < _DIGIT and (sample % 1 == low % 1).all():
        steps = (values - low).astype(np.uint16)
        if values.dtype.kind == "u" or (steps + low == values).all():
            return steps, int(high - low) + 1
    if len(values) <= _SAMPLE or len(np.unique(sample)) > _MOSTLY_DISTINCT * len(sample):
        return None
    coded = pa.array(values).dictionary_encode()
    distinct, places = np.unique(coded.dictionary.to_numpy(), return_inverse=True)
    places = places.astype(np.min_scalar_type(len(distinct)))
    return places.take(coded.indices.to_numpy()), len(distinct)


def rising_order(values: np.ndarray, stable: bool = False) -> np.ndarray:
    """An argsort. A stable one is slower, unless long stretches are sorted already."""
    if few := _few_ranks(values):
        return order_of_ranks(*few)
    return np.argsort(values, kind="stable" if stable else None)


def order_of_ranks(values: np.ndarray, bound: int) -> np.ndarray:
    """An argsort of integers from 0 to below the bound, by one or two digits of 16 bits."""
    if bound > _DIGIT**2:
        return np.argsort(values)
    order = np.argsort(values.astype(np.uint16, copy=False), kind="stable")
    if bound <= _DIGIT:
        return order
    return order.take(np.argsort((values >> 16).astype(np.uint16).take(order), kind="stable"))


def rising(numbers: np.ndarray, bound: int) -> np.ndarray:
    """Sorts distinct integers from 0 to below the bound."""
    if len(numbers) * _SPARSE < bound:
        return np.sort(numbers)
    is_among = np.zeros(bound, bool)
    is_among[numbers] = True
    return np.flatnonzero(is_among)
