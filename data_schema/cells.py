"""Reads single columns of one chunk, and tallies what it meets."""

from collections import Counter

import numpy as np
import pyarrow as pa

from .errors import InputError
from .layout import Layout
from .parsing.dates import parse_dates
from .parsing.numbers import parse_numbers
from .parsing.text import MISSING_NAMES, MISSING_VALUES, factorize, flatten, is_text, matches
from .tally import ColumnTally, Finding, Reading, Tally

Factor = tuple[np.ndarray, list[str | None]]


class Cells:
    """A chunk whose rows can be narrowed. Rows that are gone raise no complaints."""

    def __init__(self, table: pa.Table, layout: Layout, reading: Reading) -> None:
        self.layout, self.reading = layout, reading
        self.tally = Tally(rows_read=len(table))
        self.rows = np.arange(len(table))
        self._table = table

    def narrow(self, keep: np.ndarray, reason: str) -> None:
        self.tally.excluded[reason] += len(keep) - int(keep.sum())
        if not keep.all():
            self._table, self.rows = self._table.filter(pa.array(keep)), self.rows[keep]

    def flag(self, fault: str, name: str, faulty: np.ndarray | None) -> None:
        if faulty is not None and faulty.any():
            first = int(self.rows[faulty.argmax()])
            self.tally.findings.setdefault((fault, name), Finding(int(faulty.sum()), first))

    def empty_rows(self) -> np.ndarray:
        """Rows with nothing in any column that is read."""
        empty = np.ones(len(self.rows), bool)
        for name in self._table.column_names:
            column = self._column(name)
            if is_text(column):
                codes, texts = factorize(column, ("",))
                empty &= np.array([text is None for text in texts], bool)[codes]
            else:
                empty &= column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            if not empty.any():
                break
        return empty

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """(values, mask of the missing ones or None)."""
        column = self._column(name)
        if pa.types.is_temporal(column.type):
            raise InputError(
                f"Column {name!r} holds dates or durations where numbers are needed. Use it "
                "under [follow_up] in a study file, or leave it out with --covariates."
            )
        decimal = self.layout.spec.decimal or self.reading.decimals.get(name)
        codes = self.layout.missing_codes(name)
        values, words, evidence = parse_numbers(column, codes, decimal, self.reading.careful)
        seen = self.tally.columns[name] = ColumnTally(evidence=evidence)
        absent, infinite = seen.observe(values)
        self.flag("word", name, words)
        self.flag("infinite", name, np.abs(values) > 1e100 if infinite else None)
        return values, self._missing(seen, values, words) if absent else None

    def dates(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        order = self.layout.spec.date_order or self.reading.date_order
        days, bad, evidence = parse_dates(
            self._column(name), self.layout.missing_codes(name), order
        )
        seen = self.tally.columns[name] = ColumnTally("date", evidence=evidence)
        self.flag("date", name, bad)
        return days, self._missing(seen, days, bad)

    def texts(self, name: str, is_name: bool = False) -> Factor:
        """Names of centers and subjects are not tallied by level: they may be millions."""
        codes, texts = factorize(self._column(name), MISSING_NAMES if is_name else MISSING_VALUES)
        if missing_codes := self.layout.missing_codes(name):
            texts = [None if matches(text, missing_codes) else text for text in texts]
        seen = self.tally.columns[name] = ColumnTally("text")
        seen.missing = int(is_missing((codes, texts)).sum())
        if not is_name:
            seen.levels = level_counts((codes, texts))
        return codes, texts

    def _column(self, name: str) -> pa.Array:
        column = self._table.column(name)
        if pa.types.is_nested(column.type):
            raise InputError(f"Column {name!r} holds lists or records. Leave it out, or split it.")
        return flatten(column)

    @staticmethod
    def _missing(seen: ColumnTally, values: np.ndarray, bad: np.ndarray | None) -> np.ndarray:
        missing = np.isnan(values) if bad is None else np.isnan(values) & ~bad
        seen.missing = int(missing.sum())
        return missing


def is_missing(factor: Factor) -> np.ndarray:
    codes, texts = factor
    return np.array([text is None for text in texts], bool)[codes]


def level_counts(factor: Factor) -> Counter[str]:
    codes, texts = factor
    counts: Counter[str] = Counter()
    for text, count in zip(texts, np.bincount(codes, minlength=len(texts)).tolist(), strict=True):
        if text is not None and count:
            counts[text] += count
    return counts
