"""Columns as text, with missing values recognised."""

import re
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SAS_SPECIALS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]
# A center may well be called NA, so names have fewer ways to be missing than values.
MISSING_NAMES = ("", ".")
MISSING_VALUES = (*MISSING_NAMES, "na", "n/a", "nan", "null", "#n/a", "<na>", "blank(s)")
MISSING_VALUES += tuple(_SAS_SPECIALS)  # type: ignore[assignment]
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def plain_number(text: str) -> float | None:
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def flatten(column: pa.ChunkedArray) -> pa.Array:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    stringlike = (pa.types.is_string_view, pa.types.is_binary, pa.types.is_null)
    return array.cast(pa.string()) if any(test(array.type) for test in stringlike) else array


def trimmed(column: pa.Array, missing: Sequence[str]) -> pa.Array:
    """The column as text without outer spaces, null where it is missing. 1.0 becomes '1'."""
    if pa.types.is_floating(column.type):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (values == np.floor(values)) & (np.abs(values) < 2**63)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        others = pa.array(values, from_pandas=True).cast(pa.string())
        column = pc.if_else(pa.array(whole), integers, others)
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    codes = pa.array([code.strip().lower() for code in missing], pa.string())
    return pc.if_else(pc.is_in(pc.utf8_lower(text), codes), pa.scalar(None, pa.string()), text)


def factorize(column: pa.Array, missing: Sequence[str]) -> tuple[np.ndarray, list[str | None]]:
    """(code of each row, text of each code). Missing is None; two codes may share a text."""
    if not is_text(column) and not pa.types.is_integer(column.type):
        column = trimmed(column, ())
    encoded = column.dictionary_encode(null_encoding="encode")
    texts = trimmed(encoded.dictionary, missing).to_pylist()
    # An accent is one character on most systems but two on some; both spell the same name.
    return encoded.indices.to_numpy(), [text and normalize("NFC", text) for text in texts]


def matches(text: str | None, values: Sequence[str]) -> bool:
    """Whether a cell is one of the values, ignoring case and the spelling of a number."""
    if text is None:
        return False
    number = plain_number(text.replace(",", "."))
    return any(
        text.casefold() == value.strip().casefold()
        or (number is not None and number == plain_number(value))
        for value in values
    )
