"""Applies a study's rules to one chunk: the cohort, follow-up, categories and missing values."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from ...data_schema.coding import text_key
from ...data_schema.limits import MAX_LEVELS, TIME_TOLERANCE
from ...data_schema.manifest import EMPTY, ORIGINAL
from ...data_schema.names import find_name
from ...data_schema.rules import RowFilter
from ...data_schema.spec import DAYS_IN
from .cells import Cells
from .layout import Layout
from .levels import center_names, covariate_levels, known_center_parts
from .matching import KnownNames
from .parsing.dates import day_number
from .parsing.text import MISSING_VALUES, Factor, is_missing, matches
from .readers import Piece
from .tally import Finding, Reading, Tally, level_counts
from .totals import named_total

FAILS_RULE = "Fails the rule"
LEFT_OUT, NOT_ASKED = "In a center that is left out", "In other centers"
EVENT_WORDS = ("1", "true", "yes", "t", "y")
CENSORING_WORDS = ("0", "false", "no", "f", "n")
# What databases and spreadsheets write for "no date": 9999-12-31 and the like, or their first day.
_FAR_FUTURE = day_number(date(2200, 1, 1))
_FIRST_DAYS = [
    day_number(date.fromisoformat(day))
    for day in ("0001-01-01", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01")
]


@dataclass(frozen=True)
class Scope:
    """Which centers are read, and whether rows have an outcome."""

    only: Collection[str] | None = None
    left_out: Collection[str] = ()
    outcome: bool = True
    known: Collection[str] = ()
    """The study's centers, which keep their names however this source spells them."""
    also: tuple[str, ...] = ()
    """Roles that rows without an outcome have all the same: weights, or id, entry and time."""
    _parts: dict[int, list[KnownNames]] = field(default_factory=dict, init=False, compare=False)

    def known_parts(self, n_columns: int) -> list[KnownNames]:
        if n_columns not in self._parts:
            self._parts[n_columns] = known_center_parts({*self.known, *self.left_out}, n_columns)
        return self._parts[n_columns]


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
    centers: Factor
    factors: dict[str, Factor]
    """The categorical covariates. In `fields` they and the centers are the keys of their texts."""


def encode(piece: Piece, layout: Layout, reading: Reading, scope: Scope) -> Encoded:
    cells, known = Cells(piece, layout, reading), scope.known_parts(len(layout.spec.center))
    # A new patient of whom nothing is known is still a patient: none is left out.
    if scope.outcome:
        cells.tally.rows_read += piece.blank_lines
        cells.tally.excluded[EMPTY] += piece.blank_lines
        cells.narrow(~cells.empty_rows(), EMPTY)
        if (imputation := layout.spec.imputation) and imputation in layout.covariates:
            cells.narrow(cells.numbers(imputation, durations=False)[0] != 0, ORIGINAL)
        _apply_filters(cells)
    if scope.only is not None or scope.left_out:
        codes, names = center_names(cells, known)
        only = scope.only
        wanted = [(only is None or name in only) and name not in scope.left_out for name in names]
        cells.narrow(np.array(wanted, bool)[codes], LEFT_OUT if only is None else NOT_ASKED)
    encoder = _Encoder(cells, scope)
    if scope.outcome and piece.total_row is not None:
        encoder.totals |= cells.rows == piece.total_row
    return encoder.run(center_names(cells, known))


def _apply_filters(cells: Cells) -> None:
    rules = cells.layout.spec.filter
    # Lists are matched against all rows, so that one rule hides no value from the next.
    listed = [_is_listed(cells, rule) for rule in rules]
    for place, rule in enumerate(rules):
        passes = listed[place] & _is_within_bounds(cells, rule)
        cells.narrow(passes, f"{FAILS_RULE}: {rule.describe()}")
        listed = [verdicts[passes] for verdicts in listed]


def _is_listed(cells: Cells, rule: RowFilter) -> np.ndarray:
    name = rule.column
    if rule.keep is None and rule.exclude is None:
        return np.ones(len(cells.rows), bool)
    codes, texts = factor = cells.names(name)
    if name in cells.layout.undeclared and len(texts) <= MAX_LEVELS:
        values = [None if t and t.lower() in MISSING_VALUES else t for t in texts]
        cells.tally.unfiltered[name] = level_counts((codes, values))
    passes = np.ones(len(texts), bool)
    if rule.keep is not None:
        passes &= _is_matched(cells.matching("keep", name, factor, rule.keep))
    if rule.exclude is not None:
        passes &= ~_is_matched(cells.matching("exclude", name, factor, rule.exclude))
    return passes[codes]


def _is_matched(values: list[str | None]) -> np.ndarray:
    return np.array([value is not None for value in values], bool)


