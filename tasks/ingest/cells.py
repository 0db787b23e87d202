"""Reads single columns of one chunk, and tallies what it meets."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...data_schema.errors import InputError
from .layout import Layout
from .matching import Distinct, codes_meant, number_of
from .parsing.columns import (
    Percentage,
    as_fractions,
    flatten,
    from_cells,
    holds_records,
    is_mixed,
    is_text,
    widened,
)
from .parsing.dates import names_one_day, parse_dates, written_day
from .parsing.durations import is_duration, stored_days, written_days
from .parsing.evidence import Evidence
from .parsing.numbers import parse_numbers
from .parsing.text import (
    BOOLEANS,
    MISSING_NAMES,
    MISSING_VALUES,
    Factor,
    factorize,
    is_missing,
    plain_number,
    spelling,
)
from .readers import ColumnInfo, Piece
from .tally import ColumnTally, Finding, Reading, RuleValue, Tally, level_counts

_MOST_DAYS = 2**30  # Arrow's dates have 32 bits, and R's may be infinite.
_SHEET_ERROR = re.compile(r"#(VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!|SPILL!|CALC!|#{3,})|Err:\d{3}")


def _sheet_errors(factor: Factor) -> np.ndarray | None:
    codes, texts = factor
    errors = [bool(text and text[0] in "#E" and _SHEET_ERROR.fullmatch(text)) for text in texts]
    return np.array(errors)[codes] if any(errors) else None


class Cells:
    """A chunk whose rows can be narrowed. Rows that are gone raise no complaints."""

    def __init__(self, piece: Piece, layout: Layout, reading: Reading) -> None:
        self.layout, self.reading = layout, reading
        count = len(piece.table) + len(piece.ragged)
        self.tally = Tally(rows_read=count, rows_numbered=count)
        self.rows = np.delete(np.arange(count), [row.place for row in piece.ragged])
        self._table, self._info = piece.table, piece.info
        self._flat: dict[str, pa.Array] = {}
        for row in piece.ragged:
            found = self.tally.findings.setdefault((row.fault, piece.origin), Finding(0, row.place))
            found.count += 1

    def narrow(self, keep: np.ndarray, reason: str) -> None:
        self.tally.excluded[reason] += len(keep) - int(keep.sum())
        if not keep.all():
            mask = pa.array(keep)
            self._flat = {name: self._stored(name).filter(mask) for name in self.layout.needed}
            self.rows = self.rows[keep]

    def flag(self, fault: str, name: str, faulty: np.ndarray | None) -> None:
        self._record(self.tally.findings, fault, name, faulty)

    def remember(self, form: str, name: str, rows: np.ndarray) -> None:
        """Like `flag`, for cells that only the whole file can show to be faults."""
        self._record(self.tally.examples, form, name, rows)

    def _record(
        self, kept: dict[tuple[str, str], Finding], kind: str, name: str, rows: np.ndarray | None
    ) -> None:
        if rows is not None and rows.any():
            kept.setdefault((kind, name), Finding(int(rows.sum()), int(self.rows[rows.argmax()])))

    def info(self, name: str) -> ColumnInfo:
        return self._info[name]

    def stored_as_numbers(self, name: str) -> bool:
        return not is_text(column := self._stored(name)) and not is_mixed(column)

    def declared_order(self, name: str) -> list[str]:
        """The values of an ordered categorical, or of an R factor."""
        column = self._table.column(name)
        if not pa.types.is_dictionary(column.type) or not column.type.ordered:
            return []
        codes, texts = factorize(widened(flatten(column.combine_chunks().dictionary)), ())
        return [text for code in codes if (text := texts[code])]

    def empty_rows(self) -> np.ndarray:
        """Rows with nothing in any column that is read."""
        empty = np.ones(len(self.rows), bool)
        for name in self.layout.needed:
            column = self._stored(name)
            if self.stored_as_numbers(name):
                empty &= column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            else:
                empty &= is_missing(factorize(column, ("",)))
            if not empty.any():
                break
        return empty

    def numbers(self, name: str, durations: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
        """(values, mask of the missing ones or None). True is 1, and durations are days."""
        column, seen = self._shown(name), self._start(name, "number")
        if durations and is_duration(column):
            column = stored_days(column)
            seen.evidence["duration"] += 1
        self._require_numbers(name, column)
        codes = self._missing_codes(name)
        values, words, evidence = parse_numbers(column, list(codes), self._decimal(name), False)
        if words is not None and words.any():
            values, words = self._read_words(name, values, words, durations, evidence)
        if labels := self.info(name).labels:
            labelled = np.isin(values, [n for code in labels if (n := number_of(code)) is not None])
            evidence.note("labelled", labelled)
            evidence.note("unlabelled", ~labelled & ~np.isnan(values))
        if evidence["percent"]:
            evidence.note("above one", values > 1)
        elif name in self.layout.known and self.layout.known[name].in_percent:
            evidence.note("above one", values > 1)
            evidence.note("fraction for percent", (values > 0) & (values <= 1))
        self._take_in(name, evidence, codes)
        absent, infinite = seen.observe(values)
        self._flag_unread("word", name, words)
        self.flag("infinite", name, np.abs(values) > 1e100 if infinite else None)
        return values, self._missing(seen, values, words) if absent else None

    def as_stored(self, name: str, values: np.ndarray) -> np.ndarray:
        """Numbers for the model. Only a study that is not `as_shown` keeps a float32's error."""
        kind = self._stored(name).type
        if self.layout.as_shown or not pa.types.is_floating(kind):
            return values
        return values.astype(f"float{kind.bit_width}").astype(float, copy=False)

    def _require_numbers(self, name: str, column: pa.Array) -> None:
        if is_duration(column):
            raise InputError(
                f'Column {name!r} holds durations. To fit it in days, set type = "number" under '
                f"[columns.{name}] in a study file; or leave it out with --covariates."
            )
        if pa.types.is_temporal(column.type) or (
            self.info(name).shows_dates and self.layout.as_shown
        ):
            raise InputError(
                f"Column {name!r} holds dates or times of day where numbers are needed. Use it "
                "under [follow_up] in a study file, compare it with a date such as 2020-12-31 in "
                "a filter, or leave it out with --covariates."
            )

    def _read_words(
        self, name: str, values: np.ndarray, words: np.ndarray, durations: bool, evidence: Evidence
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes in the words that a program writes for a boolean or a duration."""
        codes, texts = factorize(self._stored(name), ())
        cells = [(text or "").lower() for text in texts]
        forms = {"boolean": np.array([BOOLEANS.get(cell, np.nan) for cell in cells], float)}
        if durations:
            forms["duration"] = np.array([written_days(cell) for cell in cells], float)
            words = words & ~np.array([cell == "nat" for cell in cells])[codes]
        for form, meanings in forms.items():
            read = words & ~np.isnan(meanings)[codes]
            values, words = np.where(read, meanings[codes], values), words & ~read
            evidence.note(form, read)
        # Missing codes have been applied to the plain numbers, but not yet to these.
        for code in self.layout.missing_codes(name) if not evidence["bare"] else ():
            if (coded := values == number_of(code)).any():
                values = np.where(coded, np.nan, values)
                evidence.codes_met.add(code)
        return values, words

    def dates(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        column, seen = self._as_dates(name, self._stored(name)), self._start(name, "date")
        if is_duration(column):
            raise InputError(
                f"Column {name!r} holds durations where dates are needed. Give it to --time."
            )
        codes, origin = self._missing_codes(name), self.info(name).serial_origin
        days, bad, evidence = parse_dates(column, list(codes), self._date_order, origin)
        self._take_in(name, evidence, codes)
        self._flag_unread("date", name, bad)
        return days, self._missing(seen, days, bad)

    def _as_dates(self, name: str, column: pa.Array) -> pa.Array:
        if (to_days := self.info(name).to_days) is None:
            return column
        days = np.floor(to_days(parse_numbers(column, (), None, False)[0]))
        in_range = pa.array(np.clip(days, -_MOST_DAYS, _MOST_DAYS), from_pandas=True)
        return in_range.cast(pa.int32()).cast(pa.date32())

    def texts(self, name: str, missing: Sequence[str] = MISSING_VALUES) -> Factor:
        """The cells as the user sees them."""
        codes, texts = factor = factorize(self._for_text(name), missing)
        if (digits := self.info(name).digits) and self.layout.as_shown:
            texts[:] = [text.zfill(digits) if text and text.isdigit() else text for text in texts]
        seen = self._start(name, "text")
        if missing_codes := self.layout.missing_codes(name):
            coded = self.matching("missing_codes", name, factor, missing_codes)
            texts[:] = [t if code is None else None for t, code in zip(texts, coded, strict=True)]
        seen.missing = int(is_missing(factor).sum())
        return codes, texts

    def names(self, name: str) -> Factor:
        """Like `texts`, where NA is a name like any other."""
        return self.texts(name, MISSING_NAMES)

    def count_levels(self, name: str, factor: Factor) -> None:
        self.tally.columns[name].levels = level_counts(factor)

    def flag_sheet_errors(self, name: str, factor: Factor) -> None:
        self.flag("sheet error", name, _sheet_errors(factor))

    def _flag_unread(self, fault: str, name: str, unread: np.ndarray | None) -> None:
        """Cells that are no number, or no date. A spreadsheet's errors have their own message."""
        if unread is None or not unread.any():
            return
        if (errors := _sheet_errors(factorize(self._stored(name), ()))) is not None:
            self.flag("sheet error", name, unread & errors)
            unread = unread & ~errors
        self.flag(fault, name, unread)

    def matching(
        self, rule: str, name: str, factor: Factor, values: Sequence[str]
    ) -> list[str | None]:
        """For each text, the one of a rule's values that it is, or None."""
        texts, evidence = factor[1], Evidence()
        distinct = Distinct(
            texts,
            any_case=rule != "rename",
            stored_as_numbers=self.stored_as_numbers(name),
            numbers=partial(self._text_numbers, name, texts, evidence),
            day_of=partial(written_day, order=self._date_order),
        )
        spelled: dict[int, str] = {}
        equal: dict[int, str] = {}
        for value in values:
            key = RuleValue(rule, name, value)
            for code in codes_meant(value, self.info(name).labels, self.layout.spec.labels):
                same, others = distinct.spelled(code), distinct.equal(code)
                if self.stored_as_numbers(name):
                    same, others = same + others, []
                forms = {
                    text for place in same if plain_number(text := texts[place] or "") is not None
                }
                if len(forms) > 1:
                    self.tally.merged[key] = forms
                spelled |= dict.fromkeys(same, value)
                if key not in self.reading.literal:
                    equal |= dict.fromkeys(others, value)
                self.tally.matches[key].update(texts[place] or "" for place in others)
                if same:
                    self.tally.matches[key].add(value)
        if rule in ("keep", "exclude") and len(set(spelled.values())) < len(set(values)):
            # The verdict then rests on reading 1,234 rightly, so its evidence counts.
            self._take_in(name, evidence, {}, factor[0])
        if rule in ("keep", "exclude") and any(map(names_one_day, values)):
            # Likewise for 01/02/2020.
            dates = parse_dates(pa.array(texts, pa.string()), (), self._date_order)[2]
            self._take_in(name, dates, {}, factor[0])
        return [spelled.get(place, equal.get(place)) for place in range(len(texts))]

    def _text_numbers(self, name: str, texts: list[str | None], evidence: Evidence) -> list[float]:
        """The number that each text is, or NaN. A column of nothing else adds to `evidence`."""
        if not is_text(self._stored(name)):
            printed = pa.array([text and spelling(text) for text in texts], pa.string())
            return parse_numbers(printed, (), ".", False)[0].tolist()
        column = pa.array(texts, pa.string())
        values, words, found = parse_numbers(column, (), self._decimal(name), False)
        if words is None or not words.any():
            evidence.update(found)
            evidence.first.update(found.first)
        return values.tolist()

    def _stored(self, name: str) -> pa.Array:
        if name not in self._flat:
            self._flat[name] = flatten(self._table.column(name))
            if holds_records(self._flat[name]):
                raise InputError(
                    f"Column {name!r} holds lists or records. Leave it out, or split it."
                )
        return self._flat[name]

    def _shown(self, name: str) -> pa.Array:
        column = self._stored(name)
        if not self.layout.as_shown:
            return as_fractions(column) if is_mixed(column) else column
        if self.info(name).is_percentage:
            return from_cells([v if v is None else Percentage(v) for v in column.to_pylist()])
        return column

    def _for_text(self, name: str) -> pa.Array:
        column = self._shown(name)
        if self.info(name).shows_dates:
            return self._as_dates(name, column)
        if is_duration(column):
            return stored_days(column)
        if not self.layout.as_shown:
            return column
        if pa.types.is_decimal(column.type) and column.type.scale > 0:
            return column.cast(pa.string()).cast(pa.float64())
        if pa.types.is_timestamp(column.type):
            return pc.replace_substring_regex(column.cast(pa.string()), r" 00:00:00(\.0+)?$", "")
        return widened(column)

    def _decimal(self, name: str) -> str | None:
        return self.layout.spec.decimal or self.reading.decimals.get(name)

    @property
    def _date_order(self) -> str | None:
        return self.layout.spec.date_order or self.reading.date_order

    def _missing_codes(self, name: str) -> dict[str, str]:
        """Each code, with the value in the study that stands for it."""
        labels, labels_first = self.info(name).labels, self.layout.spec.labels
        return {
            code: value
            for value in self.layout.missing_codes(name)
            for code in codes_meant(value, labels, labels_first)
        }

    def _start(self, name: str, kind: str) -> ColumnTally:
        """A column is counted as it is last read, but a filter must not hide what it has seen."""
        evidence = self.tally.columns[name].evidence
        seen = self.tally.columns[name] = ColumnTally(kind, evidence=evidence)
        return seen

    def _take_in(
        self, name: str, evidence: Evidence, codes: dict[str, str], rows: np.ndarray | None = None
    ) -> None:
        """If the evidence is of distinct texts, `rows` gives each row's text."""
        self.tally.columns[name].evidence.update(evidence)
        for form, place in evidence.first.items():
            row = self.rows[place if rows is None else (rows == place).argmax()]
            self.tally.examples.setdefault((form, name), Finding(evidence[form], int(row)))
        for code in evidence.codes_met:
            self.tally.matches[RuleValue("missing_codes", name, codes[code])].add(codes[code])

    @staticmethod
    def _missing(seen: ColumnTally, values: np.ndarray, bad: np.ndarray | None) -> np.ndarray:
        missing = np.isnan(values) if bad is None else np.isnan(values) & ~bad
        seen.missing = int(missing.sum())
        return missing
