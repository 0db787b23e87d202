"""Who reads a source and builds its partitions: the driver's threads, or a run's workers."""

import logging
import os
import shutil
import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...data_schema.errors import TvcoxError, is_disk_full
from ...data_schema.spec import TLS_KEYS
from ...tasks.ingest import jobs
from ...tasks.ingest.build import BuildJob, BuildRequest, build_partitions
from ...tasks.ingest.encode import Scope
from ...tasks.ingest.jobs import ReadJob, ReadRequest
from ...tasks.ingest.layout import Layout
from ...tasks.ingest.readers import Source, SourceFile, Split, WrongCutError
from ...tasks.ingest.scan import Seen, in_threads, see, validate
from ...tasks.ingest.spill import Spill
from ...tasks.ingest.tally import Reading, Tally
from ...tasks.pieces import even_ranges
from ..execution.resources import Resources
from ..progress import Progress
from .spill_index import SpillIndex

if TYPE_CHECKING:
    from ..execution.on_dask import OnDask

_log = logging.getLogger("tvcox.run")

JOBS_PER_THREAD = 4
"""Enough for the threads to end at about the same time."""
_MOST_WORK_IN_A_JOB = 2**24
"""Cells that take a second or two, so that a worker that joins late still gets a share."""


class Crew:
    """The driver's threads. Closing it removes every row that was spilled."""

    def __init__(
        self, source: Source, layout: Layout, scope: Scope, scratch: Path, resources: Resources
    ) -> None:
        self._source, self._layout, self._scope = source, layout, scope
        self._scratch, self._resources = scratch, resources
        self._splits = source.splits(layout.needed)
        self._attempt = ExitStack()
        self.threads = resources.driver_threads
        self.index = SpillIndex()
        self.folder = scratch
        """For the spill, and for partitions until they are whole."""

    def close(self) -> None:
        self.index = SpillIndex()
        self._attempt.close()

    def read(self, progress: Progress) -> Tally:
        """Validates every row, and spills those that are kept."""

        def read(reading: Reading) -> Generator[Seen[Any], None, None]:
            self.close()
            with closing(self._chunks(reading)) as chunks:
                for seen in chunks:
                    self.index.add(seen.kept)
                    yield seen

        def show(rows: int) -> None:
            progress.update("Reading", f"{rows:,} rows")

        return validate(self._source, self._layout, self._scope, read, self._first_chunk(), show)[0]

    def checksums(self, files: list[SourceFile]) -> Iterable[str]:
        """Workers take them while the data is read, so they are best looked at afterwards."""
        return list(in_threads(SourceFile.checksum, files, self.threads))

    def build(self, batches: list[BuildJob], request: BuildRequest) -> Iterator[list[list[str]]]:
        """The files of each batch."""
        build = partial(build_partitions, context=None, request=request)
        return in_threads(build, batches, min(self._resources.driver_threads, len(batches)))

    def _first_chunk(self) -> Seen[Any] | None:
        return None

    def _chunks(self, reading: Reading) -> Generator[Seen[Any], None, None]:
        spill = Spill(self.folder, self._layout, self._resources.spill_bytes)
        self._attempt.callback(spill.abandon)
        return self._read_here(self._splits, reading, spill)

    def _read_here(
        self, splits: list[Split], reading: Reading, spill: Spill
    ) -> Generator[Seen[Any], None, None]:
        look = partial(see, layout=self._layout, reading=reading, scope=self._scope, keep=spill.add)
        chunks = (chunk for split in splits for chunk in split.chunks())
        with closing(in_threads(look, chunks, self._resources.driver_threads)) as looks:
            for seen in looks:
                seen.kept.segments = list(map(spill.without_repeats, seen.kept.segments))
                yield seen


class _FrameOutOfReachError(Exception):
    """The workers could not compute a partition of a Dask frame."""


