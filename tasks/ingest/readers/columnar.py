"""Parquet, Feather and Arrow files."""

import json
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from ...pieces import even_ranges
from .base import Chunk, ColumnInfo, Piece, Reader, chunk_rows
from .failures import guarded, truncated
from .files import SourceFile

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MOST_PIECES_OF_A_GROUP = 4
"""pyarrow cannot seek within a row group, so each piece decodes the rows before it too."""
_USUAL_CELL_BYTES = 4


class ArrowSchemaReader(Reader):
    """A source that describes its columns by an Arrow schema."""

    def set_schema(self, schema: pa.Schema) -> None:
        with guarded(self.name, UnicodeDecodeError, json.JSONDecodeError):
            names, from_pandas = schema.names, schema.pandas_metadata or {}
        self.set_columns(names)
        categories = {
            column.get("name")
            for column in from_pandas.get("columns", [])
            if column.get("pandas_type") == "categorical"
        }
        for place, column in enumerate(schema):
            if column.name in categories or pa.types.is_dictionary(column.type):
                self.info[place] = ColumnInfo(is_category=True)


def in_chunks(batches: Iterable[pa.RecordBatch], n_columns: int) -> Iterator[Chunk]:
    """Cuts large batches. Small ones are left apart, as each may have its own dictionary."""
    step = chunk_rows(n_columns)
    for batch in batches:
        for start in range(0, len(batch), step):
            yield partial(Piece, pa.table(batch.slice(start, step)))


