"""The tables that describe the analysed cohort: its characteristics, and its survival curve."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data_schema.spreads import Spread, Spreads
from ..data_schema.tables import COHORT, SURVIVAL
from ..tasks.description import (
    CharacteristicsRequest,
    Level,
    LifeTableRequest,
    characteristics,
    life_table,
)
from ..tasks.ingest.scan import in_threads
from .cohort import Cohort
from .execution.executor import Executor
from .execution.resources import Resources
from .inference.survival import survival_columns
from .passes import in_blocks
from .results import Results
from .time_axis import TimeAxis, even_ticks, round_times

_SAMPLE_CELLS, _SAMPLE_ROWS = 2**22, 100_000
_MOST_EDGES = 4096  # With no more different event times than this, the curve is exact.
_CURVE_POINTS = 120
_QUARTILES = {25: "lower_quartile", 50: "median", 75: "upper_quartile"}


def describe_cohort(fits: list[Results], cohort: Cohort, executor: Executor) -> None:
    """Adds both tables to the results of each cause. Imputed data is described by its first set."""
    design, spreads, spec = fits[0].design, fits[0].spreads, fits[0].spec
    cohort = cohort.imputed_sets()[0]
    parts = in_blocks(cohort, design, executor)
    n_codes, n_rows = len(fits) + 1, cohort.manifest.n_rows
    columns = cohort.manifest.coding.by_name
    levels: list[Level] = [(n, level) for n in design.columns for level in columns[n].levels or ()]
    levels += [(name, None) for name, s in spreads.items() if (s.low, s.high) == (0, 1)]
    fraction = min(1.0, min(_SAMPLE_ROWS, _SAMPLE_CELLS // (len(spreads) + 2)) / n_rows)
    request = CharacteristicsRequest(levels, list(spreads), fraction, n_codes)
    totals = executor.total(characteristics, parts, request)
    sample = np.concatenate([totals.by_center[part.name]["sample"] for part in parts])
    described = _Characteristics(
        counts=dict(zip(levels, totals.sums["counts"].T, strict=True)),
        codes=sample[:, 1],
        numbers=dict(zip(spreads, np.ascontiguousarray(sample[:, 2:].T), strict=True)),
        spreads=spreads,
    )
    event_times = np.unique(sample[sample[:, 1] > 0, 0])
    axis = survival_axis(fits)
    times = _curve_times(axis, spec.unit)
    # A sample may lack the last few events, so some edges are spread evenly.
    edges = np.union1d(event_times[:: len(event_times) // _MOST_EDGES + 1], times)
    edges = np.union1d(edges, axis.time_at(np.linspace(0, 1, _MOST_EDGES)[:-1]))
    sums = executor.total(life_table, parts, LifeTableRequest(edges, n_codes)).sums
    curves = _survival_curves(sums, spec.has_sampling_weights)
    at = np.searchsorted(edges, times)
    for code, (own, curve) in enumerate(zip(fits, curves, strict=True), 1):
        own.tables["cohort"] = described.table(own, code)
        own.tables["survival"] = SURVIVAL.conform(
            curve.iloc[at].assign(time=times).reset_index(drop=True)
        )


@dataclass(frozen=True)
class _Characteristics:
    counts: dict[Level, np.ndarray]
    """By the event's code."""
    codes: np.ndarray
    """Of the sample's rows, as `numbers` are."""
    numbers: dict[str, np.ndarray]
    spreads: Spreads

    def table(self, results: Results, code: int) -> pd.DataFrame:
        summary, columns, rows = results.summary, results.manifest.coding.by_name, []
        varied = [name for name in self.numbers if not self._is_binary(name)]
        threads = Resources.of(results.spec).driver_threads
        found = in_threads(partial(self._quartiles, code=code), varied, threads)
        quartiles = dict(zip(varied, found, strict=True))
        for name in results.design.columns:
            everyone: dict[str, Any] = {
                "column": name,
                "rows": summary["n_rows"],
                "events": summary["n_events"],
            }
            if name in quartiles:
                rows.append(everyone | {"level": ""} | quartiles[name])
            elif name in self.numbers:
                ones = self._counts(name, None, code)
                rows.append(
                    everyone | {"level": "0"} | {k: everyone[k] - n for k, n in ones.items()}
                )
                rows.append(everyone | {"level": "1"} | ones)
            for level in columns[name].levels or ():
                rows.append(everyone | {"level": level} | self._counts(name, level, code))
        return pd.DataFrame(rows, columns=list(COHORT.kinds)).astype({"sampled": float})

    def _counts(self, name: str, level: str | None, code: int) -> dict[str, int]:
        by_code = self.counts[name, level]
        return {"rows": int(by_code.sum()), "events": int(by_code[code])}

    def _is_binary(self, name: str) -> bool:
        values = self.numbers[name]
        return (name, None) in self.counts and bool(((values == 0) | (values == 1)).all())

    def _quartiles(self, name: str, code: int) -> dict[str, float]:
        """Rounded, so that they are no patient's exact value."""
        spread, cells = self.spreads[name], {"sampled": float(len(self.codes))}
        groups = {"": self.numbers[name], "event_": self.numbers[name][self.codes == code]}
        for prefix, values in groups.items():
            if len(values):
                exact = dict(
                    zip(_QUARTILES, np.percentile(values, list(_QUARTILES)).tolist(), strict=True)
                )
                rounded = Spread(low=spread.low, high=spread.high, percentiles=exact).rounded()
                cells |= {prefix + _QUARTILES[at]: v for at, v in rounded.percentiles.items()}
        return cells


