"""What all readers share: their interface, and how a header and its columns are found."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from ....data_schema.errors import InputError, listed, suggestion
from ....data_schema.limits import MAX_COLUMNS
from ....data_schema.notices import Notice
from ..parsing.text import folded
from ..totals import TOTAL

CHUNK_CELLS = 2**21
HEADER_SEARCH_ROWS = 60
NO_HEADER = f" Check that the file has a header line, within its first {HEADER_SEARCH_ROWS} lines."
UNREADABLE = "truncated, damaged or of another format"
_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|__null_dask_index__|\.\.\.1")
_OTHER_SUMMARY = re.compile(r"(sum|mean|average|median|count):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class ReadOptions:
    expected: tuple[str, ...] = ()
    """Column names that the header should hold; they help to find it."""
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class ColumnInfo:
    """What a source says of a column, beyond its values."""

    is_category: bool = False
    title: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    """The value label of each code."""
    digits: int = 0
    """Whole numbers are shown with leading zeros, to this width."""
    is_percentage: bool = False
    """The column holds fractions, and shows 0.85 as 85%."""
    to_days: Callable[[np.ndarray], np.ndarray] | None = None
    """For numbers that stand for dates: the days since 1970."""
    shows_dates: bool = False
    """Whether they are nothing but dates. Calendar years, say, are also plain numbers."""
    serial_origin: float | None = None
    """In a sheet, where any number may be a date: the day that 0 stands for."""


class RaggedRow(NamedTuple):
    place: int
    fault: str
    """'note' for a row of one field, 'cut' for a short one that ends the file, else 'ragged'."""


class Piece(NamedTuple):
    table: pa.Table
    blank_lines: int = 0
    ragged: Sequence[RaggedRow] = ()
    """Rows that are not in the table, as they do not fit its header."""
    total_row: int | None = None
    origin: str = ""
    info: Mapping[str, ColumnInfo] = {}
    notices: frozenset[Notice] = frozenset()
    """What its reader has had to say so far."""


Chunk = Callable[[], Piece]


class Reader:
    """One file or frame. An unnamed column has the name ''."""

    usual_decimal_mark: str | None = None
    """The mark that goes with the file's delimiter."""
    header_advice = ""
    """What else to say when a column is not found."""
    sheet: str | None = None
    """The sheet that is read, in a workbook."""
    is_portable = False
    """Whether it holds no rows, so that it can be sent to a worker, which then reads the file."""
    estimated_rows = 0

    def __init__(self, name: object) -> None:
        self.name = str(name)
        self.columns: list[str] = []
        self.notices: set[Notice] = set()
        self.info: dict[int, ColumnInfo] = {}
        """By the column's place."""

    def set_columns(self, names: Sequence[object]) -> None:
        if len(names) > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has {len(names):,} columns; the limit is {MAX_COLUMNS:,}. "
                "Check its delimiter, or export fewer columns."
            )
        stripped = [normalize("NFC", str(name)).strip().lstrip("\ufeff") for name in names]
        self.columns = ["" if _INDEX_NAME.fullmatch(name) else name for name in stripped]

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        """Chunks of the columns at these places, which are in rising order."""
        raise NotImplementedError

    def cut(self, places: list[int], pieces: int) -> list["Reader"]:
        """About so many readers, which in turn give the very chunks that this one gives."""
        return [self]


class WrongCutError(Exception):
    """A file that was cut into pieces has to be read whole."""


def chunk_rows(n_columns: int) -> int:
    return max(256, min(2**17, CHUNK_CELLS // max(1, n_columns)))


def numbered(columns: Sequence[pa.Array]) -> pa.Table:
    """A reader's columns are known by place, since a file may repeat a name."""
    return pa.table(columns, names=[str(place) for place in range(len(columns))])


def find_column(
    name: str, columns: Sequence[str], origin: str = "the data", advice: str = ""
) -> int:
    """The place of a column: by exact name, or else ignoring case and outer spaces."""
    if name and columns.count(name) == 1:
        return columns.index(name)
    wanted = folded(name)
    places = [place for place, column in enumerate(columns) if column.casefold() == wanted]
    if len(places) == 1 and wanted:
        return places[0]
    if places and wanted:
        raise InputError(f"Column {name!r} appears {len(places)} times in {origin}. Rename one.")
    if NO_HEADER in advice and any(_NUMBER.fullmatch(column) for column in columns):
        hint = ""  # The 'header' may be a patient's row, so none of it is repeated.
    else:
        hint = suggestion(name, columns) or f" Its columns are {listed(filter(None, columns))}."
    raise InputError(f"Column {name!r} is not in {origin}.{hint}{advice}")


def header_advice(names: Sequence[str], hits: int) -> str:
    """For text and sheets, where what was taken for the header may be none."""
    return NO_HEADER if not hits or any(_NUMBER.fullmatch(name.strip()) for name in names) else ""


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> tuple[int, int]:
    """(index of the header, number of expected names in it), skipping titles and empty rows."""
    wanted = set(map(folded, expected))
    hits = [len(wanted & set(map(folded, row))) for row in rows]
    if any(hits):
        return hits.index(max(hits)), max(hits)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(count for count in filled if count).most_common(1)
    if not usual:
        return -1, 0
    least = max(min(2, usual[0][0]), (usual[0][0] + 1) // 2)
    return next(index for index, count in enumerate(filled) if count >= least), 0


def is_summary_row(last: Sequence[str], others: Callable[[int], Iterable[str]]) -> bool:
    """Whether a table's last row starts with a word such as Total that no other row has there.

    `others` gives the cells of a column in the other rows: Total may also be a kind of surgery.
    """
    place, word = next(((p, cell.strip()) for p, cell in enumerate(last) if cell.strip()), (0, ""))
    if not TOTAL.fullmatch(word) and not _OTHER_SUMMARY.fullmatch(word):
        return False
    return all(cell.strip() != word for cell in others(place))
