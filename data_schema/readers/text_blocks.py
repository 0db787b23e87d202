"""Turns a text file, compressed or not and in any encoding, into UTF-8 blocks of whole records."""

import bz2
import codecs
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import kernel
from ..errors import InputError
from ..limits import MAX_LINE_BYTES

BLOCK_BYTES = 8 * 2**20
_QUOTE, _LF, _CR = 34, 10, 13
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# Windows-1252, with its five unassigned bytes read as in Latin-1.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(path)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {len(names)} files. Unpack it first.")
        return archive.open(names[0])
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    return bz2.open(path) if magic[:3] + magic[4:] == b"BZh1AY&SY" else path.open("rb")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:400]
    for zeros, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if zeros and zeros.count(0) > 0.7 * len(zeros):
            return encoding
    return None


def raw_blocks(path: Path, encoding: str | None, size: int) -> Iterator[bytes]:
    """Blocks cut anywhere: UTF-8 if the encoding is marked or given, else the bytes as they are."""
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or latin-1.") from None
    with _open(path) as file:
        block = file.read(max(size, 400))
        encoding = _marked_encoding(block) or encoding
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        while block:
            yield decoder.decode(block).encode() if decoder else block
            block = file.read(size)
        if decoder:
            decoder.decode(b"", final=True)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(_WESTERN[byte] for byte in error.object[error.start : error.end]), error.end


codecs.register_error("tvcox-western", _as_western)


def decode(block: bytes) -> tuple[str, bool]:
    """(text, whether some bytes were not UTF-8 and were read as Windows-1252).

    Going byte by byte gives a name one spelling, whichever block it falls in.
    """
    try:
        return block.decode(), False
    except UnicodeDecodeError:
        return block.decode("utf-8", "tvcox-western"), True


@kernel
def _scan_quotes(text: np.ndarray, delimiter: int) -> tuple[int, bool, bool]:
    """(end of the last whole record, ends inside quotes, a quoted line break closes mid-field).

    A quote opens a field only at the field's start; elsewhere it is an ordinary character.
    """
    end, quoted, may_open, spans_lines, just_closed, stray = 0, False, True, False, False, False
    for index in range(len(text)):
        byte = text[index]
        line_break = byte == _LF or byte == _CR  # noqa: SIM109
        if quoted:
            spans_lines |= line_break
            quoted = byte != _QUOTE
            may_open = just_closed = not quoted  # Two quotes in a row reopen the field.
        elif byte == _QUOTE and may_open:
            quoted = True
        else:
            may_open = line_break or byte == delimiter
            stray |= just_closed and spans_lines and not may_open
            just_closed = spans_lines = False
            if line_break:
                end = index + 1
    return end, quoted, stray


def record_blocks(
    blocks: Iterator[bytes], delimiter: str, quoting: bool, origin: str
) -> Iterator[bytes]:
    rest, quoted = b"", False
    unbalanced = (
        f"{origin} has a quote that is never closed, which would swallow rows. "
        "It may be truncated; mend the quote or export it again."
    )
    for block in blocks:
        text = rest + block
        if quoting and b'"' in text:
            end, quoted, stray = _scan_quotes(np.frombuffer(text, np.uint8), ord(delimiter))
            if stray:
                raise InputError(unbalanced)
        else:
            end, quoted = text.rfind(b"\n") + 1 or text.rfind(b"\r") + 1, False
        rest = text[end:]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(unbalanced if quoted else long_line(origin))
        if end:
            yield text[:end]
    if quoted:
        raise InputError(unbalanced)
    if rest.strip(b"\x1a"):  # DOS programs end a file with Ctrl-Z.
        yield rest.rstrip(b"\x1a")


def long_line(origin: str) -> str:
    return (
        f"{origin} has a line longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
        "Check that it is a delimited text file."
    )
