"""Parquet, Feather and Arrow files."""

import json
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa

from .base import Chunk, ColumnInfo, Piece, Reader, chunk_rows
from .failures import guarded, truncated

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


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


def _interval(packed: bytes) -> tuple[int, int, int]:
    months, days, milliseconds = struct.unpack("<3I", packed)
    return months, days, milliseconds * 10**6


class ParquetReader(ArrowSchemaReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as file, guarded(path, UnicodeDecodeError):
            self._intervals = {c.path for c in file.schema if str(c.logical_type) == "Interval"}
        schema = _with_pandas_types(self._schema)
        self.set_schema(schema)
        self._stored = schema.names
        with guarded(path, UnicodeDecodeError, json.JSONDecodeError):
            spark = json.loads((schema.metadata or {}).get(_SPARK_SCHEMA, "{}")).get("fields", [])
        self._spark_types = {column["name"]: str(column["type"]) for column in spark}

    def _schema(self) -> pa.Schema:
        with self._open() as file:
            return file.schema_arrow

    def _open(self) -> "pa.parquet.ParquetFile":
        import pyarrow.parquet as pq

        with guarded(self.name, UnicodeDecodeError):
            return pq.ParquetFile(
                self.name,
                # Small buffers keep a large row group from being loaded whole.
                pre_buffer=False,
                buffer_size=2**16,
                # In nanoseconds, Spark's timestamp for 9999-12-31 would wrap round to 1816.
                coerce_int96_timestamp_unit="us",
            )

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        names = [self._stored[place] for place in places]
        with self._open() as file:
            for batch in _each(self.name, file.iter_batches(chunk_rows(len(names)), columns=names)):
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

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            self._magic = file.read(4)
            file.seek(max(0, path.stat().st_size - len(_END_OF_STREAM)))
            # A stream that is cut between two batches would read as if it were whole.
            if self._magic == b"\xff" * 4 and file.read() != _END_OF_STREAM:
                raise truncated(path, "it lacks the mark that ends an Arrow stream")
        self.set_schema(_with_pandas_types(self._schema))

    def _schema(self) -> pa.Schema:
        with guarded(self.name, UnicodeDecodeError), pa.OSFile(self.name) as file:
            if self._magic == b"FEA1":
                return self._old_feather(None).schema
            opened = pa.ipc.open_file if self._magic == b"ARRO" else pa.ipc.open_stream
            return opened(file).schema

    def _old_feather(self, places: list[int] | None) -> pa.Table:
        from pyarrow import feather

        return feather.read_table(self.name, places)

    def _batches(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        if self._magic == b"FEA1":
            yield from self._old_feather(places).to_batches()
            return
        options = pa.ipc.IpcReadOptions(included_fields=places)
        with pa.OSFile(self.name) as file:
            if self._magic == b"ARRO":
                reader = pa.ipc.open_file(file, options=options)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = pa.ipc.open_stream(file, options=options)
            yield from batches

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        return in_chunks(_each(self.name, self._batches(places)), len(places))
