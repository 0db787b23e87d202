"""Facts about the data that need no coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data_schema.design import Design
from .context import Context, Part, open_partition, working_on
from .design_matrix import design_matrix, recipe_for
from .event_times import sample_events
from .grams import add_square, symmetric
from .kernels.event_times import SLACK
from .kernels.lanes import padded
from .kernels.products import add_outer_by_group
from .risk_sets import RiskSets, prepare, tiles
from .stored_rows import own_rows, read_column
from .totals import Totals

_FIRST_ROWS = 32
_CELLS_AT_A_TIME, _FEWEST_ROWS = 2**16, 256  # Their copies stay in the second-level cache.


@dataclass(frozen=True)
class SurveyRequest:
    n_terms: int
    products: bool
    """Whether to return all cross products, or only sums of squares."""
    event_fraction: float
    """The share of the event times to return."""


def survey(parts: Sequence[Part], context: Context, request: SurveyRequest) -> Totals:
    """Event times, and weighted within-center sums of squares over rows that are ever at risk."""
    P = request.n_terms
    totals = Totals({"weight": np.zeros(()), "within": np.zeros((P, P) if request.products else P)})
    totals.sums["tied"] = np.zeros(2)
    for part in parts:
        with working_on(part):
            sets = prepare(part, context)
            found = totals.by_center[part.name] = _event_facts(sets, request.event_fraction)
            if sets.tiles:
                found |= _add_spread(sets, totals.sums) | {"two_values": _two_values(sets)}
                totals.sums["tied"] += _tied_shares(sets)
    if request.products:
        totals.sums["within"] = symmetric(totals.sums["within"])
    return totals


def _event_facts(sets: RiskSets, fraction: float) -> dict[str, np.ndarray]:
    ends = sets.stored["starts"][1:][list(sets.part.live)]
    found = sample_events(sets, fraction)
    found["last_time"] = sets.stored["time"][ends - 1].max(keepdims=True)
    if "weight" in sets.stored:
        found["fractional"] = np.array((sets.column("weight") % 1 != 0).any())
    return found


def _tied_shares(sets: RiskSets) -> np.ndarray:
    """Sums, over events, the share of those at risk who fail at the same time as it.

    Twice: counting rows, and counting a row as many patients as its weight.
    """
    if len(sets.failing.rows) == len(sets.times) and "weight" not in sets.stored:
        return np.zeros(2)
    edges, block, sums = len(sets.times) + 1, sets.part.block, []
    weights = sets.column("weight") if "weight" in sets.stored else None
    later = block.later_at_risk if block else (0.0, 0.0)
    for weight, failing, others in zip(
        (None, weights), (sets.count, sets.weight), later, strict=True
    ):
        changes = np.bincount(sets.first, weight, edges) - np.bincount(sets.last, weight, edges)
        at_risk = np.maximum(np.cumsum(changes)[:-1] + others, failing)
        sums.append((failing * np.maximum(failing - 1.0, 0) / at_risk).sum())
    return np.array(sums)


def _two_values(sets: RiskSets) -> np.ndarray:
    """(2, P): the lowest and highest value of each term, or NaN where it has more than two."""
    design, stored = sets.part.design, sets.stored
    is_binary = recipe_for(design, stored.legend).binary
    out = np.where(is_binary, [[0.0], [1.0]], np.nan)
    columns = np.flatnonzero(~is_binary)
    seen = design_matrix(design, *sets.stored_covariates(0, 1))[:, columns]
    # The first few rows rule out most columns, and spare reading the rest of them.
    for lo, hi in [(0, _FIRST_ROWS), *sets.tiles]:
        if len(columns):
            X = design_matrix(design, *sets.stored_covariates(lo, hi))
            values = np.concatenate([seen, X[:, columns]])
            low, high = values.min(axis=0), values.max(axis=0)
            kept = ((values == low) | (values == high)).all(axis=0)
            columns, seen = columns[kept], np.array([low, high])[:, kept]
    out[:, columns] = seen
    return out


def _add_spread(sets: RiskSets, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Rows are measured from their center's first row, so a center-level column gives exactly 0.

    A block's rows spread around their own mean. It returns that, for the spread between blocks.
    """
    P, within = sets.n_terms, sums["within"]
    origin, seen = np.zeros((sets.n_centers, padded(P))), np.zeros(sets.n_centers, bool)
    center_sums, center_weight = np.zeros_like(origin), np.zeros(sets.n_centers)
    weights = sets.column("weight") if "weight" in sets.stored else np.ones(len(sets.last))
    if sets.is_own is not None:
        weights *= sets.is_own

    def add_squares(rows: np.ndarray, sign: float) -> None:
        if within.ndim == 2:
            add_square(rows[:, :P], within, sign)
        else:
            within[:] += sign * np.square(rows[:, :P]).sum(axis=0)

    for lo, hi, X in sets.stretches(max(_FEWEST_ROWS, _CELLS_AT_A_TIME // P)):
        center = sets.center_of_rows(lo, hi)
        first = np.flatnonzero(np.diff(center, prepend=-1))
        new = first[~seen[center[first]]]
        origin[center[new]], seen[center[new]] = X[new], True
        shifted = X - (origin[center] if len(first) > 1 else origin[center[0]])
        add_outer_by_group(weights[lo:hi, None], shifted, center, center_sums)
        center_weight[center[first]] += np.add.reduceat(weights[lo:hi], first)
        if (weights[lo:hi] != 1).any():
            shifted *= np.sqrt(weights[lo:hi, None])
        add_squares(shifted, 1.0)
    means = center_sums[seen] / center_weight[seen, None]
    add_squares(means * np.sqrt(center_weight[seen, None]), -1.0)
    sums["weight"] += center_weight.sum()
    values = (origin[:, :P] + sets.origins)[seen]
    is_binary = recipe_for(sets.part.design, sets.stored.legend).binary
    found = {"low": values.min(axis=0), "high": values.max(axis=0), "binary": is_binary}
    if sets.part.block:
        found |= {"mean": (origin[seen] + means)[0, :P], "weight": center_weight.sum()}
    return found


@dataclass(frozen=True)
class AtRiskRequest:
    times: np.ndarray
    binary: Design
    """The 0/1 terms."""


def count_at_risk(parts: Sequence[Part], context: Context, request: AtRiskRequest) -> Totals:
    """Rows with entry < t <= time: in all, (times,), and with each term at 1, (times, terms)."""
    times, terms = request.times[:, None], request.binary.terms
    total, exposed = np.zeros(len(times)), np.zeros((len(times), len(terms)))
    for part in parts:
        with working_on(part):
            stored = open_partition(part, context)
            own = own_rows(part, stored)
            for rows in (own[lo:hi] for lo, hi in tiles(len(own), max(1, len(terms)))):
                at_risk = read_column(stored, "time", rows) * SLACK >= times
                if "entry" in stored:
                    entry = read_column(stored, "entry", rows)
                    at_risk &= (entry * SLACK < times) | (entry == 0)
                total += np.count_nonzero(at_risk, axis=1)
                if terms:
                    exposed += at_risk @ design_matrix(request.binary, *stored.covariates(rows))
    return Totals({"total": total, "exposed": exposed})
