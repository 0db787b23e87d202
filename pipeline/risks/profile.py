"""Each center's observed events against those that its patients would have in the nation."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc, gammaincinv, gdtrib

from ...data_schema.errors import InputError
from ...data_schema.limits import TIME_TOLERANCE
from ...data_schema.notices import notice
from ...data_schema.risk_tables import PROFILE
from ...tasks.context import Part
from ...tasks.risks import national
from ...tasks.risks.baselines import distinct_times
from ..execution.executor import Executor
from ..passes import in_blocks
from ..results import Results
from ..rubin import inflation
from .asking import Asking, read_times, require_rising

_PRIOR_EVENTS = 2  # SRTR's prior for a center's ratio is Gamma(2, 2).
_TAIL = 0.025
_TIMES_AT_A_TIME = 2**20  # A nation with more event times takes two passes for each so many.


def profile_table(asking: Asking, periods: Any, threshold: Any) -> pd.DataFrame:
    """Without `periods`, all follow-up is one."""
    results = asking.results
    whole = [0, results.summary["last_time"]]
    edges = read_times(whole if periods is None else periods, "periods", endless=True)
    require_rising(edges)
    if not isinstance(threshold, int | float) or not 0 < threshold < np.inf:
        raise InputError("The threshold must be a ratio above zero, such as 1.2.")
    centers = list(results.manifest.centers)
    if len(centers) == 1:
        asking.warn(notice("one_center"))
    tables = []
    for own in results.by_cause:
        by_set = [_counts(asking, own, index, edges) for index in range(results.manifest.n_sets)]
        columns = _columns(np.array(by_set), results, float(threshold))
        table = pd.DataFrame(
            {
                "center": np.repeat(np.array(centers, object), len(edges) - 1),
                "start": np.tile(edges[:-1], len(centers)),
                "stop": np.tile(edges[1:], len(centers)),
            }
            | {name: values.ravel() for name, values in columns.items()}
        )
        tables.append(table.assign(cause=own.cause) if results.causes else table)
        for empty in np.flatnonzero(columns["observed"].sum(axis=0) == 0):
            asking.warn(notice("empty_period", start=edges[empty], stop=f"{edges[empty + 1]:g}"))
    return PROFILE.conform(pd.concat(tables, ignore_index=True).assign(threshold=float(threshold)))


def _counts(asking: Asking, results: Results, index: int, edges: np.ndarray) -> np.ndarray:
    """(4, centers, periods) as in `center_counts`, for one cause and one imputed set."""
    executor, cohort = asking.executor, replace(asking.cohorts[index], cause=results.cause_code)
    parts = in_blocks(cohort, results.design, executor)
    position = {name: place for place, name in enumerate(cohort.manifest.centers)}
    places = {
        file: [position[name] for name in names]
        for file, names in cohort.manifest.partitions().items()
    }
    [origin] = executor.map(national.typical_patient, parts[:1], None)
    theta = results.coefficients_by_set[index]
    counts = np.zeros((4, len(position), len(edges) - 1))
    # A first period from zero holds the events at zero.
    ends = np.where(edges > 0, edges * (1 + TIME_TOLERANCE), -1.0)
    for times, next_time in _event_times(executor, parts, ends[0], ends[-1]):
        request = national.NationalRequest(
            theta=theta,
            basis=results.basis,
            origin=origin,
            times=times,
            next_time=next_time,
            period=np.searchsorted(ends, times) - 1,
            n_periods=len(edges) - 1,
        )
        sums = executor.total(national.risk_set_sums, parts, request).sums
        if not (np.isfinite(sums["at_risk"]) & (sums["at_risk"] > 0)).all():
            raise InputError(
                "Some patients' hazards are too far apart to be summed over the centers. Check "
                "the offset and the fit's warnings, or refit with --smooth select."
            )
        request = replace(request, hazard=sums["events"] / sums["at_risk"])
        for part, found in executor.map(national.center_counts, parts, request):
            counts[:, places[Path(part.path).name]] += found
    return counts


def _event_times(
    executor: Executor, parts: list[Part], after: float, end: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Those with after < t <= end, a bounded number at a time, and the one that comes next."""
    start = float(np.nextafter(after, np.inf))
    while start <= end and np.isfinite(start):
        found = executor.map(national.earliest_events, parts, (start, _TIMES_AT_A_TIME))
        earliest = np.unique(np.concatenate(found))[:_TIMES_AT_A_TIME]
        times = distinct_times(earliest)
        if len(earliest) < _TIMES_AT_A_TIME:
            times = np.append(times, np.inf)
        count = min(int(times.searchsorted(end, "right")), len(times) - 1)
        start = float(times[count])
        if count:
            yield times[:count], start


def _columns(by_set: np.ndarray, results: Results, threshold: float) -> dict[str, np.ndarray]:
    """Where O - E varies more than a count would, both are first divided by that factor."""
    events, observed, expected, variance = np.maximum(by_set.mean(axis=0), 0)
    if not results.spec.has_sampling_weights:
        variance = expected
    if len(by_set) > 1:
        variance = variance + inflation(len(by_set)) * by_set[:, 2].var(axis=0, ddof=1)
    known = expected > 0
    dispersion = np.divide(variance, expected, out=np.ones_like(expected), where=known)
    count, mean = observed / dispersion, np.where(known, expected / dispersion, np.nan)
    some = np.where(count > 0, count, np.nan)
    at_least = np.where(count > 0, gammainc(some, mean), 1.0)
    shape, rate = count + _PRIOR_EVENTS, expected / dispersion + _PRIOR_EVENTS
    columns = {
        "observed": observed,
        "expected": expected,
        "ratio": count / mean,
        "lower": np.where(count > 0, gammaincinv(some, _TAIL), 0.0) / mean,
        "upper": gammaincinv(count + 1, 1 - _TAIL) / mean,
        "p_value": np.minimum(2 * np.minimum(at_least, gammaincc(count + 1, mean)), 1.0),
        "posterior_mean": shape / rate,
        "posterior_lower": gammaincinv(shape, _TAIL) / rate,
        "posterior_upper": gammaincinv(shape, 1 - _TAIL) / rate,
        "p_exceeds": gammaincc(shape, rate * threshold),
    }
    if results.spec.weights:
        columns["events"] = events
    if results.spec.has_sampling_weights or len(by_set) > 1:
        columns["dispersion"] = dispersion
    return columns


def funnel_limits(expected: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The ratios beyond which a center's exact p-value is under 1 - level."""
    tail = (1 - level) / 2
    lower = np.maximum(gdtrib(1.0, 1 - tail, expected) - 1, 0)
    return lower / expected, gdtrib(1.0, tail, expected) / expected