def _is_within_bounds(cells: Cells, rule: RowFilter) -> np.ndarray:
    passes = np.ones(len(cells.rows), bool)
    for bound, holds in ((rule.min, np.greater_equal), (rule.max, np.less_equal)):
        if isinstance(bound, date):
            passes &= holds(cells.dates(rule.column)[0], day_number(bound))
        elif bound is not None:
            passes &= holds(cells.numbers(rule.column)[0], bound)
    return passes


def keys_of(texts: Sequence[str | None]) -> np.ndarray:
    return np.array([np.nan if text is None else text_key(text) for text in texts])


def _keys(factor: Factor) -> np.ndarray:
    codes, texts = factor
    return keys_of(texts).take(codes)


class _Encoder:
    def __init__(self, cells: Cells, scope: Scope) -> None:
        self.cells, self.layout, self.spec = cells, cells.layout, cells.layout.spec
        self.outcome, self.also = scope.outcome, scope.also
        self.keep = np.ones(len(cells.rows), bool)
        self.zeros = np.zeros(len(cells.rows))
        self.totals = np.zeros(len(cells.rows), bool)
        self.factors: dict[str, Factor] = {}
        self.dropped: list[tuple[str, np.ndarray]] = []

    def run(self, centers: Factor) -> Encoded:
        spec, tally = self.spec, self.cells.tally
        for name in spec.center:
            self._check_names(name, centers if len(spec.center) == 1 else self.cells.names(name))
        time = event = entry = subject = self.zeros
        weight = self.zeros + 1
        if self.outcome:
            time, event, entry = self._follow_up()
        elif "time" in self.also:
            time, entry = self._interval()
        if self.outcome or "weights" in self.also:
            weight = self._weights()
        if self.outcome or "id" in self.also:
            subject = self._subjects()
        offset = self._number(spec.offset) if spec.offset else self.zeros
        covariates = [self._covariate(name) for name in sorted(self.layout.covariates)]
        if self.outcome:
            self.cells.flag("total", "", self.totals & self.keep)
            self.cells.remember("total", "", self.totals)

        tally.rows_kept, tally.events = int(self.keep.sum()), int((event[self.keep] > 0).sum())
        tally.centers = {text_key(name): name for name in self._kept(centers)}
        tally.levels_kept = {name: self._kept(factor) for name, factor in self.factors.items()}
        fields = [_keys(centers), time, event, entry, weight, offset, subject, *covariates]
        return Encoded(
            fields, self.keep, tally, self.cells.rows, self.dropped, centers, self.factors
        )

    def _kept(self, factor: Factor) -> Counter[str]:
        return level_counts((factor[0][self.keep], factor[1]))

    def _drop(self, rows: np.ndarray, reason: str) -> None:
        places = np.flatnonzero(rows & self.keep)
        self.dropped.append((reason, places))
        self.cells.tally.excluded[reason] += len(places)
        self.keep &= ~rows

    def _handle_missing(self, name: str, missing: np.ndarray | None) -> None:
        if missing is None or self.layout.missing_policy(name) == "keep":
            return
        if self.layout.missing_policy(name) == "drop":
            self._drop(missing, f"Missing {name}")
        else:
            self.cells.flag("missing", name, missing)

    def _check_names(self, column: str, names: Factor) -> None:
        if self.cells.tally.columns[column].missing:
            self._handle_missing(column, is_missing(names))
        if not self.cells.stored_as_numbers(column):
            self.cells.flag_sheet_errors(column, names)
            if (totals := named_total(names)) is not None:
                self.totals |= totals

    def _number(self, name: str, durations: bool = False) -> np.ndarray:
        values, missing = self.cells.numbers(name, durations)
        self._handle_missing(name, missing)
        return self.cells.as_stored(name, values)

    def _weights(self) -> np.ndarray:
        if not self.spec.weights:
            return self.zeros + 1
        weight = self._number(self.spec.weights)
        self.cells.flag("negative weight", self.spec.weights, weight < 0)
        self._drop(weight == 0, "Weight of zero")
        return weight

    def _subjects(self) -> np.ndarray:
        if not self.spec.id:
            return self.zeros
        subjects = self.cells.texts(self.spec.id)
        self._check_names(self.spec.id, subjects)
        return _keys(subjects)

    def _times(self, name: str) -> np.ndarray:
        """A time or entry column, in the unit of the analysis."""
        times = self._number(name, durations=True)
        self.cells.flag("negative time", name, times < 0)
        is_duration = self.cells.tally.columns[name].evidence["duration"]
        unit = self.spec.unit or "days"
        column_unit = "days" if is_duration else self.spec.time_column_unit or unit
        return times if column_unit == unit else times * DAYS_IN[column_unit] / DAYS_IN[unit]

    def _tally_times(self, time: np.ndarray) -> None:
        """What `summed_row` needs to find a row of totals."""
        finite, tally = np.where(np.abs(time) < 1e100, time, 0.0), self.cells.tally
        if len(finite):
            tally.time_sum, tally.longest_time = float(finite.sum()), float(finite.max())
            if self.keep[longest := finite.argmax()]:
                tally.longest_row = Finding(1, int(self.cells.rows[longest]))

    def _interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The stop and the start of a row of a patient's path."""
        assert self.spec.time and self.spec.entry
        time, entry = self._times(self.spec.time), self._times(self.spec.entry)
        self.cells.flag("empty interval", self.spec.entry, _reaches(entry, time))
        return time, entry

    def _follow_up(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spec = self.spec
        unit_days = DAYS_IN[spec.unit or "days"]
        limit = self.zeros + (spec.censor_at or np.inf)
        if spec.time and spec.event:
            time = self._times(spec.time)
            self._tally_times(time)
            event = self._event(spec.event)
        if spec.follow_up:
            event_day, last_day, code = self._days_from_start()
            if spec.has_event_dates:
                event = np.where(event_day <= np.nan_to_num(last_day, nan=np.inf), code, 0.0)
                time = np.fmin(event_day, last_day) / unit_days
            else:
                limit = np.fmin(limit, last_day / unit_days)
        entry = self.zeros
        if spec.entry:
            entry = self._times(spec.entry)
            self.cells.flag("empty interval", spec.entry, self.keep & _reaches(entry, time))
            self._drop(_reaches(entry, limit), "Enters after follow-up is censored")
        late = ~_reaches(limit, time)
        return np.where(late, limit, time), np.where(late, 0.0, event), entry

    def _days_from_start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Days to the earliest event date and to the end of follow-up, or NaN where there is
        none; and the code of that event."""
        dates = self.spec.follow_up
        assert dates is not None
        start, missing = self._dates(dates.start)
        self._handle_missing(dates.start, missing)
        end = self.zeros + (day_number(dates.study_end) if dates.study_end else np.nan)
        self._drop(start > end, "Starts after the end of the study")
        read = {dates.start: start}

        def earliest(names: list[str]) -> np.ndarray:
            first = self.zeros + np.nan
            for name in names:
                days = read[name] = self._dates(name)[0]
                if self.layout.missing_policy(name) == "drop":
                    self._drop(days < start, f"{name} is before {dates.start}")
                self.cells.flag("date before start", name, self.keep & (days < start))
                first = np.fmin(first, days)
            return first

        event, censoring = earliest(dates.event_dates), earliest(dates.censor_dates)
        if dates.censor_dates and dates.event_dates:
            self._handle_missing(dates.censor_dates[0], np.isnan(event) & np.isnan(censoring))
        last = np.fmin(censoring, end)
        # A far date does no harm while an earlier one ends follow-up.
        endless = self.keep & (np.fmin(event, last) >= _FAR_FUTURE)
        if dates.event_dates:
            for name, days in read.items():
                self.cells.flag("far date", name, endless & (days >= _FAR_FUTURE))
        code = self.zeros + (0.0 if self.spec.causes else 1.0)
        for own, cause in reversed(
            list(enumerate(self.spec.causes if dates.event_dates else (), 1))
        ):
            code[read[find_name(cause, dates.event_dates) or cause] == event] = own
        return event - start, last - start, code

    def _dates(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        days, missing = self.cells.dates(name)
        self.cells.remember("early placeholder", name, np.isin(days, _FIRST_DAYS))
        return days, missing

    def _event(self, name: str) -> np.ndarray:
        codes, texts = factor = self.cells.texts(name)
        self._handle_missing(name, is_missing(factor))
        self.cells.flag_sheet_errors(name, factor)
        values, few = self.spec.event_values, len(texts) <= MAX_LEVELS
        if few or not values:
            self.cells.count_levels(name, factor)
        if values:
            matched = self.cells.matching("event_value", name, factor, values)
            return np.array([0.0 if v is None else values.index(v) + 1.0 for v in matched])[codes]
        if not few:  # Not an event column; the verdict says so.
            return self.zeros
        other = [bool(text) and not matches(text, EVENT_WORDS + CENSORING_WORDS) for text in texts]
        if any(other):
            self.cells.remember("other event", name, np.array(other)[codes])
        return np.array([matches(text, EVENT_WORDS) for text in texts], float)[codes]

    def _covariate(self, name: str) -> np.ndarray:
        if name not in self.layout.categorical and name not in self.cells.reading.text_columns:
            # The user should know that the unit is days, so durations must be declared.
            values = self._number(name, durations=self.layout.rule(name).type == "number")
            # Formats give NaN different bits, which a stored row's hash must not show.
            return (
                np.where(np.isnan(values), np.nan, values) if self.spec.is_spare(name) else values
            )
        factor = self.factors[name] = covariate_levels(self.cells, name)
        if (missing := is_missing(factor)).any():
            self._handle_missing(name, missing)
        return _keys(factor)


def _reaches(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first >= second, allowing for rounding."""
    return first * (1 + TIME_TOLERANCE) >= second
