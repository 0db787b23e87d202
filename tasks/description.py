"""Counts and samples that describe a cohort. They need no model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data_schema.partition import Covariates
from .context import Context, Part, open_partition, working_on
from .kernels.event_times import SLACK
from .stored_rows import row_runs, windows
from .subsets import Selection
from .totals import Totals

Level = tuple[str, str | None]
"""A column with one of its levels, or with None for the value 1 of a numeric column."""


@dataclass(frozen=True)
class CharacteristicsRequest:
    levels: list[Level]
    numeric: list[str]
    fraction: float
    """The share of the rows in the sample."""
    n_codes: int
    """One for censoring, and one for each cause."""


def characteristics(
    parts: Sequence[Part], context: Context, request: CharacteristicsRequest
) -> Totals:
    """The rows at each level by their event's code, (codes, levels); and for each part a sample,
    (rows, 2 + numeric columns), of the time, the event's code and the numeric columns."""
    totals = Totals({"counts": np.zeros((request.n_codes, len(request.levels)))})
    sampling = Selection(fraction=request.fraction)
    for part in parts:
        with working_on(part):
            stored, samples = open_partition(part, context), []
            for rows in (tile for run in row_runs(part, stored) for tile in stored.tiles(run)):
                tile, codes = stored.read(rows), stored["event"][rows]
                totals.sums["counts"] += _count_levels(tile, codes, request)
                chosen = sampling.choose(stored, np.r_[rows]) - rows.start
                numbers = _numbers(tile.take(chosen), request.numeric)
                samples.append(np.c_[stored["time"][rows][chosen], codes[chosen], numbers])
            totals.by_center[part.name] = {"sample": np.concatenate(samples)}
    return totals


def _unpacked(tile: Covariates) -> np.ndarray:
    return np.unpackbits(tile.bits, axis=1, count=len(tile.legend.bits), bitorder="little")


def _numbers(tile: Covariates, columns: list[str]) -> np.ndarray:
    place = {name: at for at, name in enumerate([*tile.legend.reals, *tile.legend.bits])}
    return np.c_[tile.reals, _unpacked(tile)][:, [place[name] for name in columns]]


def _count_levels(
    tile: Covariates, codes: np.ndarray, request: CharacteristicsRequest
) -> np.ndarray:
    legend, n_codes = tile.legend, request.n_codes
    counts: dict[Level, np.ndarray] = defaultdict(lambda: np.zeros(n_codes))
    if legend.bits:
        by_code = (codes == np.arange(n_codes)[:, None]).astype(np.float32)
        ones = by_code @ _unpacked(tile).astype(np.float32)  # Exact, as a tile has few rows.
        counts |= {(name, None): ones[:, at] for at, name in enumerate(legend.bits) if name}
    for name, levels in zip(legend.categories, legend.levels, strict=True):
        cells = tile.column(name).astype(np.intp) * n_codes + codes
        by_level = np.bincount(cells, minlength=(len(levels) + 1) * n_codes).reshape(-1, n_codes)
        counts |= {(name, level): by_level[at] for at, level in enumerate(levels, 1)}
    for name, level in request.levels:
        if level is None and name in legend.reals:
            counts[name, None] = np.bincount(codes[tile.column(name) == 1], minlength=n_codes)
    return np.array([counts[level] for level in request.levels]).reshape(-1, n_codes).T


@dataclass(frozen=True)
class LifeTableRequest:
    edges: np.ndarray
    """Rising. An interval ends at each, and a further one follows the last."""
    n_codes: int


def life_table(parts: Sequence[Part], context: Context, request: LifeTableRequest) -> Totals:
    """Weights by interval, of: `exits`, (codes, intervals); those `inside` it and not at its end,
    censored and failing; the rows `entering`; and the `squares` of the events' weights."""
    size, ends = len(request.edges) + 1, np.append(request.edges, np.inf)
    shapes = {"exits": (request.n_codes,), "inside": (2,), "entering": (), "squares": ()}
    sums = {name: np.zeros((*shape, size)) for name, shape in shapes.items()}
    for part in parts:
        with working_on(part):
            stored = open_partition(part, context)
            for rows in (w for run in row_runs(part, stored) for w in windows(run)):
                time, codes = stored["time"][rows], stored["event"][rows].astype(np.intp)
                weight = stored["weight"][rows] if "weight" in stored else np.ones(len(time))
                interval, fails = np.searchsorted(ends * SLACK, time), codes > 0
                is_inside = time * SLACK < ends[interval]
                _add(sums["exits"], codes * size + interval, weight)
                _add(sums["inside"], fails * size + interval, weight * is_inside)
                _add(sums["squares"], interval[fails], np.square(weight[fails]))
                if "entry" in stored:  # A row is not at risk at its entry, unless that is 0.
                    entry = stored["entry"][rows]
                    first = np.searchsorted(ends, entry * SLACK, "right")
                    _add(sums["entering"], first, weight * (entry > 0))
    return Totals(sums)


def _add(out: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> None:
    out += np.bincount(cells, weights, out.size).reshape(out.shape)
