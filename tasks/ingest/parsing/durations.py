"""Lengths of time as days, from Arrow's types and as pandas and databases write them."""

import re
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ....data_schema.spec import DAYS_IN

SECONDS_IN_DAY = 86_400
_TICKS_IN_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_AMOUNT = r"[-+]?\d+(?:\.\d+)?"
_CLOCK = r"(?P<sign>[-+])?(?P<hours>\d+):(?P<minutes>\d\d):(?P<seconds>\d\d(?:\.\d+)?)"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        # pandas, Python, R, PostgreSQL and DuckDB: 1 year 2 mons 3 days 04:05:06
        rf"(?:(?P<years>{_AMOUNT}) years? ?)?(?:(?P<months>{_AMOUNT}) mon(?:th)?s? ?)?"
        rf"(?:(?P<weeks>{_AMOUNT}) weeks? ?)?(?:(?P<days>{_AMOUNT}) days?,? ?)?(?:{_CLOCK})?",
        # ISO 8601: P1Y2M3DT4H5M6S
        rf"P(?:(?P<years>{_AMOUNT})Y)?(?:(?P<months>{_AMOUNT})M)?(?:(?P<weeks>{_AMOUNT})W)?"
        rf"(?:(?P<days>{_AMOUNT})D)?(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?"
        rf"(?:(?P<seconds>{_AMOUNT})S)?)?",
        # Spark: INTERVAL '3 04:05:06' DAY TO SECOND
        rf"INTERVAL '(?P<days>{_AMOUNT})(?: {_CLOCK})?' DAY(?: TO SECOND)?",
        # Oracle: +03 04:05:06.000000
        rf"(?P<days>[-+]\d+) {_CLOCK}",
    )
]


def is_duration(column: pa.Array) -> bool:
    return bool(pa.types.is_duration(column.type) or pa.types.is_interval(column.type))


def stored_days(column: pa.Array) -> pa.Array:
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        per_day = SECONDS_IN_DAY * _TICKS_IN_SECOND[column.type.unit]
        return pa.array(ticks.to_numpy(zero_copy_only=False) / per_day)
    per_day = SECONDS_IN_DAY * _TICKS_IN_SECOND["ns"]
    days = [
        span and span.months * DAYS_IN["months"] + span.days + span.nanoseconds / per_day
        for span in column.to_pylist()
    ]
    return pa.array(days, pa.float64())


@lru_cache(maxsize=2**16)
def written_days(text: str) -> float:
    """NaN if the text is no duration."""
    for form in _FORMS:
        if not (match := form.fullmatch(text)):
            continue
        parts = {unit: amount for unit, amount in match.groupdict().items() if amount}
        sign = -1 if parts.pop("sign", "+") == "-" else 1
        if parts:
            hours, minutes, seconds = (
                float(parts.get(unit, 0)) for unit in ("hours", "minutes", "seconds")
            )
            days = sum(float(parts.get(unit, 0)) * length for unit, length in DAYS_IN.items())
            return days + sign * (3600 * hours + 60 * minutes + seconds) / SECONDS_IN_DAY
    return np.nan
