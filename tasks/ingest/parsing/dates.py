"""Dates as days since 1970, and the evidence that settles 01/02/2020."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from functools import lru_cache

import numpy as np
import pyarrow as pa

from .columns import is_mixed
from .evidence import Evidence
from .numbers import Doubt
from .text import MISSING_VALUES, factorize, folded, spelling

_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_ZONE = r"(?: ?(?:Z|UTC|GMT|[CEMPW]E?[SD]?T|[BIJ]ST|[-+]\d\d(?::?\d\d)?| [a-z]+/[\w/]+)){0,2}"
_CLOCK = rf"(?:(?:[T:]|,? +)\d{{1,2}}[:.]\d\d(?:[:.]\d\d(?:[.,:]\d+)?)?(?: ?[AP]M)?{_ZONE})?"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})" + _CLOCK,
        r"(?P<y>\d{4})-(?P<m>\d\d)-(?P<d>\d\d)-\d\d\.\d\d\.\d\d(?:\.\d+)?",  # Db2
        r"(?P<y>(?:19|20)\d\d|9999)(?P<m>\d\d)(?P<d>\d\d)" + rf"(?:T?\d{{6}}{_ZONE}|{_CLOCK})",
        r"(?P<d>\d{1,2})[- /]?(?P<m>[a-z]{3,9})\.?[- /,]{0,2}(?P<y>\d{4})" + _CLOCK,
        r"(?:[a-z]{3,6}day, )?(?P<m>[a-z]{3,9})\.? +(?P<d>\d{1,2}),? (?P<y>\d{4})" + _CLOCK,
        r"(?P<first>\d{1,2})[-/.](?P<second>\d{1,2})[-/.](?P<y>\d{4})" + _CLOCK,
    )
]
# PostgreSQL and DuckDB have infinite dates, which stand for the ends of the calendar.
_INFINITE = {"infinity": "9999-12-31", "-infinity": "0001-01-01"}
# A spreadsheet's serial dates from 1927 to 2099. Other numbers are more likely years or codes.
_SERIAL_DATES = (10_000, 73_050)


def day_number(day: date) -> float:
    return float(day.toordinal() - _EPOCH)


def _day(year: str, month: str, day: str) -> float:
    try:
        number = int(month) if month.isdigit() else _MONTHS[month.lower()]
        return day_number(date(int(year), number, int(day)))
    except (ValueError, KeyError):
        return np.nan


@lru_cache(maxsize=2**16)
def _readings(text: str) -> tuple[float, float]:
    """The day if the month comes first, and if the day does. NaN where that is no date."""
    text = _INFINITE.get(text, text)
    for form in _FORMS:
        if match := form.fullmatch(text):
            year = match["y"]
            if "first" in form.groupindex:
                first, second = match["first"], match["second"]
                return _day(year, first, second), _day(year, second, first)
            day = _day(year, match["m"], match["d"])
            return day, day
    return np.nan, np.nan


def written_day(text: str, order: str | None) -> float:
    """NaN if the text is no date. Without an `order`, the month is first if it can be."""
    month_first, day_first = _readings(text)
    if order == "dmy" or (order is None and np.isnan(month_first)):
        return day_first
    return month_first


def names_one_day(text: str) -> bool:
    """Whether it is the same date in a file of either order, as 2020-12-31 is."""
    month_first, day_first = _readings(text.strip())
    return month_first == day_first


def parse_dates(
    column: pa.Array, codes: Sequence[str], order: str | None, serial_origin: float | None = None
) -> tuple[np.ndarray, np.ndarray | None, Evidence]:
    """(days with NaN for missing, mask of cells that are no date or None, evidence).

    With a `serial_origin`, a true number counts days from that day.
    """
    evidence, bad = Evidence(), None
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        stored = column.cast(pa.date32(), safe=False).cast(pa.int32()).cast(pa.float64())
        days = stored.to_numpy(zero_copy_only=False).clip(
            day_number(date.min), day_number(date.max)
        )
    else:
        days, bad = _written(column, codes, order, evidence)
        numbers = column.field("number") if is_mixed(column) else column
        if serial_origin is not None and pa.types.is_floating(numbers.type):
            serials = np.floor(numbers.to_numpy(zero_copy_only=False))
            is_serial = bad & (serials >= _SERIAL_DATES[0]) & (serials <= _SERIAL_DATES[1])
            days, bad = np.where(is_serial, serial_origin + serials, days), bad & ~is_serial
            evidence.note("serial", is_serial)
            evidence.note("serial before 1970", is_serial & (days < 0))
    for code in codes:
        if (coded := days == _code_day(code, order)).any():
            days = np.where(coded, np.nan, days)
            evidence.codes_met.add(code)
    return days, bad, evidence


def _code_day(code: str, order: str | None) -> float:
    """A code such as 12/31/9999 is that day in a file of either order."""
    day = written_day(code.strip(), order)
    return written_day(code.strip(), None) if np.isnan(day) else day


def _written(
    column: pa.Array, codes: Sequence[str], order: str | None, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray]:
    rows, texts = factorize(column, (*MISSING_VALUES, "nat"))
    if coded := {folded(spelling(code)): code for code in codes}:
        met = [text and coded.get(folded(spelling(text))) for text in texts]
        evidence.codes_met.update(filter(None, met))
        texts = [None if code else text for text, code in zip(texts, met, strict=True)]
    # pandas writes the number 20201231 as 20201231.0 once its column has a gap.
    plain = [text[:8] if text and text[8:] == ".0" else text or "" for text in texts]
    mdy, dmy = np.array([_readings(text) for text in plain]).reshape(-1, 2).T
    evidence.note("mdy", (np.isnan(dmy) & ~np.isnan(mdy))[rows])
    evidence.note("dmy", (np.isnan(mdy) & ~np.isnan(dmy))[rows])
    evidence.note("unsure_order", (np.abs(mdy - dmy) > 0)[rows])
    days = {"mdy": mdy, "dmy": dmy, None: np.where(np.isnan(mdy), dmy, mdy)}[order]
    present = np.array([text is not None for text in texts], bool)
    return days[rows], (np.isnan(days) & present)[rows]


def settle_date_order(evidence: Mapping[str, Counter[str]]) -> tuple[str | None, list[Doubt]]:
    """('dmy' if dates were misread as month first, doubts)."""
    month_first, day_first, unsure = (
        sum(seen[form] for seen in evidence.values()) for form in ("mdy", "dmy", "unsure_order")
    )
    if month_first and day_first:
        doubtful = "mdy" if month_first < day_first else "dmy"
    elif unsure and not month_first and not day_first:
        doubtful = "unsure_order"
    else:
        return ("dmy" if day_first and unsure else None), []
    return None, [Doubt(name, doubtful) for name, seen in evidence.items() if seen[doubtful]]