def _each(origin: str, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    with guarded(origin):
        for batch in batches:
            batch.validate(full=True)  # These formats need no checksum, so text may be unsound.
            yield batch


def _with_pandas_types(read_schema: Callable[[], pa.Schema]) -> pa.Schema:
    """pandas tells pyarrow of its types on first use, and a schema must be read after that."""
    schema = read_schema()
    names = [(column.metadata or {}).get(b"ARROW:extension:name", b"") for column in schema]
    if not any(name.startswith(b"pandas.") for name in names):
        return schema
    import pandas as pd

    pa.array(pd.arrays.IntervalArray.from_breaks([0, 1]))
    return read_schema()


def _for_arrow(file: SourceFile, stack: ExitStack) -> Any:
    """pyarrow reads a file on a disk by itself, which leaves the interpreter free."""
    return stack.enter_context(file.open() if file.is_remote else pa.OSFile(str(file.local())))


def _interval(packed: bytes) -> tuple[int, int, int]:
    months, days, milliseconds = struct.unpack("<3I", packed)
    return months, days, milliseconds * 10**6


class _Stretch(NamedTuple):
    """Row groups that are read together, and which of their batches are wanted."""

    groups: list[int]
    batch_rows: int
    n_batches: int
    start: int = 0
    stop: int | None = None


class ParquetReader(ArrowSchemaReader):
    is_portable = True

    def __init__(self, path: SourceFile) -> None:
        super().__init__(path)
        self._file = path
        self._own: list[_Stretch] | None = None
        """All that this reader reads, if it is a piece of another."""
        with self._open() as file, guarded(path, UnicodeDecodeError):
            self._intervals = {c.path for c in file.schema if str(c.logical_type) == "Interval"}
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self._group_rows = [group.num_rows for group in groups]
        self.estimated_rows = sum(self._group_rows)
        schema = _with_pandas_types(self._schema)
        self.set_schema(schema)
        self._stored = schema.names
        with guarded(path, UnicodeDecodeError, json.JSONDecodeError):
            spark = json.loads((schema.metadata or {}).get(_SPARK_SCHEMA, "{}")).get("fields", [])
        self._spark_types = {column["name"]: str(column["type"]) for column in spark}

    def _schema(self) -> pa.Schema:
        with self._open() as file:
            return file.schema_arrow

    @contextmanager
    def _open(self) -> Iterator["pa.parquet.ParquetFile"]:
        import pyarrow.parquet as pq

        with ExitStack() as stack:
            with guarded(self.name, UnicodeDecodeError):
                file = pq.ParquetFile(
                    _for_arrow(self._file, stack),
                    # Small buffers keep a large row group from being loaded whole, but over a
                    # network each would be a request.
                    pre_buffer=self._file.is_remote,
                    buffer_size=0 if self._file.is_remote else 2**16,
                    # In nanoseconds, Spark's timestamp for 9999-12-31 would wrap round to 1816.
                    coerce_int96_timestamp_unit="us",
                )
            yield stack.enter_context(file)

    def _stretches(self, n_columns: int) -> list[_Stretch]:
        """Small row groups share a chunk, and a large one is cut into even chunks."""
        step = chunk_rows(n_columns)
        joined: list[list[int]] = []
        totals: list[int] = []
        for group, rows in enumerate(self._group_rows):
            if not joined or totals[-1] + rows > step:
                joined.append([])
                totals.append(0)
            joined[-1].append(group)
            totals[-1] += rows
        stretches = []
        for groups, rows in zip(joined, totals, strict=True):
            if rows:
                n_batches = max(1, round(rows / step))
                stretches.append(_Stretch(groups, -(-rows // n_batches), n_batches))
        return stretches

    def cut(self, places: list[int], pieces: int) -> list[Reader]:
        stretches = self._stretches(len(places))
        most = min(pieces // max(1, len(stretches)), _MOST_PIECES_OF_A_GROUP)
        stretches = [
            # A change of dictionary can end a batch early, so the last piece takes all the rest.
            whole._replace(
                start=part.start, stop=part.stop if part.stop < whole.n_batches else None
            )
            for whole in stretches
            for part in even_ranges(whole.n_batches, most)
        ]
        readers: list[Reader] = []
        for part in even_ranges(len(stretches), pieces):
            readers.append(reader := copy(self))
            reader._own, reader._group_rows = stretches[part.start : part.stop], []
        return readers

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        names = [self._stored[place] for place in places]
        with self._open() as file:
            for stretch in self._stretches(len(places)) if self._own is None else self._own:
                batches = file.iter_batches(stretch.batch_rows, stretch.groups, columns=names)
                for batch in _each(self.name, islice(batches, stretch.start, stretch.stop)):
                    columns = [self._typed(name, batch.column(name)) for name in names]
                    yield partial(Piece, pa.table(columns, names=names))

    def _typed(self, name: str, column: pa.Array) -> pa.Array:
        if name in self._intervals:  # Parquet's own, as DuckDB writes it, comes as bytes.
            spans = [packed and _interval(packed) for packed in column.to_pylist()]
            return pa.array(spans, pa.month_day_nano_interval())
        # Spark stores an interval as a bare count of microseconds or of months.
        kind = self._spark_types.get(name, "")
        if kind.startswith(("interval year", "interval month")):
            spans = [None if months is None else (months, 0, 0) for months in column.to_pylist()]
            return pa.array(spans, pa.month_day_nano_interval())
        return column.cast(pa.duration("us")) if kind.startswith("interval ") else column


class ArrowReader(ArrowSchemaReader):
    """Feather of either version, and Arrow's file and stream formats."""

    is_portable = True

    def __init__(self, path: SourceFile) -> None:
        super().__init__(path)
        self._file = path
        self._own: range | None = None
        """The batches that this reader reads, if it is a piece of another."""
        with path.open() as file:
            self._magic = file.read(4)
            file.seek(max(0, path.size - len(_END_OF_STREAM)))
            # A stream that is cut between two batches would read as if it were whole.
            if self._magic == b"\xff" * 4 and file.read() != _END_OF_STREAM:
                raise truncated(path, "it lacks the mark that ends an Arrow stream")
        self.set_schema(_with_pandas_types(self._schema))
        self.estimated_rows = path.size // (_USUAL_CELL_BYTES * max(1, len(self.columns)))

    def _schema(self) -> pa.Schema:
        with guarded(self.name, UnicodeDecodeError), ExitStack() as stack:
            if self._magic == b"FEA1":
                return self._old_feather(None).schema
            opened = pa.ipc.open_file if self._magic == b"ARRO" else pa.ipc.open_stream
            return opened(_for_arrow(self._file, stack)).schema

    def _old_feather(self, places: list[int] | None) -> pa.Table:
        from pyarrow import feather

        return feather.read_table(str(self._file.local()), places)

    def _batches(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        if self._magic == b"FEA1":
            yield from self._old_feather(places).to_batches()
            return
        options = pa.ipc.IpcReadOptions(included_fields=places)
        with ExitStack() as stack:
            file = _for_arrow(self._file, stack)
            if self._magic == b"ARRO":
                reader = pa.ipc.open_file(file, options=options)
                batches = map(reader.get_batch, self._own or range(reader.num_record_batches))
            else:
                batches = pa.ipc.open_stream(file, options=options)
            yield from batches

    def cut(self, places: list[int], pieces: int) -> list[Reader]:
        if self._magic != b"ARRO" or pieces == 1:
            return [self]
        with guarded(self.name), ExitStack() as stack:
            count = pa.ipc.open_file(_for_arrow(self._file, stack)).num_record_batches
        readers: list[Reader] = []
        for part in even_ranges(count, pieces):
            readers.append(reader := copy(self))
            reader._own = part
        return readers

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        return in_chunks(_each(self.name, self._batches(places)), len(places))
