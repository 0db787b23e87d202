"""Facts about single numeric columns, from which knots and plotting ranges are found."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..data_schema.formula_terms import Variable
from ..data_schema.partition import Covariates
from .context import Context, Part, open_partition, working_on
from .design_matrix import transformed
from .gaps import Gaps
from .stored_rows import row_runs
from .totals import Totals

_ROWS_ABREAST = 32


def _tiles(parts: Sequence[Part], context: Context) -> Iterator[Covariates]:
    for part in parts:
        with working_on(part):
            stored = open_partition(part, context)
            for run in row_runs(part, stored):
                yield from map(stored.read, stored.tiles(run))


def column_ranges(parts: Sequence[Part], context: Context, columns: list[str]) -> list[np.ndarray]:
    """One array, (2, columns): the lowest and the highest values. A bit counts as 0 and 1."""
    low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    for tile in _tiles(parts, context):
        real_at = {name: place for place, name in enumerate(tile.legend.reals)}
        places = [real_at.get(name, -1) for name in columns]
        # NumPy reduces long rows far faster than short ones, so rows are first laid end to end.
        whole, width = len(tile.reals) // _ROWS_ABREAST * _ROWS_ABREAST, tile.reals.shape[1]
        abreast = tile.reals[:whole].reshape(whole // _ROWS_ABREAST, _ROWS_ABREAST * width)
        ends = [abreast.min(axis=0), abreast.max(axis=0)] if whole else []
        rows = np.vstack([*(end.reshape(_ROWS_ABREAST, width) for end in ends), tile.reals[whole:]])
        low = np.minimum(low, np.append(rows.min(axis=0), 0.0)[places])
        high = np.maximum(high, np.append(rows.max(axis=0), 1.0)[places])
    return [np.array([low, high])]


def undefined_in(tile: Covariates, variables: Sequence[Variable]) -> np.ndarray:
    """For each variable, the number of rows outside the domain of its log or root."""
    values = (transformed(v, tile.column(v.column).astype(float)) for v in variables)
    return np.array([np.count_nonzero(~np.isfinite(column)) for column in values])


def count_undefined(parts: Sequence[Part], context: Context, variables: list[Variable]) -> Totals:
    return Totals({"rows": np.sum([undefined_in(t, variables) for t in _tiles(parts, context)], 0)})


@dataclass(frozen=True)
class SampleRequest:
    columns: list[str]
    every: int
    skips: dict[str, int]
    """By the name of each part, its rows before the first that is taken."""


def sample_columns(
    parts: Sequence[Part], context: Context, request: SampleRequest
) -> list[np.ndarray]:
    """Arrays of (columns, rows), which together have about one row in `every`."""
    samples = []
    for part in parts:
        skip = request.skips[part.name]
        for tile in _tiles([part], context):
            rows = slice(skip, None, request.every)
            samples.append(np.array([tile.column(name)[rows] for name in request.columns], float))
            skip = (skip - len(tile.reals)) % request.every
    return samples


def count_up_to(parts: Sequence[Part], context: Context, edges: dict[str, np.ndarray]) -> Totals:
    """For each column, the number of its values at or below each of its sorted edges."""
    counts = {name: np.zeros(len(values), np.int64) for name, values in edges.items()}
    for tile in _tiles(parts, context):
        for name, values in edges.items():
            counts[name] += np.searchsorted(np.sort(tile.column(name)), values, "right")
    return Totals(counts)


def values_in_gaps(
    parts: Sequence[Part], context: Context, request: tuple[str, Gaps]
) -> list[np.ndarray]:
    """Arrays of (2, values): a column's distinct values in the gaps, and their counts."""
    column, gaps = request
    return [gaps.counted(tile.column(column).astype(float)) for tile in _tiles(parts, context)]
