"""Parquet files, and pandas and Dask frames."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ..errors import InputError
from .base import Chunk, Piece, Reader, chunk_rows


class ParquetReader(Reader):
    """Folders named `column=value` below `root` add that column, as Spark and Dask write it."""

    def __init__(self, path: Path, root: Path | None) -> None:
        import pyarrow.parquet as pq

        super().__init__(path)
        schema = pq.read_schema(path)
        self._stored = schema.names
        from_pandas = (schema.pandas_metadata or {}).get("columns", [])
        self.categories = {c["name"] for c in from_pandas if c["pandas_type"] == "categorical"}
        folders = path.relative_to(root).parts[:-1] if root else ()
        pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
        self._from_path = [
            (unquote(key), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value))
            for key, value in pairs
            if key not in self._stored
        ]
        self.set_columns(self._stored + [key for key, _ in self._from_path])

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        import pyarrow.parquet as pq

        count = len(self._stored)
        names = [self._stored[place] for place in places if place < count]
        constants = [self._from_path[place - count] for place in places if place >= count]
        # Small buffers keep a large row group from being loaded whole.
        with pq.ParquetFile(self.name, pre_buffer=False, buffer_size=2**16) as file:
            for batch in file.iter_batches(chunk_rows(len(places)), columns=names):
                table = pa.table(batch).select(names)
                for key, value in constants:
                    column = pa.repeat(pa.scalar(value, pa.string()), len(table))
                    table = table.append_column(key, column)
                yield partial(Piece, table)


class FrameReader(Reader):
    def __init__(self, frame: Any) -> None:
        super().__init__("the data frame")
        if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
            raise InputError(
                f"Give a pandas frame, a Dask frame or a path, not a {type(frame).__name__}."
            )
        self._frame = frame
        self.set_columns(list(frame.columns))
        kinds = zip(self.columns, frame.dtypes, strict=True)
        self.categories = {name for name, kind in kinds if str(kind) == "category"}

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        frame, step = self._frame.iloc[:, places], chunk_rows(len(places))
        is_dask = hasattr(frame, "npartitions")
        for part in (p.compute() for p in frame.partitions) if is_dask else [frame]:
            for start in range(0, len(part), step):
                yield partial(_from_frame, part.iloc[start : start + step])


def _from_frame(frame: Any) -> Piece:
    columns = [to_arrow(column) for _, column in frame.items()]
    return Piece(pa.table(columns, names=[str(index) for index in range(len(columns))]))


def to_arrow(values: Any) -> pa.Array:
    """A column of mixed Python objects becomes text, and is then judged as text is."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([cell_text(value) for value in values], pa.string())


def cell_text(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value)
