"""Answers a request for a contrast from a stored fit. Only periods need the patients' rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ..data_schema.errors import InputError, TvcoxError, listed
from ..data_schema.notices import Notice, notice
from ..data_schema.spreads import Spreads
from ..tasks.event_times import period_sums
from .cohort import Cohort
from .columns import column_ranges
from .execution.executor import InProcess
from .inference.contrast import combined_curves, over_periods, over_time
from .inference.patients import Values, differences, read_values
from .passes import in_blocks
from .results import Results
from .risks.asking import read_times, require_rising
from .study.store import Study


def contrast_table(
    study: Study,
    results: Results,
    values: Mapping[Any, Any],
    against: Mapping[Any, Any],
    warn: Callable[[Notice], None],
    *,
    at: Mapping[Any, Any] | None = None,
    times: Any = None,
    periods: Any = None,
) -> pd.DataFrame:
    """`at` gives values to both sides. Without `times` or `periods`, the fit's times are used."""
    if times is not None and periods is not None:
        raise InputError("Give either times or periods, not both.")
    design, coding = results.design, results.manifest.coding
    first, second, shared = (
        read_values(v, design, coding, results.spec) for v in (values, against, at or {})
    )
    if twice := [name for name in shared if name in first or name in second]:
        raise InputError(f"{listed(twice)} has a value for both sides, and one for a single side.")
    first, second = {**shared, **first}, {**shared, **second}
    weights = differences(design, coding, [first], second)
    if not weights.any():
        raise InputError("The model makes no difference between the two sides. Change a value.")
    if np.count_nonzero(weights) > 1 and not results.estimate.covariance.is_full:
        raise InputError(
            "This contrast spans several terms, so it needs a fit with --covariance full."
        )
    curve = combined_curves(results.estimate, [""], weights, results.summary["unsupported"])
    if periods is not None:
        edges = read_times(periods, "periods")
        table = over_periods(curve, edges, _mean_basis(study, results, edges))
    elif times is not None:
        table = over_time(curve, read_times(times, "times"))
    else:
        table = over_time(curve, results.tables["curves"]["time"].unique())
    involved = design.only(np.flatnonzero(weights[0])).columns
    outside = _outside(_spreads(study, results, warn), involved, (first, second))
    for about_value in outside:
        warn(about_value)
    return table.assign(supported=False) if outside else table


def _mean_basis(study: Study, results: Results, edges: np.ndarray) -> np.ndarray:
    require_rising(edges)
    study.require_intact(results.manifest)
    cohort = Cohort(results.manifest.of_set(0), study.partitions, results.cause_code)
    with closing(InProcess(threads=1, cache_bytes=0)) as executor:
        parts = in_blocks(cohort, results.design, executor)
        sums = executor.total(period_sums, parts, (results.basis, edges)).sums["basis"]
    events = sums.sum(axis=1)  # The basis sums to one.
    if empty := [f"{edges[i]:g} to {edges[i + 1]:g}" for i in np.flatnonzero(events == 0)]:
        first, last = results.summary["boundary_knots"]
        raise InputError(
            f"No event falls in the period {', '.join(empty)}, so there is nothing to average. "
            f"Events run from {first:g} to {last:g}; widen the period."
        )
    return sums / events[:, None]


def _spreads(study: Study, results: Results, warn: Callable[[Notice], None]) -> Spreads:
    if results.summary["format_version"] > 1:
        return results.spreads
    try:
        with closing(InProcess(threads=1, cache_bytes=0)) as executor:
            return column_ranges(
                Cohort(results.manifest, study.partitions), results.design, executor
            )
    except TvcoxError:
        warn(notice("ranges_unknown"))
        return {}


def _outside(spreads: Spreads, columns: list[str], sides: Sequence[Values]) -> list[Notice]:
    return [
        notice("outside_data", column=name, value=value, low=spread.low, high=spread.high)
        for name in columns
        if (spread := spreads.get(name))
        for value in sorted({float(side[name]) for side in sides})
        if not spread.low <= value <= spread.high
    ]
