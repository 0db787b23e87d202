"""Numbers as people write them, and the evidence that settles `1,234`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .text import MISSING_VALUES, is_text, plain_number, trimmed

_EXPONENT = r"([eE][-+]?\d+)?"
_GAPS = "[ '\u2019\u00a0\u202f\u2009]"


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
) -> tuple[np.ndarray, np.ndarray | None, Counter[str]]:
    """(values with NaN for missing, mask of cells that are words or None, evidence).

    With no `decimal`, the mark in `1,234` or `1.234` is read as a decimal mark for now, and the
    evidence lets `settle_decimals` confirm that for the whole file.
    """
    evidence: Counter[str] = Counter()
    words = None
    if not is_text(column):
        values = _floats(column.cast(pa.string()) if pa.types.is_decimal(column.type) else column)
    elif careful or decimal == "," or (plain := _plain(column)) is None:
        values, words = _spelled(trimmed(column, (*MISSING_VALUES, *codes)), decimal, evidence)
    else:
        values = plain
        text = column.buffers()[2]
        evidence["unexamined"] = int(text is not None and b"." in text.to_pybytes())
    numeric_codes = [number for code in codes if (number := plain_number(code)) is not None]
    if numeric_codes:
        values = np.where(np.isin(values, numeric_codes), np.nan, values)
    return values, words, evidence


def _plain(column: pa.Array) -> np.ndarray | None:
    try:
        _floats(column[:64])  # A failing cast is slow, as it words an error for each bad cell.
        return _floats(column)
    except pa.ArrowInvalid:
        return None


def _spelled(
    text: pa.Array, decimal: str | None, evidence: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    encoded = text.dictionary_encode(null_encoding="encode")
    text, rows = encoded.dictionary, encoded.indices.to_numpy()
    percent = _mask(pc.ends_with(text, "%"))
    text = pc.replace_substring(pc.replace_substring_regex(text, r"\pZ*%$", ""), "\u2212", "-")
    as_point = _mask(pc.match_substring_regex(text, _pattern(".", ","))) & (decimal != ",")
    as_comma = _mask(pc.match_substring_regex(text, _pattern(",", "."))) & (decimal != ".")
    has_comma, has_point = (_mask(pc.match_substring(text, mark)) for mark in ",.")
    both, number = as_point & as_comma, as_point | as_comma
    evidence.update(
        point=int((as_point & ~as_comma).sum()),
        comma=int((as_comma & ~as_point).sum()),
        unsure_point=int((both & has_point).sum()),
        unsure_comma=int((both & has_comma).sum()),
        percent=int((percent & number).sum()),
        bare=int((~percent & number).sum()),
    )
    use_comma = as_comma & (~as_point | has_comma)
    comma_form = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    clean = pc.if_else(pa.array(use_comma), comma_form, pc.replace_substring(text, ",", ""))
    clean = pc.replace_substring_regex(clean, rf"^\+|{_GAPS}", "")
    values = _floats(pc.if_else(pa.array(number), clean, pa.scalar(None, pa.string())))
    return values[rows], (~number & _mask(text.is_valid()))[rows]


def settle_decimals(
    evidence: dict[str, Counter[str]], prefers_comma: bool
) -> tuple[dict[str, str], list[str]]:
    """(the decimal mark of columns that were misread, problems that need --decimal)."""
    total = sum(evidence.values(), Counter())
    only_commas = bool(total["comma"]) and not total["point"]
    commas_likely = bool(total["comma"]) or (prefers_comma and not total["point"])
    marks, problems = {}, []
    remedy = "Say which is the decimal mark with --decimal . or --decimal ,"
    for name, seen in evidence.items():
        if seen["point"] and seen["comma"]:
            problems.append(
                f"Column {name!r} has both decimal points and decimal commas. Use one of them."
            )
        elif seen["point"] and seen["unsure_comma"]:
            marks[name] = "."
        elif seen["comma"] and seen["unsure_point"]:
            marks[name] = ","
        elif seen["point"] or seen["comma"]:
            continue
        elif seen["unsure_comma"] and (not only_commas or seen["unsure_point"]):
            problems.append(
                f"Column {name!r} is ambiguous: a number written like 1,234 may have a decimal "
                f"comma or a thousands mark. {remedy}"
            )
        elif seen["unsure_point"] and commas_likely:
            problems.append(
                f"Column {name!r} is ambiguous: in this file a number written like 1.234 may "
                f"have a decimal point or a thousands mark. {remedy}"
            )
    return marks, problems
