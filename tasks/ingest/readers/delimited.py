"""Delimited text as people save it, and OPTN's headerless .DAT with its .htm dictionary."""

import csv
import re
from collections.abc import Iterator
from copy import copy
from functools import partial
from html.parser import HTMLParser
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ....data_schema.errors import InputError
from ....data_schema.limits import MAX_LINE_BYTES
from ....data_schema.notices import notice
from ...pieces import even_ranges
from . import text_blocks
from .base import (
    HEADER_SEARCH_ROWS,
    NO_HEADER,
    Chunk,
    Piece,
    RaggedRow,
    Reader,
    ReadOptions,
    WrongCutError,
    find_header,
    header_advice,
    is_summary_row,
)
from .encodings import decode, western_notice
from .failures import guarded
from .files import SourceFile

_DELIMITERS = ",\t;| "
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_JSON = re.compile(r'[\s\[]*{\s*"[^"]*"\s*:')
_USUAL_DECIMAL_MARK = {",": ".", ";": ","}
# Enough of a block's end for its last row, and for the empty ones that a spreadsheet adds.
_TAIL_BYTES = 2**14
_USUAL_COMPRESSION = 4


class _Layout(NamedTuple):
    hits: int
    delimiter: str
    names: list[str]
    header_lines: int


class DelimitedReader(Reader):
    is_portable = True

    def __init__(self, path: SourceFile, options: ReadOptions) -> None:
        super().__init__(path)
        self._path, self._encoding = path, options.encoding
        self._block_bytes = text_blocks.BLOCK_BYTES
        self._own: range | None = None
        """The numbers of the blocks that this reader reads, if it is a piece of another."""
        raw_lines = self._first_lines()
        lines = [decode(line)[0] for line in raw_lines]
        if _JSON.match("".join(lines[:3])):  # Its first record must not be shown as a header.
            raise InputError(f"{path} holds JSON. Export it as CSV or Parquet, or give a frame.")
        dictionary = _dictionary_names(path)
        self._quoting = dictionary is None
        if dictionary is None:
            layout = self._detect(lines, options)
        else:
            layout = _Layout(0, options.delimiter or "\t", dictionary, 0)
            if lines and lines[0].rstrip("\r\n").split(layout.delimiter) == dictionary:
                layout = layout._replace(header_lines=1)
        self._delimiter = layout.delimiter
        self._skip = sum(len(line) for line in raw_lines[: layout.header_lines])
        self._has_content = re.compile(rb'[^\s"%s]' % re.escape(layout.delimiter.encode()))
        self._header_lines = layout.header_lines
        self.usual_decimal_mark = _USUAL_DECIMAL_MARK.get(layout.delimiter)
        if dictionary is None:
            self.header_advice = header_advice(layout.names, layout.hits)
        body = self._split(lines[layout.header_lines :], layout.delimiter)
        rows = [row for row, _ in body if any(cell.strip() for cell in row)]
        if layout.delimiter == " " and layout.hits:
            self._refuse_aligned(layout.names, rows)
        self.set_columns(self._fit_to_rows(layout.names, rows))
        self._is_compressed = text_blocks.is_compressed(path)
        sample = raw_lines[layout.header_lines :]
        text_bytes = path.size * (_USUAL_COMPRESSION if self._is_compressed else 1)
        self.estimated_rows = text_bytes * len(sample) // max(1, sum(map(len, sample)))

    def _refuse_aligned(self, names: list[str], rows: list[list[str]]) -> None:
        padded = any("" in row for row in (names, *rows))
        if padded and (names.count("") > 1 or len({len(row) for row in rows}) > 1):
            raise InputError(
                f"{self.name} has fixed-width columns, aligned with spaces, in which an empty "
                "cell cannot be told from padding. Export it with commas or tabs."
            )

    def _fit_to_rows(self, names: list[str], rows: list[list[str]]) -> list[str]:
        """Allow for rows that all end in a delimiter, or start with R's unnamed row names."""
        if rows and all(len(row) == len(names) + 1 for row in rows):
            firsts = [row[0].strip() for row in rows]
            if not any(row[-1].strip() for row in rows):
                return [*names, ""]
            if self._quoting and all(firsts) and len(set(firsts)) == len(rows):
                if firsts != [str(number + 1) for number in range(len(rows))]:
                    self.notices.add(notice("row_names", file=self.name))
                return ["", *names]
        if rows and not names[-1].strip() and all(len(row) == len(names) - 1 for row in rows):
            return names[:-1]
        return names

    def _first_lines(self) -> list[bytes]:
        start = b""
        for block in text_blocks.raw_blocks(self._path, self._encoding, 2**18):
            start += block
            breaks = max(start.count(b"\n"), start.count(b"\r"))
            if breaks > HEADER_SEARCH_ROWS or len(start) > MAX_LINE_BYTES:
                cut = max(start.rfind(b"\n"), start.rfind(b"\r")) + 1
                if not cut:
                    raise InputError(text_blocks.long_line(self.name))
                start = start[:cut]
                break
        if b"\0" in start[:4096]:
            raise InputError(
                f"{self.name} is not a text file. Unpack it if it is compressed, and give it the "
                "extension of its format: .parquet, .feather, .sas7bdat, .xpt, .dta, .sav, .rds "
                "or .xlsx."
            )
        return [match[0] for match in islice(_LINE.finditer(start), HEADER_SEARCH_ROWS)]

    def _split(self, lines: list[str], delimiter: str) -> list[tuple[list[str], int]]:
        """Each record with the number of lines up to its end."""
        quoting: Any = csv.QUOTE_MINIMAL if self._quoting else csv.QUOTE_NONE
        reader = csv.reader(
            lines, delimiter=delimiter, quoting=quoting, skipinitialspace=delimiter != " "
        )
        records = []
        try:
            for row in reader:
                records.append((row, reader.line_num))
        except csv.Error:  # A field too long for Python's parser; the records so far suffice.
            pass
        return records

    def _detect(self, lines: list[str], options: ReadOptions) -> _Layout:
        declared = _SEPARATOR_LINE.fullmatch(lines[0]) if lines else None
        skipped = 1 if declared else 0
        layouts = []
        for delimiter in options.delimiter or (declared[1] if declared else _DELIMITERS):
            records = self._split(lines[skipped:], delimiter)
            header, hits = find_header([row for row, _ in records], options.expected)
            if header >= 0:
                names, end = records[header]
                alike = sum(len(row) - len(names) in (0, 1) for row, _ in records[header:])
                rank = (hits, len(names) > 1, delimiter != " ", alike, len(names))
                layouts.append((rank, _Layout(hits, delimiter, names, skipped + end)))
        if not layouts:
            raise InputError(f"{self.name} is empty, or starts with empty lines.{NO_HEADER}")
        return max(layouts, key=lambda ranked: ranked[0])[1]

    def cut(self, places: list[int], pieces: int) -> list[Reader]:
        """At line feeds, in the hope that none is inside quotes. `_records` finds out."""
        parts = even_ranges(-(-self._path.size // self._block_bytes), pieces)
        if len(parts) == 1 or self._is_compressed or self._skip > self._block_bytes // 2:
            return [self]
        if not text_blocks.can_cut(self._path, self._encoding):
            return [self]
        readers: list[Reader] = []
        for part in parts:
            readers.append(reader := copy(self))
            reader._own = part
        return readers

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        # A row of totals is the last that holds anything, so blocks wait for one that does.
        waiting: list[bytes] = []
        for block in self._records():
            if waiting and self._has_content.search(block):
                yield from (partial(self._parse, held, places) for held in waiting)
                waiting = []
            waiting.append(block)
        ends_table = not self._rows_follow()
        for place, block in enumerate(waiting):
            yield partial(self._parse, block, places, is_last=ends_table and place == 0)

    def _records(self) -> Iterator[bytes]:
        """A piece that starts between two records, and has no open quote at its end, also ends
        between two records. So the first wrong cut of a file always shows, in the piece before it.

        Only a reader of the whole file can tell that from a fault, and name the fault's line.
        """
        try:
            yield from text_blocks.record_blocks(
                self._body(), self._delimiter, self._quoting, self.name, self._header_lines
            )
        except InputError:
            if self._own is None:
                raise
            raise WrongCutError from None

    def _rows_follow(self) -> bool:
        """Whether a later piece of the file holds anything."""
        end = self._own.stop * self._block_bytes if self._own else self._path.size
        if end >= self._path.size:
            return False
        with guarded(self.name), self._path.open() as file:
            file.seek(text_blocks.line_start(file, end, self._block_bytes))
            later = iter(lambda: file.read(_TAIL_BYTES), b"")
            return any(self._has_content.search(block.rstrip(b"\x1a")) for block in later)

    def _body(self) -> Iterator[bytes]:
        reading = (self._path, self._encoding, self._block_bytes)
        if self._own is None:
            blocks, skip = text_blocks.raw_blocks(*reading), self._skip
        else:
            blocks = text_blocks.blocks_of_lines(*reading, self._own)
            skip = 0 if self._own.start else self._skip
        for block in blocks:
            yield block[skip:]
            skip = max(0, skip - len(block))

    def _parse(self, block: bytes, places: list[int], is_last: bool = False) -> Piece:
        if not block.isascii():
            text, western = decode(block)
            if western:
                block = text.encode()
                self.notices.add(western_notice(self.name))
        if self._quoting and self._delimiter != " " and b'"' in block:
            block = self._unpad_quotes(block)
        piece = self._read(block, places)
        if is_last and not piece.ragged and self._may_end_in_totals(block):
            return piece._replace(total_row=self._find_total_row(block))
        return piece

    def _read(self, block: bytes, places: list[int]) -> Piece:
        ragged: list[RaggedRow] = []
        blank_lines = 0
        # Only a file's last line can lack a line break, and it is a block of its own.
        is_unfinished = not block.endswith((b"\n", b"\r"))

        def set_aside(row: Any) -> str:
            nonlocal blank_lines
            if row.text.replace(self._delimiter, "").strip():
                is_cut = is_unfinished and row.actual_columns < row.expected_columns
                fault = "note" if row.actual_columns == 1 else "cut" if is_cut else "ragged"
                ragged.append(RaggedRow(row.number - 1 - blank_lines, fault))
            else:
                blank_lines += 1
            return "skip"

        wanted = [str(place) for place in places]
        options = (
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=len(block) + 1,
                column_names=[str(place) for place in range(len(self.columns))],
            ),
            arrow_csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char='"' if self._quoting else False,
                newlines_in_values=True,
                # With one column, an empty line is a patient whose value is missing.
                ignore_empty_lines=len(self.columns) > 1,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
        )
        with guarded(self.name):
            table = arrow_csv.read_csv(pa.BufferReader(block), *options)
        return Piece(table, blank_lines=blank_lines, ragged=ragged)

    def _may_end_in_totals(self, block: bytes) -> bool:
        """A look at the last line, which spares reading every column of the block."""
        tail = block.rstrip(b' \t\r\n"' + self._delimiter.encode())[-_TAIL_BYTES:].splitlines()
        cells = tail[-1].decode(errors="ignore").replace('"', "") if tail else ""
        return is_summary_row(cells.split(self._delimiter), lambda place: ())

    def _find_total_row(self, block: bytes) -> int | None:
        table = self._read(block, list(range(len(self.columns)))).table
        for row in reversed(range(len(table))):
            cells = [column[row].as_py() for column in table.columns]
            if any(cell.strip() for cell in cells):
                above = table[:row]
                is_total = is_summary_row(cells, lambda place: above[place].to_pylist())  # noqa: B023
                return row if is_total else None
        return None

    def _unpad_quotes(self, block: bytes) -> bytes:
        """Read `a, "b"` as `a,"b"`: the parser would keep such quotes as part of the value."""
        delimiter = self._delimiter.encode()
        if delimiter + b' "' not in block:
            return block
        field = rb'(?:^|(?<=[\r\n%s])) *("(?:[^"]|"")*+")' % re.escape(delimiter)
        return re.sub(field, rb"\1", block)


class _TableRows(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self._in_cell = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append([])
            self._in_cell = False
        elif tag in ("td", "th") and self.rows:
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag: str) -> None:
        self._in_cell &= tag not in ("td", "th", "table")

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self.rows[-1][-1] += data


def _dictionary_names(path: SourceFile) -> list[str] | None:
    """Column names from the LABEL column of the .htm beside a .DAT file, if there is one."""
    name = path.location.name.lower().removesuffix(".gz")
    if not name.endswith(".dat"):
        return None
    wanted = {name[:-4] + suffix for suffix in (".htm", ".html")}
    beside = sorted(f for f in path.location.parent.iterdir() if f.name.lower() in wanted)
    if not beside:
        return None
    parser = _TableRows()
    parser.feed(decode(b"".join(text_blocks.raw_blocks(path.other(beside[0]), None, 2**20)))[0])
    rows = [[cell.strip() for cell in row] for row in parser.rows]
    for index, row in enumerate(rows):
        if "LABEL" in (heading := [cell.upper() for cell in row]):
            body = [cells for cells in rows[index:] if len(cells) == len(row) and cells != row]
            if body:
                return [cells[heading.index("LABEL")] for cells in body]
    raise InputError(f"{beside[0]} has no table with a LABEL column to name the columns of {path}.")
