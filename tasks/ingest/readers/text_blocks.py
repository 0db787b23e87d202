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

from ....data_schema.errors import InputError
from ....data_schema.limits import MAX_LINE_BYTES
from ...compiled import kernel
from .encodings import codec_name
from .failures import guarded, password_protected

BLOCK_BYTES = 8 * 2**20
_QUOTE, _LF, _CR = 34, 10, 13
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_NOT_TEXT = {".parquet", ".feather", ".arrow", ".sas7bdat", ".xpt", ".dta", ".sav", ".zsav"}
_NOT_TEXT |= {".rds", ".rda", ".rdata", ".xlsx", ".xlsm", ".xlsb", ".ods"}
_ENCRYPTED = 1  # A bit in the flags of a zip's member.


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(path)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in names:
            raise InputError(f"{path} is an Excel workbook. Give it the extension .xlsx.")
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {len(names)} files. Unpack it first.")
        if archive.getinfo(names[0]).flag_bits & _ENCRYPTED:
            raise password_protected(path)
        if Path(names[0]).suffix.lower() in _NOT_TEXT:
            raise InputError(f"Only text is read from inside an archive. Unpack {path} first.")
        try:
            return archive.open(names[0])
        except NotImplementedError:  # Windows packs large files with Deflate64.
            raise InputError(f"{path} is packed in a way tvcox cannot read. Unpack it.") from None
    if Path(path.stem).suffix.lower() in _NOT_TEXT and path.suffix in (".gz", ".bz2", ".xz"):
        raise InputError(f"Only text is read from a compressed file. Unpack {path} first.")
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
    given, lines = encoding and codec_name(encoding), 0
    with guarded(path), _open(path) as file:
        block = file.read(max(size, 400))
        encoding = _marked_encoding(block) or given
        if not encoding:
            while block:
                yield block
                block = file.read(size)
            return
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            while block:
                text = decoder.decode(block)
                lines += text.count("\n")
                yield text.encode()
                block = file.read(size)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line = lines + error.object[: error.start].count(b"\n") + 1
            raise InputError(
                f"Cannot decode line {line:,} of {path} as {encoding}. Give its encoding with "
                "--encoding."
            ) from None


@kernel
def _scan_quotes(text: np.ndarray, delimiter: int) -> tuple[int, bool, bool]:
    """(end of the last sound record, ends inside quotes, a quoted line break closes mid-field).

    A quote opens a field only at the field's start; elsewhere it is an ordinary character.
    """
    end, quoted, may_open, spans_lines, just_closed = 0, False, True, False, False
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
            if just_closed and spans_lines and not may_open:
                return end, quoted, True
            just_closed = spans_lines = False
            if line_break:
                end = index + 1
    return end, quoted, False


def record_blocks(
    blocks: Iterator[bytes], delimiter: str, quoting: bool, origin: str, lines_before: int = 0
) -> Iterator[bytes]:
    rest, quoted, line = b"", False, lines_before + 1
    for block in blocks:
        text, stray = rest + block, False
        if quoting and b'"' in text:
            end, quoted, stray = _scan_quotes(np.frombuffer(text, np.uint8), ord(delimiter))
        else:
            end, quoted = text.rfind(b"\n") + 1 or text.rfind(b"\r") + 1, False
        line += _count_lines(np.frombuffer(text, np.uint8, end))
        rest = text[end:]
        if stray or (quoted and len(rest) > MAX_LINE_BYTES):
            raise InputError(_open_quote(origin, line))
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(long_line(origin))
        if end:
            yield text[:end]
    if quoted:
        raise InputError(_open_quote(origin, line))
    if rest.strip(b"\x1a"):  # DOS programs end a file with Ctrl-Z.
        yield rest.rstrip(b"\x1a")


def _count_lines(text: np.ndarray) -> int:
    return int(np.count_nonzero(text == _LF) or np.count_nonzero(text == _CR))


def _open_quote(origin: str, line: int) -> str:
    return (
        f"{origin} has a quote that is never closed on line {line:,}, which would swallow rows. "
        "Mend the quote, or export the file again."
    )


def long_line(origin: str) -> str:
    return (
        f"{origin} has a line longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. "
        "Check that it is a delimited text file."
    )
