"""The types that kernels declare their arguments in."""

from typing import Annotated, Any

import numba
import numpy as np
from numba.types import Array

PANEL = np.dtype(
    [
        ("first_event", np.int64),
        ("end_event", np.int64),
        ("first_row", np.int64),
        ("first_staying", np.int64),
        ("end_row", np.int64),
        ("interval", np.int64),
        ("first_node", np.int64),
        ("n_nodes", np.int64),
        ("shift", np.float64),
    ],
    align=True,
)
"""A run of event times within one center and knot interval, with its nodes.

The rows from `first_row` leave the risk set within it, and those from `first_staying` outlast it.
`shift` is subtracted before exponentiating.
"""


def _input(dtype: Any, dimensions: int, layout: str = "C") -> Array:
    return Array(dtype, dimensions, layout, readonly=True)


Vector = Annotated[np.ndarray, _input(numba.float64, 1)]
Matrix = Annotated[np.ndarray, _input(numba.float64, 2)]
StridedMatrix = Annotated[np.ndarray, _input(numba.float64, 2, "A")]
Indices = Annotated[np.ndarray, _input(numba.int32, 1)]
Table = Annotated[np.ndarray, _input(numba.int64, 2)]
Bytes = Annotated[np.ndarray, _input(numba.uint8, 2)]
Codes = Annotated[np.ndarray, _input(numba.uint16, 2)]
Words = Annotated[np.ndarray, _input(numba.uint64, 1)]
Flags = Annotated[np.ndarray, _input(numba.boolean, 1)]

OutVector = Annotated[np.ndarray, numba.float64[::1]]
OutMatrix = Annotated[np.ndarray, numba.float64[:, ::1]]
OutSingles = Annotated[np.ndarray, numba.float32[:, ::1]]
OutWords = Annotated[np.ndarray, numba.uint64[::1]]
OutIndices = Annotated[np.ndarray, numba.int32[::1]]

Panel = Annotated[Any, numba.from_dtype(PANEL)]
PanelTable = Annotated[np.ndarray, numba.from_dtype(PANEL)[::1]]
