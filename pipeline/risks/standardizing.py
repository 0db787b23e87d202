"""Mean survival, restricted mean and incidences of a population, with one column set."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data_schema.coding import Coding
from ...data_schema.design import Design
from ...data_schema.errors import InputError
from ...data_schema.notices import Notice, notice
from ...data_schema.option_types import split_list
from ...data_schema.risk_tables import STANDARDIZED
from ...data_schema.spec import Spec
from ...tasks.design_matrix import transformed
from ...tasks.risks.courses import Kind
from ...tasks.risks.standardizing import (
    Population,
    PopulationSums,
    StandardizeRequest,
    standardize,
    with_differences,
)
from ...tasks.survival import quadratic_forms
from ..cohort import Cohort
from ..columns import column_ranges
from ..inference.patients import read_values, terms_with
from ..passes import in_blocks
from .asking import Asking, net_risk_notices, steps_for, times_within_follow_up
from .follow_up import Followed, IdRows, rows_of_ids
from .intervals import Pooled, risk_interval
from .new_patients import NewPatients

_MOST_VALUES = 100


class Setting(NamedTuple):
    column: str
    values: tuple[float | str, ...]
    shown: list[Any]
    """The values as the user gave them."""


def read_setting(column: Any, values: Any, design: Design, coding: Coding, spec: Spec) -> Setting:
    shown = split_list(values)
    if not isinstance(shown, list | tuple) or not 0 < len(shown) <= _MOST_VALUES:
        raise InputError(f"Give {str(column)!r} from 1 to {_MOST_VALUES} values, such as 0,1.")
    pairs = [pair for v in shown for pair in read_values({column: v}, design, coding, spec).items()]
    name, meant = pairs[0][0], tuple(value for _, value in pairs)
    if len(set(meant)) < len(meant):
        raise InputError(f"Two of the values of {name!r} mean the same to the model. Give one.")
    for variable in (function for function in design.functions if function.column == name):
        if not np.isfinite(transformed(variable, np.array(meant, float))).all():
            raise InputError(
                f"{variable.name!r} does not exist for these values. A log needs a positive one, "
                "and a root one that is not negative."
            )
    if not coding.by_name[name].levels and any(isinstance(value, str) for value in shown):
        shown = meant
    is_mixed = len({isinstance(value, str) for value in shown}) > 1
    return Setting(name, meant, [str(value) if is_mixed else value for value in shown])


def standardized_table(
    asking: Asking, column: Any, values: Any, times: Any, given: NewPatients | None = None
) -> pd.DataFrame:
    """Over the cohort, or over the `given` patients."""
    results = asking.results
    setting = read_setting(column, values, results.design, results.manifest.coding, results.spec)
    times = times_within_follow_up(times, results)
    quantities: list[tuple[Kind, int]] = [("survival", 0), ("rmst", 0)]
    if results.causes:
        quantities += [("incidence", place) for place in range(len(results.by_cause))]
    first_rows_only = given is None and _has_start_stop_rows(asking)
    steps = steps_for(results.manifest.n_rows if given is None else given.n_rows)
    covariances, by_set = asking.covariances, []
    for index, cohort in enumerate(asking.cohorts):
        request = StandardizeRequest(
            hazards=asking.hazards(index, times, steps),
            times=times,
            quantities=tuple(quantities),
            column=setting.column,
            values=setting.values,
            terms=terms_with(results.design, {setting.column}),
            first_rows_only=first_rows_only,
        )
        totals = _sum_over_patients(asking, cohort, request, given)
        by_set.append(_mean_and_variance(totals.sums, covariances))
    for caveat in _caveats(asking, setting, times, cohort, totals, given):
        asking.warn(caveat)
    pooled = Pooled.of(*np.swapaxes(by_set, 0, 1))
    return _table(pooled, setting, request, results.spec.causes, totals.sums["unfollowed"])


def _has_start_stop_rows(asking: Asking) -> bool:
    """A patient must count once, however many rows follow them."""
    spec = asking.results.spec
    if not spec.id:
        if spec.entry:
            asking.warn(notice("rows_as_patients"))
        return False
    parts = in_blocks(asking.cohorts[0], asking.results.design, asking.executor)
    kind = rows_of_ids(asking.executor, parts)
    if kind is IdRows.FROM_LATER:
        raise InputError(
            "Standardising cannot take the cohort from start-stop rows with delayed entry: not "
            f"every id in {spec.id!r} has one row from time 0. Give a row for each patient as the "
            "data to standardise over."
        )
    if kind is IdRows.CLUSTERS:
        asking.warn(notice("clusters_in_risks", column=spec.id))
        if spec.entry:
            asking.warn(notice("rows_as_patients"))
    elif kind is IdRows.FROM_ZERO:
        asking.warn(notice("first_rows"))
    return kind is IdRows.FROM_ZERO


def _sum_over_patients(
    asking: Asking, cohort: Cohort, request: StandardizeRequest, given: NewPatients | None
) -> PopulationSums:
    sites = asking.sites(cohort, request.hazards, given.centers if given else None)

    def rounds() -> Iterator[list[Population]]:
        if given is None:
            yield [Population(site) for of_file in sites.values() for site in of_file]
            return
        for chunk in given.chunks():
            by_file = given.by_file(chunk.rows, cohort.manifest)
            yield [Population(sites[file][0], rows) for file, _, rows in by_file]

    totals = PopulationSums()
    for populations in rounds():
        for of_task in asking.executor.map(standardize, populations, request):
            totals.include(of_task)
    totals.finish_centers()
    return totals


def _mean_and_variance(
    sums: dict[str, np.ndarray], covariances: tuple[np.ndarray, ...]
) -> np.ndarray:
    mean = sums["w f"] / sums["w"]
    among_patients = sums["u f f"] - 2 * mean * sums["u f"] + mean**2 * sums["u"]
    variance = np.maximum(among_patients, 0) + sums["baseline variance"]
    for cause, covariance in enumerate(covariances):
        gradient = with_differences(sums[f"gradient {cause}"]).swapaxes(-1, -2)
        flat = gradient.reshape(-1, *gradient.shape[-2:])
        variance += quadratic_forms(flat, covariance).reshape(mean.shape)
    return np.array([mean, variance / sums["w"] ** 2])


def _caveats(
    asking: Asking,
    setting: Setting,
    times: np.ndarray,
    cohort: Cohort,
    totals: PopulationSums,
    given: NewPatients | None,
) -> Iterator[Notice]:
    results, column = asking.results, setting.column
    yield from net_risk_notices(results)
    if given and results.spec.weights and not given.has_weights:
        yield notice("equal_weights", column=results.spec.weights)
    if given and given.has_entry:
        yield notice("given_rows_as_patients", column=results.spec.entry)
    if not isinstance(setting.values[0], str):
        spreads = results.spreads or column_ranges(cohort, results.design, asking.executor)
        low, high = spreads[column].low, spreads[column].high
        for value in (value for value in setting.values if not low <= float(value) <= high):
            yield notice("set_outside_data", column=column, value=value, low=low, high=high)
    if totals.short_centers:
        short = {(Path(path).name, place) for path, place in totals.short_centers}
        centers = cohort.manifest.centers.items()
        yield notice(
            "unfollowed_patients",
            patients=round(totals.sums["unfollowed"][-1]),
            time=times[-1],
            centers=[name for name, c in centers if (c.partition, c.place) in short],
        )
    if results.spec.entry:
        names = given.centers if given else list(cohort.manifest.centers)
        yield from Followed.of(cohort, names, times).gaps()


def _table(
    pooled: Pooled,
    setting: Setting,
    request: StandardizeRequest,
    causes: list[str],
    unfollowed: np.ndarray,
) -> pd.DataFrame:
    shown, tables = setting.shown, []
    sides = [(value, None) for value in shown] + [(value, shown[0]) for value in shown[1:]]
    for place, (kind, cause) in enumerate(request.quantities):
        for index, (value, against) in enumerate(sides):
            estimate, margin = pooled.estimate[index, place], pooled.margin[index, place]
            lower, upper = estimate - margin, estimate + margin
            if against is None and kind == "rmst":
                lower, upper = np.maximum(lower, 0), np.minimum(upper, request.times)
            elif against is None and kind == "survival":
                upper, lower = 1 - np.array(risk_interval(1 - estimate, margin))
            elif against is None:
                lower, upper = risk_interval(estimate, margin)
            columns = {
                "quantity": kind,
                "cause": causes[cause] if kind == "incidence" else None,
                "value": value,
                "against": against,
                "time": request.times,
                "estimate": estimate,
                "se": pooled.se[index, place],
                "lower": lower,
                "upper": upper,
                "unfollowed": unfollowed,
                "column": setting.column,
            }
            if pooled.fmi is not None:
                columns["fmi"] = pooled.fmi[index, place]
            tables += pd.DataFrame(columns).to_dict("records")
    return STANDARDIZED.conform(pd.DataFrame(tables))
