"""Columns as text, with missing values recognised, and the spellings of one value."""

import re
from collections.abc import Sequence
from functools import lru_cache
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .columns import is_mixed, is_text

_SAS_SPECIALS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]
# A center may well be called NA, so names have fewer ways to be missing than values.
MISSING_NAMES = ("", ".")
MISSING_VALUES = (
    *MISSING_NAMES,
    "na",
    "n/a",
    "nan",
    "null",
    "#n/a",
    "<na>",
    "blank(s)",
    r"\n",
    *_SAS_SPECIALS,
)
BOOLEANS = {"false": 0, "true": 1}
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_PADDED = re.compile(r"0\d+", re.ASCII)
# As programs print a float. A comma before three digits may be a thousands mark.
_PRINTED_FLOAT = re.compile(r"-?(0|[1-9]\d*)((\.|,(?!\d{3}$))(0|\d*[1-9]))?(e[-+]\d+)?", re.ASCII)
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00(\.0+)?", re.ASCII)
_FLOAT32_DIGITS = 9

Factor = tuple[np.ndarray, list[str | None]]
"""(code of each row, text of each code). Missing is None; two codes may share a text."""


def plain_number(text: str) -> float | None:
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def is_padded(text: str) -> bool:
    """Whether it is a code with leading zeros, such as 007."""
    return _PADDED.fullmatch(text.strip()) is not None


def folded(text: str) -> str:
    return normalize("NFC", text).strip().casefold()


@lru_cache(maxsize=2**16)
def spelling(text: str) -> str:
    """One text for all the ways in which programs write one stored value.

    So 1.0, 1 and True are alike. People's spellings are not: 007 and 1.10 may be codes.
    """
    text = normalize("NFC", text).strip()
    if text.lower() in BOOLEANS:
        return str(BOOLEANS[text.lower()])
    if midnight := _MIDNIGHT.fullmatch(text):
        return midnight[1]
    if not (printed := _PRINTED_FLOAT.fullmatch(text)):
        return text
    if printed[4] in (None, "0") and not printed[5]:
        return text[: printed.end(1)]
    number = float(text.replace(",", "."))
    if len(printed[4] or "") > _FLOAT32_DIGITS and abs(number) < 1e38:
        narrow = np.float32(number)
        number = float(str(narrow)) if float(narrow) == number else number
    return repr(number)


def trimmed(column: pa.Array, missing: Sequence[str]) -> pa.Array:
    """The column as text without outer spaces, null where it is missing. 1.0 becomes '1'."""
    if is_mixed(column):
        column = column.field("text")
    if pa.types.is_floating(column.type):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            whole = (values == np.floor(values)) & (np.abs(values) < 2**63)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        others = pa.array(values, from_pandas=True).cast(pa.string())
        column = pc.if_else(pa.array(whole), integers, others)
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    codes = pa.array([code.strip().lower() for code in missing], pa.string())
    return pc.if_else(pc.is_in(pc.utf8_lower(text), codes), pa.scalar(None, pa.string()), text)


def factorize(column: pa.Array, missing: Sequence[str]) -> Factor:
    if not is_text(column) and not pa.types.is_integer(column.type):
        column = trimmed(column, ())
    encoded = column.dictionary_encode(null_encoding="encode")
    texts = trimmed(encoded.dictionary, missing).to_pylist()
    # An accent is one character on most systems but two on some; both spell the same name.
    return encoded.indices.to_numpy(), [text and normalize("NFC", text) for text in texts]


def is_missing(factor: Factor) -> np.ndarray:
    codes, texts = factor
    return np.array([text is None for text in texts], bool)[codes]


def matches(text: str | None, words: Sequence[str]) -> bool:
    """Whether a cell is one of our own words, ignoring case and the spelling of a number."""
    if text is None:
        return False
    number = plain_number(text.replace(",", "."))
    return any(
        text.casefold() == word or (number is not None and number == plain_number(word))
        for word in words
    )
