"""Dates as days since 1970, and the evidence that settles 01/02/2020."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np
import pyarrow as pa

from .text import MISSING_VALUES, factorize

_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = r"(?:[ T:]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d{1,2})[- /]?(?P<m>[a-z]{3,9})\.?[- /,]{0,2}(?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d{1,2}),? (?P<y>\d{4})",
        r"(?P<first>\d{1,2})[-/.](?P<second>\d{1,2})[-/.](?P<y>\d{4})",
    )
]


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
    for form in _FORMS:
        if match := form.fullmatch(text):
            year = match["y"]
            if "first" in form.groupindex:
                first, second = match["first"], match["second"]
                return _day(year, first, second), _day(year, second, first)
            day = _day(year, match["m"], match["d"])
            return day, day
    return np.nan, np.nan


def parse_dates(
    column: pa.Array, codes: Sequence[str], order: str | None
) -> tuple[np.ndarray, np.ndarray | None, Counter[str]]:
    """(days with NaN for missing, mask of cells that are no date or None, evidence)."""
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        days = column.cast(pa.date32(), safe=False).cast(pa.int32()).cast(pa.float64())
        values = days.to_numpy(zero_copy_only=False)
        return (
            np.where(np.isin(values, [_readings(c)[0] for c in codes]), np.nan, values),
            None,
            Counter(),
        )
    rows, texts = factorize(column, (*MISSING_VALUES, *codes))
    mdy, dmy = np.array([_readings(text or "") for text in texts]).reshape(-1, 2).T
    evidence = Counter(
        mdy=int((np.isnan(dmy) & ~np.isnan(mdy)).sum()),
        dmy=int((np.isnan(mdy) & ~np.isnan(dmy)).sum()),
        unsure=int((np.abs(mdy - dmy) > 0).sum()),
    )
    values = {"mdy": mdy, "dmy": dmy, None: np.where(np.isnan(mdy), dmy, mdy)}[order]
    present = np.array([text is not None for text in texts], bool)
    return values[rows], (np.isnan(values) & present)[rows], evidence


def settle_date_order(evidence: dict[str, Counter[str]]) -> tuple[str | None, list[str]]:
    """('dmy' if dates were misread as month first, problems that need --date-order)."""
    total = sum(evidence.values(), Counter())
    remedy = "Say which comes first with --date-order mdy or --date-order dmy."
    if total["mdy"] and total["dmy"]:
        names = ", ".join(repr(n) for n, seen in evidence.items() if seen["mdy"] or seen["dmy"])
        return None, [f"Dates in {names} mix day first and month first. Use one order."]
    if total["unsure"] and not total["mdy"] and not total["dmy"]:
        names = ", ".join(repr(name) for name, seen in evidence.items() if seen["unsure"])
        return None, [f"Dates in {names} are ambiguous: day or month may be first. {remedy}"]
    return ("dmy" if total["dmy"] and total["unsure"] else None), []