def survival_axis(fits: list[Results]) -> TimeAxis:
    last = max(own.summary["boundary_knots"][1] for own in fits)
    return TimeAxis.of(min(own.summary["median_event_time"] for own in fits), last)


def _curve_times(axis: TimeAxis, unit: str | None) -> np.ndarray:
    """Evenly along the report's axis, and not at the patients' own times."""
    times = [float(f"{time:.4g}") for time in axis.time_at(np.linspace(0, 1, _CURVE_POINTS))[:-1]]
    round_ones = [*even_ticks(0, axis.end), *round_times(axis.end / 1000, axis.end, unit)]
    return np.unique([*times, *round_ones, axis.end])


def _survival_curves(sums: dict[str, np.ndarray], sampling_weights: bool) -> list[pd.DataFrame]:
    """For each cause: Kaplan-Meier with Greenwood's variance, and Aalen-Johansen.

    Where events lie inside an interval, its censorings and entries count half, as in a life table.
    """
    exits, (censored_inside, failing_inside) = sums["exits"], sums["inside"]
    events, entering = exits[1:].sum(axis=0), sums["entering"]
    reaching = np.cumsum((exits.sum(axis=0) - np.append(entering[1:], 0))[::-1])[::-1]
    share_inside = np.divide(failing_inside, events, out=np.zeros(len(events)), where=events > 0)
    at_risk = reaching - censored_inside * (1 - share_inside / 2) - entering * share_inside / 2
    at_risk = np.where(events > 0, np.maximum(at_risk, events), 1.0)
    survival = np.cumprod(1 - events / at_risk)
    squares, left = sums["squares"] if sampling_weights else events, at_risk - events
    steps = np.divide(squares, at_risk * left, out=np.zeros(len(left)), where=left > 0)
    hazard = -np.log(np.maximum(survival, 1e-300))
    interval = survival_columns(hazard[None], np.cumsum(steps)[None])
    shared = {"survival": survival, "lower": interval["lower"], "upper": interval["upper"]}
    before = np.append(1.0, survival[:-1])
    return [
        pd.DataFrame(shared | {"incidence": np.cumsum(before * own / at_risk)}) for own in exits[1:]
    ]
