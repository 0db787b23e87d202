"""Writes the table that answers a question to the file that the user names."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ..data_schema.errors import InputError
from .csv_files import write_csv
from .files import replacing


def require_table_file(path: Path, flag: str = "--out") -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{flag} must end in .csv or .parquet.")


def write_frames(frames: Iterable[pd.DataFrame], path: Path, private: bool = False) -> int:
    """The file appears only when whole. Returns its number of rows."""
    import pyarrow.parquet as pq

    require_table_file(path)
    rows, writer = 0, None
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, private) as temporary, ExitStack() as stack:
        file = stack.enter_context(temporary.open("wb"))
        for frame in frames:
            if path.suffix.lower() == ".csv":
                write_csv(frame, file, header=not rows)
            else:
                table = pa.Table.from_pandas(frame, preserve_index=False)
                writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
                writer.write_table(table)
            rows += len(frame)
    return rows