class WorkerCrew(Crew):
    """A run's workers. What they cannot read, the driver reads, and spills where they see it."""

    def __init__(self, workers: "OnDask", has_own_client: bool, *arguments: Any) -> None:
        """A Dask frame is computed only on a client that came with it."""
        super().__init__(*arguments)
        self._workers, self.threads = workers, workers.n_tasks
        workers.prepare(jobs.load_libraries)
        self._partitions = self._splits[0].lazy_partitions() if has_own_client else []
        self._jobs = self._plan(may_cut=True)
        self._has_said_why = False

    def _plan(self, may_cut: bool) -> list[ReadJob]:
        if self._partitions:
            return [ReadJob([self._splits[0].of_partition(None)])] * len(self._partitions)
        most = min(share_of(self._splits, self.threads), _MOST_WORK_IN_A_JOB)
        pieces = [p for split in self._splits for p in (split.cut(most) if may_cut else [split])]
        planned: list[ReadJob] = []
        work = 0
        for piece in pieces:
            is_alike = planned and _is_portable(planned[-1]) == piece.reader.is_portable
            if not is_alike or work + piece.work > most:
                planned.append(ReadJob([]))
                work = 0
            planned[-1].splits.append(piece)
            work += piece.work
        return planned

    def read(self, progress: Progress) -> Tally:
        try:
            return super().read(progress)
        except WrongCutError:
            _log.info("A text file cannot be cut between its lines, so each file is read whole.")
        except _FrameOutOfReachError:
            _log.info("The workers cannot compute the Dask frame, so the driver reads it.")
        self._partitions = []
        self._jobs = self._plan(may_cut=False)
        return super().read(progress)

    def checksums(self, files: list[SourceFile]) -> Iterable[str]:
        found = in_shares(self._workers, jobs.checksum_files, files)
        return (digest or file.checksum() for file, digest in zip(files, found, strict=True))

    def build(self, batches: list[BuildJob], request: BuildRequest) -> Iterator[list[list[str]]]:
        largest = max((batch.rows for batch in batches), default=0)
        if obstacle := self._workers.obstacle_to_ingest(sorted_rows=largest):
            _log.info("The driver writes the partitions, because %s.", obstacle)
            return super().build(batches, request)
        return self._workers.each(build_partitions, batches, request)

    def _first_chunk(self) -> Seen[Any] | None:
        if not self._partitions and not _is_portable(self._jobs[0]):
            return None
        with closing(self._reports(self._jobs[:1], Reading(), folder=None)) as reports:
            return next(iter(next(reports) or ()), None)

    def _chunks(self, reading: Reading) -> Generator[Seen[Any], None, None]:
        self.folder = Path(tempfile.mkdtemp(prefix="spill-", dir=self._scratch))  # Owner-only.
        self._attempt.callback(_remove, self.folder)
        own = Spill(self.folder, self._layout)
        self._attempt.callback(own.abandon)
        sent = [job for job in self._jobs if self._partitions or _is_portable(job)]
        _log.info(
            "The data is read in %d parts, %d of them by workers.", len(self._jobs), len(sent)
        )
        with closing(self._reports(sent, reading, self.folder)) as reports:
            for job in self._jobs:
                is_sent = self._partitions or _is_portable(job)
                report = next(reports) if is_sent else None
                if report is None and is_sent and not self._has_said_why:
                    _log.info("A worker cannot see %s, so the driver reads it.", job.splits[0].file)
                    self._has_said_why = True
                yield from self._read_here(job.splits, reading, own) if report is None else report
        own.close()

    def _reports(
        self, sent: list[ReadJob], reading: Reading, folder: Path | None
    ) -> Generator[jobs.ReadReport | None, None, None]:
        spec = self._layout.spec.model_copy(update=dict.fromkeys(TLS_KEYS))
        request = ReadRequest(replace(self._layout, spec=spec), reading, self._scope, folder)
        partitions = self._partitions[: len(sent)]
        try:
            yield from self._workers.each(jobs.read_splits, sent, request, partitions)
        except Exception as error:
            # Our own tasks fail with these. Any other error comes from the frame's own graph.
            if not partitions or isinstance(error, TvcoxError) or is_disk_full(error):
                raise
            raise _FrameOutOfReachError from None


def _is_portable(job: ReadJob) -> bool:
    return job.splits[0].reader.is_portable


def share_of(splits: Iterable[Split], threads: int) -> int:
    """The work for one job."""
    return 1 + sum(split.work for split in splits) // (JOBS_PER_THREAD * threads)


def in_shares(workers: "OnDask", task: Any, items: list[Any]) -> Iterator[Any]:
    """For a task that gives one answer for each item: the answers, in the items' order."""
    shares = [items[part.start : part.stop] for part in even_ranges(len(items), workers.n_tasks)]
    return chain.from_iterable(workers.each(task, shares, None))


def _remove(folder: Path) -> None:
    """A task that is still running cannot add a file once the folder has another name."""
    with suppress(OSError):
        os.rename(folder, gone := folder.with_name(f"{folder.name}-gone"))
        folder = gone
    shutil.rmtree(folder, ignore_errors=True)
