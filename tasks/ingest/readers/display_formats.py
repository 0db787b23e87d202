"""What the display formats of SAS, Stata and SPSS say about the numbers that they show."""

import re
from collections.abc import Callable
from datetime import date
from functools import partial

import numpy as np

from ..parsing.dates import day_number
from ..parsing.durations import SECONDS_IN_DAY
from .base import ColumnInfo

_ORIGIN_1960 = day_number(date(1960, 1, 1))
_ORIGIN_SPSS = day_number(date(1582, 10, 14))

_SAS_LANGUAGE = (
    r"(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
_SAS_DATETIMES = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM\w*|JDATETIME|"
    rf"(B|E|IS)8601(D[NTXZ]|LX)|ND8601D[NTZ]|{_SAS_LANGUAGE}DFDT|JDATEYT|JNENGOTW?"
)
_SAS_DATES = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WORDDAT[EX]|WEEKDAT[EX]|"
    r"(YY)?WEEK[UVW]|JULIAN|PDJUL[GI]|(B|E|IS|ND)8601DA|NLDATE\w*|JDATE\w+|J?NENGO|MINGUO|"
    rf"HE?B?DATE|{_SAS_LANGUAGE}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|"
    r"YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|WEEKDAY|DOWNAME"
)
_SAS_DURATIONS = re.compile(r"TIME|HHMM|HOUR|MMSS|TOD|TIMEAMPM|(B|E|IS)8601TM")
_SPSS_DATES = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SPSS_DURATIONS = re.compile(r"[DM]?TIME")
_NAME_AND_WIDTH = re.compile(r"(.*?)(\d*)(?:\.(\d*))?")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def _counting(origin: float, per_day: float) -> ColumnInfo:
    return ColumnInfo(to_days=lambda values: origin + values / per_day, shows_dates=True)


def _month_starts(months: np.ndarray) -> np.ndarray:
    """Days since 1970 of months since 1960."""
    known = np.abs(months) < 1e6
    whole = np.floor(np.where(known, months, 0)).astype(np.int64)
    starts = (np.datetime64("1960-01") + whole).astype("datetime64[D]")
    return np.where(known, starts.astype(float), np.nan)


def _period_starts(letter: str, periods: np.ndarray) -> np.ndarray:
    if letter == "y":
        return _month_starts(12 * (periods - 1960))
    if letter == "w":  # Each year has 52 weeks, the first of which starts on 1 January.
        return _month_starts(12 * np.floor(periods / 52)) + 7 * (periods % 52)
    return _month_starts(_STATA_MONTHS[letter] * periods)


def _stata(form: str) -> ColumnInfo:
    form = form.replace("%-", "%")
    if form.startswith(("%td", "%d")):
        return _counting(_ORIGIN_1960, 1)
    if form.startswith(("%tc", "%tC")):
        return _counting(_ORIGIN_1960, 1000 * SECONDS_IN_DAY)
    if form.startswith(("%tw", "%tm", "%tq", "%th", "%ty")):
        return ColumnInfo(to_days=partial(_period_starts, form[2]))
    padded = re.fullmatch(r"%0(\d+)\.0f", form)
    return ColumnInfo(digits=int(padded[1]) if padded else 0)


def _split(form: str) -> tuple[str, int]:
    """(name, width if no decimals are shown) of a format such as Z3. or DATE9."""
    parts = _NAME_AND_WIDTH.fullmatch(form.upper().strip())
    assert parts is not None, "every part is optional"
    return parts[1], 0 if int(parts[3] or 0) else int(parts[2] or 0)


def _sas(form: str) -> ColumnInfo:
    name, width = _split(form)
    if _SAS_DATETIMES.fullmatch(name):
        return _counting(_ORIGIN_1960, SECONDS_IN_DAY)
    if _SAS_DATES.fullmatch(name):
        return _counting(_ORIGIN_1960, 1)
    is_percentage = name in ("PERCENT", "PERCENTN", "NLPCT")
    return ColumnInfo(digits=width if name == "Z" else 0, is_percentage=is_percentage)


def _spss(form: str) -> ColumnInfo:
    name, width = _split(form)
    if _SPSS_DATES.fullmatch(name):
        return _counting(_ORIGIN_SPSS, SECONDS_IN_DAY)
    return ColumnInfo(digits=width if name == "N" else 0)


_PACKAGES: dict[str, Callable[[str], ColumnInfo]] = {"SAS": _sas, "Stata": _stata, "SPSS": _spss}


def describe_format(package: str, form: str) -> ColumnInfo:
    return _PACKAGES[package](form)


def counts_seconds(package: str, form: str) -> bool:
    """Whether the format shows a number of seconds as a length of time."""
    durations = {"SAS": _SAS_DURATIONS, "SPSS": _SPSS_DURATIONS}.get(package)
    return durations is not None and durations.fullmatch(_split(form)[0]) is not None
