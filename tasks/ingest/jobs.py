"""The tasks of ingest that read splits and check files. build.py stores what they spill."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...data_schema.errors import InputError, TvcoxError
from ...data_schema.limits import MAX_LEVELS
from ...data_schema.partition import is_intact
from ..context import Context
from .encode import Scope
from .layout import Layout
from .readers import SourceFile, Split, WrongCutError
from .scan import Seen, see
from .spill import Spill, Spilled
from .tally import Reading


@dataclass(frozen=True, repr=False)
class ReadJob:
    """Splits that follow one another."""

    splits: list[Split]

    @property
    def label(self) -> str:
        return f"reading {self.splits[0].reader.name}"


@dataclass(frozen=True, repr=False)
class ReadRequest:
    layout: Layout
    reading: Reading
    scope: Scope
    folder: Path | None
    """For the spill. None asks only for a look at the first chunk."""


@dataclass(repr=False)
class ReadReport:
    """Chunk by chunk, so that the driver judges them just as if it had read them itself."""

    chunks: list[Seen[Spilled | None]] = field(default_factory=list)
    refusal: str | None = None
    """Why the next chunk could not be read."""
    is_wrong_cut: bool = False

    def __iter__(self) -> Iterator[Seen[Spilled | None]]:
        yield from self.chunks
        if self.is_wrong_cut:
            raise WrongCutError
        if self.refusal is not None:
            raise InputError(self.refusal)


def load_libraries() -> None:
    """Else every worker but one would start on that only after the look at the first chunk."""
    pa.array([""]).dictionary_encode().indices.to_numpy()  # pyarrow loads pandas on first use.


def read_splits(
    job: ReadJob, context: Context, request: ReadRequest, partition: Any = None
) -> ReadReport | None:
    """None if this worker cannot read the files. `partition` is one of a Dask frame."""
    if not all(_is_within_reach(split.file) for split in job.splits if split.file):
        return None
    splits = job.splits if partition is None else [job.splits[0].of_partition(partition)]
    report = ReadReport()
    with ExitStack() as stack:
        stack.callback(pa.default_memory_pool().release_unused)
        spill = Spill(request.folder, request.layout) if request.folder else None
        if spill:
            stack.callback(spill.abandon)
        look = partial(
            see,
            layout=request.layout,
            reading=request.reading,
            scope=request.scope,
            keep=spill.add if spill else lambda encoded: None,
        )
        try:
            for chunk in (chunk for split in splits for chunk in split.chunks()):
                report.chunks.append(seen := look(chunk))
                # The driver will refuse such a column, whose values would fill the memory.
                is_hopeless = any(len(c.levels) > MAX_LEVELS for c in seen.tally.columns.values())
                if spill is None or is_hopeless:
                    break
        except WrongCutError:
            report.is_wrong_cut = True
        except InputError as error:
            report.refusal = str(error)
        if spill:
            spill.close()
    return report


def _is_within_reach(file: SourceFile) -> bool:
    """A node may lack the file, have another of its name, or lack the credentials for it."""
    try:
        file.open().close()
    except (TvcoxError, OSError):
        return False
    return True


def checksum_files(files: list[SourceFile], context: Context, request: None) -> list[str | None]:
    """None for each file that this worker cannot read."""
    return [file.checksum() if _is_within_reach(file) else None for file in files]


def check_partitions(paths: list[Path], context: Context, request: None) -> list[bool]:
    return [is_intact(path) for path in paths]
