"""Applies a study's rules to one chunk: the cohort, follow-up, categories and missing values."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date

import numpy as np

from .cells import Cells, Factor, is_missing, level_counts
from .coding import text_key
from .layout import Layout
from .limits import TIME_TOLERANCE
from .parsing.dates import day_number
from .parsing.text import matches
from .readers import Piece
from .spec import DAYS_IN, ColumnRule, RowFilter
from .tally import Reading, Tally

MISSING_LEVEL = "(missing)"
EMPTY, LEFT_OUT, NOT_ASKED = "Empty rows", "In a center that is left out", "In other centers"
EVENT_WORDS = ("1", "true", "yes", "t", "y")
CENSORING_WORDS = ("0", "false", "no", "f", "n")


@dataclass(frozen=True)
class Scope:
    """Which centers are read, and whether rows have an outcome."""

    only: Collection[str] | None = None
    left_out: Collection[str] = ()
    outcome: bool = True


@dataclass
class Encoded:
    fields: list[np.ndarray]
    """Columns of encoded rows, in the order that `coding` defines."""
    keep: np.ndarray
    tally: Tally
    rows: np.ndarray
    """The place of each row in the chunk."""
    dropped: list[tuple[str, np.ndarray]]
    """(reason, places in `fields`) of the rows that are not kept."""


def cut_levels(rule: ColumnRule) -> list[str]:
    edges = [f"{cut:.12g}" for cut in rule.cuts]
    inner = [f"({low},{high}]" for low, high in zip(edges, edges[1:], strict=False)]
    return [f"<={edges[0]}", *inner, f">{edges[-1]}"]


def encode(piece: Piece, layout: Layout, reading: Reading, scope: Scope) -> Encoded:
    cells = Cells(piece.table, layout, reading)
    cells.tally.rows_read += piece.empty_rows
    cells.tally.excluded[EMPTY] += piece.empty_rows
    if piece.ragged_rows:
        cells.tally.ragged[piece.origin] = piece.ragged_rows
    if len(layout.needed) > 1:  # With one column, an empty row is a missing value.
        cells.narrow(~cells.empty_rows(), EMPTY)
    if scope.outcome:
        for rule in layout.spec.filter:
            cells.narrow(_passes(cells, rule), f"Fails the rule: {rule.describe()}")
    if scope.only is not None or scope.left_out:
        codes, names = _center_names(cells)
        only = scope.only
        wanted = [(only is None or name in only) and name not in scope.left_out for name in names]
        cells.narrow(np.array(wanted, bool)[codes], LEFT_OUT if only is None else NOT_ASKED)
    return _Encoder(cells, scope.outcome).run()


def _passes(cells: Cells, rule: RowFilter) -> np.ndarray:
    passes = np.ones(len(cells.rows), bool)
    if rule.keep is not None or rule.exclude is not None:
        codes, texts = cells.texts(rule.column, is_name=True)
        verdicts = [
            (rule.keep is None or matches(text, rule.keep))
            and not matches(text, rule.exclude or [])
            for text in texts
        ]
        passes &= np.array(verdicts, bool)[codes]
    for bound, holds in ((rule.min, np.greater_equal), (rule.max, np.less_equal)):
        if isinstance(bound, date):
            passes &= holds(cells.dates(rule.column)[0], day_number(bound))
        elif bound is not None:
            passes &= holds(cells.numbers(rule.column)[0], bound)
    return passes


def _center_names(cells: Cells) -> Factor:
    """Centers made of several columns are joined by '/', which is escaped inside each part."""
    columns = cells.layout.spec.center
    if len(columns) == 1:
        return cells.texts(columns[0], is_name=True)
    codes = np.zeros(len(cells.rows), np.int64)
    names: list[str | None] = [""]
    for position, column in enumerate(columns):
        part_codes, parts = cells.texts(column, is_name=True)
        pairs, codes = np.unique(codes * len(parts) + part_codes, return_inverse=True)
        joined: list[str | None] = []
        for pair in pairs.tolist():
            head, tail = names[pair // len(parts)], parts[pair % len(parts)]
            if head is None or tail is None:
                joined.append(None)
            else:
                escaped = tail.replace("\\", "\\\\").replace("/", "\\/")
                joined.append(f"{head}/{escaped}" if position else escaped)
        names = joined
    return codes, names


def _keys(factor: Factor) -> np.ndarray:
    codes, texts = factor
    return np.array([np.nan if text is None else text_key(text) for text in texts])[codes]


class _Encoder:
    def __init__(self, cells: Cells, outcome: bool) -> None:
        self.cells, self.layout, self.spec = cells, cells.layout, cells.layout.spec
        self.outcome = outcome
        self.keep = np.ones(len(cells.rows), bool)
        self.zeros = np.zeros(len(cells.rows))
        self.factors: dict[str, Factor] = {}
        self.dropped: list[tuple[str, np.ndarray]] = []

    def run(self) -> Encoded:
        spec, tally = self.spec, self.cells.tally
        centers = _center_names(self.cells)
        if any(tally.columns[name].missing for name in spec.center):
            for name in spec.center:
                self._handle_missing(name, is_missing(self.cells.texts(name, is_name=True)))
        time = event = entry = subject = self.zeros
        weight = self.zeros + 1
        if self.outcome:
            time, event, entry = self._follow_up()
            weight, subject = self._weights(), self._subjects()
        offset = self._number(spec.offset) if spec.offset else self.zeros
        covariates = [self._covariate(name) for name in sorted(self.layout.covariates)]

        tally.rows_kept, tally.events = int(self.keep.sum()), int((event[self.keep] == 1).sum())
        tally.centers = {text_key(name): name for name in self._kept(centers)}
        tally.levels_kept = {name: self._kept(factor) for name, factor in self.factors.items()}
        fields = [_keys(centers), time, event, entry, weight, offset, subject, *covariates]
        return Encoded(fields, self.keep, tally, self.cells.rows, self.dropped)

    def _kept(self, factor: Factor) -> Counter[str]:
        return level_counts((factor[0][self.keep], factor[1]))

    def _drop(self, rows: np.ndarray, reason: str) -> None:
        places = np.flatnonzero(rows & self.keep)
        self.dropped.append((reason, places))
        self.cells.tally.excluded[reason] += len(places)
        self.keep &= ~rows

    def _handle_missing(self, name: str, missing: np.ndarray | None) -> None:
        if missing is None:
            return
        if self.layout.missing_policy(name) == "drop":
            self._drop(missing, f"Missing {name}")
        else:
            self.cells.flag("missing", name, missing)

    def _number(self, name: str) -> np.ndarray:
        values, missing = self.cells.numbers(name)
        self._handle_missing(name, missing)
        return values

    def _not_negative(self, name: str, fault: str) -> np.ndarray:
        values = self._number(name)
        self.cells.flag(fault, name, values < 0)
        return values

    def _weights(self) -> np.ndarray:
        if not self.spec.weights:
            return self.zeros + 1
        weight = self._not_negative(self.spec.weights, "negative weight")
        self._drop(weight == 0, "Weight of zero")
        return weight

    def _subjects(self) -> np.ndarray:
        if not self.spec.id:
            return self.zeros
        subjects = self.cells.texts(self.spec.id, is_name=True)
        self._handle_missing(self.spec.id, is_missing(subjects))
        return _keys(subjects)

    def _follow_up(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spec = self.spec
        unit_days = DAYS_IN[spec.unit or "days"]
        column_days = DAYS_IN[spec.time_column_unit] if spec.time_column_unit else unit_days

        def convert(times: np.ndarray) -> np.ndarray:
            return times if column_days == unit_days else times * column_days / unit_days

        limit = self.zeros + (spec.censor_at or np.inf)
        if spec.time and spec.event:
            time = convert(self._not_negative(spec.time, "negative time"))
            event = self._event(spec.event)
        if spec.follow_up:
            event_day, last_day = self._days_from_start()
            if spec.has_event_dates:
                event = (event_day <= np.where(np.isnan(last_day), np.inf, last_day)) * 1.0
                time = np.fmin(event_day, last_day) / unit_days
            else:
                limit = np.fmin(limit, last_day / unit_days)
        entry = self.zeros
        if spec.entry:
            entry = convert(self._not_negative(spec.entry, "negative time"))
            self.cells.flag("empty interval", spec.entry, self.keep & _reaches(entry, time))
            self._drop(_reaches(entry, limit), "Enters after follow-up is censored")
        late = ~_reaches(limit, time)
        return np.where(late, limit, time), np.where(late, 0.0, event), entry

    def _days_from_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Days to the earliest event date and to the end of follow-up; NaN where there is none."""
        dates = self.spec.follow_up
        assert dates is not None
        start, missing = self.cells.dates(dates.start)
        self._handle_missing(dates.start, missing)
        end = self.zeros + (day_number(dates.study_end) if dates.study_end else np.nan)
        self._drop(start > end, "Starts after the end of the study")

        def earliest(names: list[str]) -> np.ndarray:
            first = self.zeros + np.nan
            for name in names:
                days = self.cells.dates(name)[0]
                if self.layout.missing_policy(name) == "drop":
                    self._drop(days < start, f"{name} is before {dates.start}")
                self.cells.flag("date before start", name, self.keep & (days < start))
                first = np.fmin(first, days)
            return first

        event, censoring = earliest(dates.event_dates), earliest(dates.censor_dates)
        if dates.censor_dates and dates.event_dates:
            self._handle_missing(dates.censor_dates[0], np.isnan(event) & np.isnan(censoring))
        return event - start, np.fmin(censoring, end) - start

    def _event(self, name: str) -> np.ndarray:
        codes, texts = self.cells.texts(name)
        self._handle_missing(name, is_missing((codes, texts)))
        wanted = EVENT_WORDS if self.spec.event_value is None else [self.spec.event_value]
        if len(texts) > 1000:  # Not an event column; the verdict says so.
            return self.zeros
        return np.array([matches(text, wanted) for text in texts], float)[codes]

    def _covariate(self, name: str) -> np.ndarray:
        rule = self.layout.rule(name)
        texts: list[str | None]
        if rule.cuts:
            values = self.cells.numbers(name)[0]
            texts = [*cut_levels(rule), None]
            codes = np.where(np.isnan(values), len(texts) - 1, np.searchsorted(rule.cuts, values))
        elif name in self.layout.categorical or name in self.cells.reading.text_columns:
            codes, texts = self.cells.texts(name)
        else:
            return self._number(name)
        absent = MISSING_LEVEL if rule.missing == "level" else None
        texts = [absent if text is None else rule.rename.get(text, text) for text in texts]
        self.factors[name] = (codes, texts)
        if (missing := is_missing((codes, texts))).any():
            self._handle_missing(name, missing)
        return _keys((codes, texts))


def _reaches(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first >= second, allowing for rounding."""
    return first * (1 + TIME_TOLERANCE) >= second
