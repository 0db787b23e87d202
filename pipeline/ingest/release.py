"""Reads one release of the data, and writes partitions for the centers that need them."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash

from ...data_schema import urls
from ...data_schema.coding import Coding
from ...data_schema.manifest import Center, Manifest
from ...data_schema.partition import Legend
from ...data_schema.spec import Spec
from ...tasks.ingest import verdicts
from ...tasks.ingest.build import LOAD_BYTES, BuildJob, BuildRequest, Storage, pack
from ...tasks.ingest.encode import Scope
from ...tasks.ingest.gathering import SpilledCenters
from ...tasks.ingest.layout import Layout, match_columns, read_options
from ...tasks.ingest.narrowing import optional_fields
from ...tasks.ingest.notices import notices
from ...tasks.ingest.readers import Source, SourceFile, source_files
from ...tasks.ingest.tally import Tally
from ..cohort import Levels
from ..execution.placement import Placement
from ..execution.resources import Resources
from ..progress import Progress
from .crew import Crew, WorkerCrew
from .spill_index import SpillIndex

_COMPANIONS = {".dat": "*.[hH][tT][mM]*", ".sas7bdat": "*.sas7bcat"}
"""Files beside the data that name its columns or its levels."""
_LEVEL_REMEDY = "Correct the data, or fit a study that has those levels."
_USUAL_SETS = 5
_BYTES_PER_VISIT = 2**18
"""With so much to read from each segment, opening it hardly counts."""


@dataclass
class Release:
    layout: Layout
    tally: Tally
    manifest: Manifest
    """Its centers have no partition until `write` gives them one."""
    _crew: Crew
    _progress: Progress
    _is_written: bool = False

    def write(
        self, names: Collection[str], folder: Path, study_rows: int, least_rows: int = 1
    ) -> None:
        """It can be called only once, because it frees the rows as it stores them."""
        assert not self._is_written
        self._is_written = True
        coding, spec, centers = self.manifest.coding, self.layout.spec, self.manifest.centers
        columns = self.tally.columns
        imputation = spec.imputation if spec.imputation in coding.by_name else None
        # A bit cannot be missing, as a value of a spare column may be.
        binary = [
            name
            for name in self.layout.covariates
            if columns[name].binary and not (spec.is_spare(name) and columns[name].missing)
        ]
        storage = Storage(
            Legend.of(coding, binary), coding.fields, optional_fields(spec), imputation
        )
        width = sum(len(column.levels[1:]) if column.levels else 1 for column in coding.covariates)
        groups = pack({n: centers[n].rows for n in names}, study_rows, width, least_rows)
        crew = self._crew
        batches = self._batches(groups, storage.row_bytes)
        has_spare_core = 2 * len(batches) <= crew.threads
        request = BuildRequest(storage, crew.folder, folder, has_spare_core)
        self._progress.update("Partitioning", "", 0.0)
        built = crew.build(batches, request)
        waiting = [name for batch in batches for name in batch.names]
        for done, (batch, files) in enumerate(zip(batches, built, strict=True), 1):
            for group, (file, *further) in zip(batch.groups, files, strict=True):
                for place, name in enumerate(group):
                    centers[name].partition, centers[name].place = file, place
                    centers[name].further_sets = further
            waiting = waiting[len(batch.names) :]
            crew.index.keep_only(waiting)
            self._progress.update("Partitioning", "", done / len(batches))

    def _batches(self, groups: list[list[str]], row_bytes: int) -> list[BuildJob]:
        """Each task visits every chunk, so the more there are, the more groups it takes."""
        centers, crew = self.manifest.centers, self._crew
        sizes = [
            row_bytes * sum(centers[name].rows * len(centers[name].files) for name in group)
            for group in groups
        ]
        most = min(crew.index.n_chunks * _BYTES_PER_VISIT, LOAD_BYTES, sum(sizes) // crew.threads)
        batches: list[BuildJob] = []
        filled = 0
        for group, size in zip(groups, sizes, strict=True):
            if not batches or filled + size > most:
                batches.append(BuildJob([]))
                filled = 0
            batches[-1].groups.append(group)
            batches[-1].rows += size // row_bytes
            filled += size
        for batch in batches:
            batch.segments = crew.index.segments_of(batch.names)
        return batches

    def levels(self, without: Collection[str] = ()) -> Levels:
        """Of all centers but those named."""
        segments = self._crew.index.segments
        skipped = SpilledCenters(list(without), segments).level_counts() if without else {}
        return {
            column: {v for v, count in counts.items() if count > skipped.get(column, {}).get(v, 0)}
            for column, counts in self.tally.levels_kept.items()
        }


def source_path(data: Any) -> str | None:
    """As it may be stored and shown: an absolute path, or a URL without its credentials."""
    if urls.is_url(data):
        path = urls.local_path(data)
        return os.path.abspath(path) if path else urls.without_credentials(data)
    is_path = isinstance(data, str | os.PathLike)
    return os.path.abspath(os.path.expanduser(data)) if is_path else None


def source_checksum(data: Any) -> str | None:
    """By which an untouched release is known without parsing it."""
    if source_path(data) is None:
        return None
    files = _with_companions([SourceFile(location) for location in source_files(data)])
    return _checksum(files, map(SourceFile.checksum, files))


def _with_companions(files: list[SourceFile]) -> list[SourceFile]:
    kinds = {(file.location.parent, file.location.suffix.lower()) for file in files}
    for folder, suffix in sorted(kinds):
        if suffix in _COMPANIONS:
            companions: list[Any] = sorted(folder.glob(_COMPANIONS[suffix]), key=str)
            files = [*files, *(files[0].other(location) for location in companions)]
    return files


def _checksum(files: list[SourceFile], checksums: Iterable[str]) -> str:
    """Of the bytes, and of what the paths say of them. A folder named `column=value` holds data,
    however far up it lies."""
    parts = [
        "/".join(
            [*(part for part in file.location.parts if "=" in part), file.location.suffix, sum_]
        )
        for file, sum_ in zip(files, checksums, strict=True)
    ]
    return xxhash.xxh3_128_hexdigest(" ".join(parts).encode("utf-8", "replace"))


@contextmanager
def read_release(
    data: Any,
    spec: Spec,
    scratch: Path,
    placement: Placement,
    progress: Progress,
    coding: Coding | None = None,
    scope: Scope = Scope(),  # noqa: B008
    check_layout: Callable[[Layout], None] = lambda layout: None,
    any_levels: bool = False,
    with_checksum: bool = False,
) -> Iterator[Release]:
    """Validates every row before it yields. `coding` is that of an earlier release.

    With `any_levels` the caller sees to it that the coding has the levels of the rows it writes.
    `data` may be a `Source` that is open already.
    """
    source = data if isinstance(data, Source) else Source(data, read_options(spec), scratch)
    layout = match_columns(spec, source, coding)
    if coding is None and spec.takes_other_columns:
        source.require_same_columns()
    check_layout(layout)
    resources = Resources.of(placement.spec)
    crew = _crew(source, layout, scope, scratch, placement, resources)
    progress.update("Reading")
    with closing(crew), _arrow_threads(resources.driver_threads):
        files = _with_companions(source.files) if with_checksum else []
        checksums = crew.checksums(files) if files else []
        tally = crew.read(progress)
        if scope.only is None:
            verdicts.refuse_empty(tally, layout)
        if coding and not any_levels:
            verdicts.refuse_unknown_levels(tally, coding, _LEVEL_REMEDY)
        manifest = Manifest(
            coding=coding or verdicts.choose_coding(tally, layout),
            centers=_centers(crew.index, tally, verdicts.count_imputed_sets(tally, layout)),
            left_out=sorted(scope.left_out),
            source=source_path(source.data),
            source_checksum=_checksum(files, checksums) if files else None,
            rows_read=tally.rows_read,
            excluded=dict(tally.excluded),
            notices=source.notices + notices(tally, layout),
        )
        yield Release(layout, tally, manifest, crew, progress)


def _crew(
    source: Source,
    layout: Layout,
    scope: Scope,
    scratch: Path,
    placement: Placement,
    resources: Resources,
) -> Crew:
    splits = source.splits(layout.needed)
    # Threads share the chunks of a file that cannot be cut, which one worker would read alone.
    is_divisible = len(splits) > 1 or len(splits[0].cut(1 + splits[0].work // 2)) > 1
    cells = source.estimated_rows * len(layout.covariates) if is_divisible else 0
    if layout.spec.imputation:  # The fit's size is that of one set.
        cells //= _USUAL_SETS
    workers = placement.for_reading(sum(split.work for split in splits), cells)
    arguments = (source, layout, scope, scratch, resources)
    if workers is None:
        return Crew(*arguments)
    return WorkerCrew(workers, placement.client is not None, *arguments)


@contextmanager
def _arrow_threads(threads: int) -> Iterator[None]:
    before = pa.cpu_count()
    pa.set_cpu_count(threads)
    try:
        yield
    finally:
        pa.set_cpu_count(before)
        pa.default_memory_pool().release_unused()


def _centers(index: SpillIndex, tally: Tally, sets: int) -> dict[str, Center]:
    if (totals := index.totals()) is None:
        return {}
    excluded: dict[float, dict[str, int]] = {key: {} for key in tally.centers}
    for (key, reason), count in index.dropped.items():
        if key in excluded:
            excluded[key][reason] = count
    centers = {
        tally.centers[key]: Center(
            rows=count // sets,
            events=failures // sets,
            content=f"{content:016x}",
            further_sets=[""] * (sets - 1),
            excluded=excluded[key],
        )
        for key, count, failures, content in zip(
            totals.keys.tolist(),
            totals.rows.tolist(),
            totals.events.tolist(),
            totals.hashes.tolist(),
            strict=True,
        )
    }
    return dict(sorted(centers.items()))
