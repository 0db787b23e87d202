"""Numbers as people write them, and the evidence that settles `1,234`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .columns import is_mixed, is_text, widened
from .evidence import Evidence
from .text import MISSING_VALUES, is_padded, plain_number, spelling, trimmed

_EXPONENT = r"([eE][-+]?\d+)?"
_GAPS = "[ '\u2019\u00a0\u202f\u2009]"
_SAMPLE = 64
# Decimals drop their trailing zeros, so this many with exactly three digits are no chance.
_MANY_GROUPS = 30


def _pattern(decimal: str, group: str) -> str:
    plain = rf"(\d+[{decimal}]?\d*|[{decimal}]\d+){_EXPONENT}"
    grouped = rf"[1-9]\d{{0,2}}(([{group}]|{_GAPS})\d{{3}})+([{decimal}]\d*)?"
    return rf"^[-+]?({plain}|{grouped})$"


def _mask(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def _floats(array: pa.Array) -> np.ndarray:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def parse_numbers(
    column: pa.Array, codes: Sequence[str], decimal: str | None, careful: bool
) -> tuple[np.ndarray, np.ndarray | None, Evidence]:
    """(values with NaN for missing, mask of cells that are words or None, evidence).

    With no `decimal`, the mark in `1,234` or `1.234` is read as a decimal mark for now, and the
    evidence lets `settle_decimals` confirm that for the whole file. `careful` rules out the quick
    way, which suits plain numbers.
    """
    evidence, words = Evidence(), None
    # Where cells are text, the code 099 is not the number 99.
    numeric_codes = [code for code in codes if not (is_text(column) and is_padded(code))]
    careful = careful or decimal == "," or len(numeric_codes) < len(codes)
    if is_mixed(column):
        values, words = _mixed(column, codes, decimal, evidence)
    elif pa.types.is_decimal(column.type):
        values = _floats(column.cast(pa.string()))
    elif not is_text(column):
        values = _floats(widened(column))
    elif not careful and (plain := _plain(column, evidence)) is not None:
        values = plain
    else:
        values, words = _spelled(column, codes, decimal, evidence)
    for code in numeric_codes:
        number = plain_number(spelling(code))
        if number is not None and (coded := values == number).any():
            values = np.where(coded, np.nan, values)
            evidence.codes_met.add(code)
    return values, words, evidence


def _plain(column: pa.Array, evidence: Evidence) -> np.ndarray | None:
    try:
        _floats(column[:_SAMPLE])  # A failing cast is slow, as it words an error for each bad cell.
        values = _floats(column)
    except pa.ArrowInvalid:
        return None
    evidence["bare"] = int(not np.isnan(values).all())
    raw = b"" if (buffer := column.buffers()[2]) is None else buffer.to_pybytes()
    if b"." not in raw:
        evidence["no mark"] = evidence["bare"]
        return values
    # One value such as 0.5 settles the matter, and there is nearly always one near the top.
    for rows in (_SAMPLE, len(column)):
        point = pc.find_substring(column[:rows], ".").fill_null(-1).to_numpy()
        digits = pc.binary_length(column[:rows]).fill_null(0).to_numpy() - point - 1
        size = np.abs(values[:rows])
        unsure = (point >= 0) & (digits == 3) & (size >= 1) & (size < 1000)
        evidence.note("point", (point >= 0) & ~unsure)
        if evidence["point"]:
            return values
    if b"e" in raw or b"E" in raw:  # 1.5e2 has three characters after its point too.
        return None
    evidence.note("unsure_point", unsure)
    evidence.note("no mark", (point < 0) & ~np.isnan(values))
    evidence["many groups"] = int(len(np.unique(values[unsure])) >= _MANY_GROUPS)
    return values


def _mixed(
    column: pa.Array, codes: Sequence[str], decimal: str | None, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray]:
    """True numbers have no decimal mark to doubt; the other cells are judged as text."""
    text, numbers = column.field("text"), column.field("number")
    is_number, nothing = numbers.is_valid(), pa.scalar(None, pa.string())
    values, words = _spelled(pc.if_else(is_number, nothing, text), codes, decimal, evidence)
    percent = pc.and_(is_number, pc.ends_with(text, "%"))
    shown = _floats(pc.if_else(percent, pc.utf8_rtrim(text, "%"), nothing))
    evidence.note("percent", _mask(percent))
    evidence.note("percent cell", _mask(percent))
    evidence.note("bare", _mask(is_number) & ~_mask(percent))
    numbers = np.where(_mask(percent), shown, _floats(numbers))
    for code in codes:
        if (coded := _mask(pc.and_(percent, pc.equal(text, code.strip())))).any():
            numbers[coded] = np.nan
            evidence.codes_met.add(code)
    return np.where(_mask(is_number), numbers, values), words


def _spelled(
    column: pa.Array, codes: Sequence[str], decimal: str | None, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray]:
    encoded = column.dictionary_encode(null_encoding="encode")
    text, rows = trimmed(encoded.dictionary, ()), encoded.indices.to_numpy()
    for code in codes:
        without = trimmed(text, [normalize("NFC", code), normalize("NFD", code)])
        if without.null_count > text.null_count:
            evidence.codes_met.add(code)
        text = without
    text = trimmed(text, MISSING_VALUES)
    percent = _mask(pc.ends_with(text, "%"))
    text = pc.replace_substring(pc.replace_substring_regex(text, r"\pZ*%$", ""), "\u2212", "-")
    as_point = _mask(pc.match_substring_regex(text, _pattern(".", ","))) & (decimal != ",")
    as_comma = _mask(pc.match_substring_regex(text, _pattern(",", "."))) & (decimal != ".")
    has_comma, has_point = (_mask(pc.match_substring(text, mark)) for mark in ",.")
    both, number = as_point & as_comma, as_point | as_comma
    forms = {
        "point": as_point & ~as_comma,
        "comma": as_comma & ~as_point,
        "unsure_point": both & has_point,
        "unsure_comma": both & has_comma,
        "no mark": number & ~has_point & ~has_comma,
        "percent": percent & number,
        "bare": ~percent & number,
    }
    for form, cells in forms.items():
        evidence.note(form, cells[rows])
    evidence["many groups"] = int(forms["unsure_point"].sum() >= _MANY_GROUPS)
    use_comma = as_comma & (~as_point | has_comma)
    comma_form = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    clean = pc.if_else(pa.array(use_comma), comma_form, pc.replace_substring(text, ",", ""))
    clean = pc.replace_substring_regex(clean, rf"^\+|{_GAPS}", "")
    values = _floats(pc.if_else(pa.array(number), clean, pa.scalar(None, pa.string())))
    return values[rows], (~number & _mask(text.is_valid()))[rows]


class Doubt(NamedTuple):
    """A column whose cells of this form cannot be read without an option."""

    column: str
    form: str


def settle_decimals(
    evidence: Mapping[str, Counter[str]], usual_mark: str | None
) -> tuple[dict[str, str], list[Doubt]]:
    """(the decimal mark of columns that were misread, doubts).

    `usual_mark` is the decimal mark that the file's delimiter suggests, if it suggests one.
    """
    points = any(seen["point"] for seen in evidence.values())
    commas = any(seen["comma"] for seen in evidence.values())
    marks, doubts = {}, []
    for name, seen in evidence.items():
        if seen["point"] and seen["comma"]:
            doubts.append(Doubt(name, "comma"))
        elif seen["point"] and seen["unsure_comma"]:
            marks[name] = "."
        elif seen["comma"] and seen["unsure_point"]:
            marks[name] = ","
        elif seen["point"] or seen["comma"]:
            continue
        elif seen["unsure_comma"] and (points or not commas or seen["unsure_point"]):
            doubts.append(Doubt(name, "unsure_comma"))
        elif seen["unsure_point"]:
            # 987 beside 1.234 is how thousands marks look; 27.100 beside 31.250 is not.
            looks_grouped = seen["no mark"] and (seen["many groups"] or not points)
            if commas or looks_grouped or not (points or usual_mark == "."):
                doubts.append(Doubt(name, "unsure_point"))
    return marks, doubts
