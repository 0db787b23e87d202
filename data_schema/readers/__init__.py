"""Streams any supported input as Arrow tables that hold only the columns asked for."""

import glob
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..errors import InputError, listed
from .base import Chunk, Piece, Reader, ReadOptions, find_column, guarded
from .columnar import FrameReader, ParquetReader
from .delimited import DelimitedReader
from .statistical import STATISTICAL_SUFFIXES, ExcelReader, StatisticalReader

__all__ = ["Chunk", "Piece", "ReadOptions", "Source", "find_column", "source_files"]

_EXCEL = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_COMPANIONS = {".htm", ".html", ".md", ".toml", ".json", ".crc", ".sas7bcat", ".pdf", ".log"}


def source_files(location: str | os.PathLike[str]) -> list[Path]:
    """The data files that a file name, a folder or a glob stands for."""
    path = Path(location).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        studies = {marker.parent for marker in path.rglob("study.json")} - {path}
        found = [
            file
            for file in path.rglob("*")
            if not any(part.startswith((".", "_", "~$")) for part in file.relative_to(path).parts)
            and file.suffix.lower() not in _COMPANIONS
            and not studies.intersection(file.parents)
            and file.stem.upper() != "README"
        ]
    elif path.exists():
        raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
    files = sorted(file for file in found if file.is_file())
    if not files:
        raise InputError(f"No data file found at {location}. Check the path.")
    return files


def _open(path: Path, options: ReadOptions, root: Path | None) -> Reader:
    with guarded(path):
        with path.open("rb") as file:
            magic = file.read(4)
        suffix = path.suffix.lower()
        if magic == b"PAR1" or suffix in (".parquet", ".pq"):
            return ParquetReader(path, root)
        if suffix in STATISTICAL_SUFFIXES:
            return StatisticalReader(path, options)
        if suffix in _EXCEL:
            return ExcelReader(path, options)
        return DelimitedReader(path, options)


class Source:
    """One table, which may lie in many files or in a pandas or Dask frame."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        self._readers: list[Reader]
        if isinstance(data, str | os.PathLike):
            files = source_files(data)
            folder = Path(data) if Path(data).is_dir() else None
            root = folder or _glob_root(str(data))
            self._readers = [_open(file, options, root) for file in files]
        else:
            self._readers = [FrameReader(data)]
        self.columns, self.categories = self._readers[0].columns, self._readers[0].categories
        self.prefers_decimal_comma = any(r.prefers_decimal_comma for r in self._readers)

    @property
    def notices(self) -> list[str]:
        return sorted({notice for reader in self._readers for notice in reader.notices})

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """Calling a chunk does the costly part of reading it, so chunks can go to threads."""
        for reader in self._readers:
            places = [find_column(name, reader.columns, reader.name) for name in names]
            unique = sorted(set(places))
            position = {place: index for index, place in enumerate(unique)}
            order = [position[place] for place in places]
            with guarded(reader.name):
                for chunk in reader.chunks(unique):
                    yield partial(_named, chunk, order, list(names), reader.name)

    def require_same_columns(self) -> None:
        """When every column is a covariate, one that only later files hold must not be lost."""
        known = {name.casefold() for name in self.columns}
        for reader in self._readers:
            if extra := [name for name in reader.columns if name and name.casefold() not in known]:
                raise InputError(
                    f"{reader.name} has the columns {listed(extra)}, which "
                    f"{self._readers[0].name} lacks. Name the ones to use with --covariates."
                )


def _glob_root(pattern: str) -> Path | None:
    magic = [parent for parent in Path(pattern).parents if glob.has_magic(parent.name)]
    return magic[-1].parent if magic and not Path(pattern).exists() else None


def _named(chunk: Chunk, order: list[int], names: list[str], origin: str) -> Piece:
    with guarded(origin):
        piece = chunk()
    table = pa.table([piece.table.column(index) for index in order], names=names)
    return piece._replace(table=table, origin=origin)
