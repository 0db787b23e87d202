"""Surveys a design's numeric columns on the workers, and finds the knots of its splines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from ..data_schema.design import Design, Knots
from ..data_schema.errors import InputError, counted, refuse_all
from ..data_schema.formula_terms import Variable
from ..data_schema.notices import Notice, notice
from ..data_schema.spreads import PERCENTILES, Spread, Spreads
from ..tasks import columns as tasks
from ..tasks.context import Part
from ..tasks.design_matrix import transformed
from ..tasks.gaps import Gaps
from .cohort import Cohort
from .execution.executor import Executor
from .passes import in_blocks
from .ranks import Counted, Ranked, merge_counted

_SAMPLE_ROWS = 2**12
_OUTSIDE: dict[tuple[str, ...], str] = {("log",): "is zero or negative", ("sqrt",): "is negative"}
_SHOVE = 1 / 8  # Of the way to the next knot, as R does from version 4.3 on.
_MOST_EQUAL_KNOTS = 2  # With more, a cubic spline would have a corner.


@dataclass(frozen=True)
class Surveyed:
    design: Design
    """With its knots."""
    spreads: Spreads
    notices: list[Notice]


def survey_columns(cohort: Cohort, design: Design, executor: Executor, kept: Knots) -> Surveyed:
    """A spline that has knots in `kept` keeps them."""
    parts, copies = in_blocks(cohort, design, executor), cohort.manifest.n_sets
    spreads = _ranges(cohort, design, parts, executor)
    require_defined(parts, executor, design, spreads)
    compound = [v for name, vs in design.variables.items() if design.is_compound(name) for v in vs]
    ranked = _rank(
        parts, executor, {v.column: spreads[v.column] for v in compound if v.column in spreads}
    )
    for name, values in ranked.items():
        quantiles = values.quantiles(np.array(PERCENTILES) / 100, copies=copies).tolist()
        spreads[name].percentiles = dict(zip(PERCENTILES, quantiles, strict=True))
    knots, notices = {}, []
    for spline in (variable for variable in design.functions if variable.df):
        if spline.name in kept:
            knots[spline.name] = kept[spline.name]
            continue
        levels = np.linspace(0, 1, (spline.df or 0) + 1)
        quantiles = ranked[spline.column].quantiles(levels, partial(transformed, spline), copies)
        knots[spline.name] = _inside_boundary(spline, quantiles)
        if knots[spline.name] != tuple(quantiles):
            notices.append(notice("shoved_knots", spline=spline.name))
    return Surveyed(design.with_knots(knots), {n: s.rounded() for n, s in spreads.items()}, notices)


def column_ranges(cohort: Cohort, design: Design, executor: Executor) -> Spreads:
    return _ranges(cohort, design, in_blocks(cohort, design, executor), executor)


def _ranges(cohort: Cohort, design: Design, parts: list[Part], executor: Executor) -> Spreads:
    coded = cohort.manifest.coding.by_name
    if not (numeric := [name for name in design.columns if not coded[name].levels]):
        return {}
    ranges = np.array(executor.map(tasks.column_ranges, parts, numeric))
    ends = zip(numeric, ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0), strict=True)
    return {name: Spread(low=low, high=high) for name, low, high in ends}


def require_defined(
    parts: list[Part], executor: Executor, design: Design, spreads: Spreads
) -> None:
    """Logs and roots rise, so a column's lowest value tells whether all rows have them."""
    lowest = {v: transformed(v, np.array(spreads[v.column].low)) for v in design.functions}
    if doubtful := [variable for variable, value in lowest.items() if not np.isfinite(value)]:
        refuse_undefined(
            doubtful, executor.total(tasks.count_undefined, parts, doubtful).sums["rows"]
        )


def refuse_undefined(variables: Sequence[Variable], rows: np.ndarray) -> None:
    problems = []
    for variable, count in zip(variables, rows.tolist(), strict=True):
        function = variable._replace(df=None)
        if count:
            fault = _OUTSIDE.get(variable.transforms, "is too small")
            problems.append(
                f"Column {variable.column!r} {fault} in "
                f"{counted(count, 'row')}, so {function.name} does not exist there. Correct the "
                "values, leave those rows out, or use ns() of the column itself."
            )
    refuse_all(list(dict.fromkeys(problems)))


def sample_columns(parts: list[Part], executor: Executor, columns: list[str]) -> np.ndarray:
    """(columns, a few thousand rows). They are the same rows however the parts are shared out."""
    *firsts, n_rows = accumulate((part.rows for part in parts), initial=0)
    every = -(-n_rows // _SAMPLE_ROWS)
    skips = {part.name: -first % every for part, first in zip(parts, firsts, strict=True)}
    request = tasks.SampleRequest(columns, every, skips)
    return np.concatenate(executor.map(tasks.sample_columns, parts, request), axis=1)


def _rank(parts: list[Part], executor: Executor, spreads: Spreads) -> dict[str, Ranked]:
    if not spreads:
        return {}
    samples = zip(spreads.items(), sample_columns(parts, executor, list(spreads)), strict=True)
    edges = {name: np.union1d(sample, [s.low, s.high]) for (name, s), sample in samples}
    reached = executor.total(tasks.count_up_to, parts, edges).sums

    def look_up(column: str, gaps: np.ndarray) -> Counted:
        request = (column, Gaps.before(edges[column], gaps))
        return merge_counted(executor.map(tasks.values_in_gaps, parts, request))

    return {name: Ranked(edges[name], reached[name], partial(look_up, name)) for name in spreads}


def _inside_boundary(spline: Variable, quantiles: np.ndarray) -> tuple[float, ...]:
    """Moves interior knots off the boundary knots, where many rows have the lowest value."""
    first, *_, last = quantiles
    knots = quantiles[1:-1].copy()
    if (above := knots[knots > first]).size:
        knots[knots == first] = first + _SHOVE * (above.min() - first)
    if (below := knots[knots < last]).size:
        knots[knots == last] = last - _SHOVE * (last - below.max())
    repeats = np.unique(knots, return_counts=True)[1].max(initial=0)
    if first == last or np.isin(knots, [first, last]).any() or repeats > _MOST_EQUAL_KNOTS:
        raise InputError(
            f"Column {spline.column!r} has too few different values for {spline.name}: its "
            "quantiles coincide. Lower the degrees of freedom, or cut it into categories."
        )
    return (float(first), *knots.tolist(), float(last))
