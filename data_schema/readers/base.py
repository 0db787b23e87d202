"""What all readers share: their interface, header detection and error wording."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from lzma import LZMAError
from typing import NamedTuple
from unicodedata import normalize

import pyarrow as pa

from ..errors import DISK_FULL, InputError, TvcoxError, listed, suggestion
from ..limits import MAX_COLUMNS

CHUNK_CELLS = 2**21
HEADER_SEARCH_ROWS = 60
UNREADABLE = "truncated, damaged or of another format"
_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|__null_dask_index__|\.\.\.1")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class ReadOptions:
    expected: tuple[str, ...] = ()
    """Column names that the header should hold; they help to find it."""
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Piece(NamedTuple):
    table: pa.Table
    empty_rows: int = 0
    ragged_rows: int = 0
    origin: str = ""


Chunk = Callable[[], Piece]


class Reader:
    """One file or frame. An unnamed column has the name ''."""

    prefers_decimal_comma = False

    def __init__(self, name: object) -> None:
        self.name = str(name)
        self.columns: list[str] = []
        self.notices: set[str] = set()
        self.categories: set[str] = set()
        """Columns that the source itself marks as categorical."""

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


def chunk_rows(n_columns: int) -> int:
    return max(256, min(2**17, CHUNK_CELLS // max(1, n_columns)))


def find_column(name: str, columns: Sequence[str], origin: str = "the data") -> int:
    """The place of a column: by exact name, or else ignoring case and outer spaces."""
    if name and columns.count(name) == 1:
        return columns.index(name)
    folded = normalize("NFC", name).strip().casefold()
    places = [place for place, column in enumerate(columns) if column.casefold() == folded]
    if len(places) == 1 and folded:
        return places[0]
    if places and folded:
        raise InputError(f"Column {name!r} appears {len(places)} times in {origin}. Rename one.")
    if any(_NUMBER.fullmatch(column) for column in columns):
        # The 'header' may be a patient's row, so none of it is repeated.
        hint = " Check that the file has a header line."
    else:
        hint = suggestion(name, columns) or f" Its columns are {listed(filter(None, columns))}."
    raise InputError(f"Column {name!r} is not in {origin}.{hint}")


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> tuple[int, int]:
    """(index of the header, number of expected names in it), skipping titles and empty rows."""
    wanted = {name.strip().casefold() for name in expected}
    hits = [len(wanted & {cell.strip().casefold() for cell in row}) for row in rows]
    if any(hits):
        return hits.index(max(hits)), max(hits)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(count for count in filled if count).most_common(1)
    if not usual:
        return -1, 0
    least = max(min(2, usual[0][0]), (usual[0][0] + 1) // 2)
    return next(index for index, count in enumerate(filled) if count >= least), 0


@contextmanager
def guarded(origin: object) -> Iterator[None]:
    """Reword a library's failure, whose own message may quote a patient's row."""
    try:
        yield
    except (TvcoxError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"You may not read {origin}. Check its permissions.") from None
    except UnicodeError:
        raise InputError(f"Cannot decode {origin}. Give its encoding with --encoding.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        cut_short = isinstance(error, EOFError | zlib.error | LZMAError)
        cause = "truncated or damaged" if cut_short else UNREADABLE
        raise InputError(
            f"Cannot read {origin}: it is {cause} ({type(error).__name__}). Export it again."
        ) from None
