"""What can be checked of a command in moments, on a login node, before it waits hours in a queue.

The data's rows are not validated; `tvcox check` does that.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...data_schema.errors import InputError, suggestion
from ...data_schema.spec import Spec
from ...tasks.ingest.layout import match_columns, read_options
from ...tasks.ingest.readers import Source
from ..ingest.release import source_checksum
from . import options
from .journal import next_run
from .request import require_clear_request
from .sources import find_release, is_outdated
from .store import Study


def last_run(path: str | os.PathLike[str]) -> int:
    """0 for a study that does not exist yet."""
    study = Study(path)
    return next_run(study) - 1 if (study.path / "study.json").exists() else 0


def check_columns(data: str, spec: Spec) -> None:
    match_columns(spec, Source(data, read_options(spec)))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Of a file or folder that may have yet to be made."""
    path = Path(path).expanduser().absolute()
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if nearest != path and not nearest.is_dir():
        raise InputError(f"Cannot make {path}, because {nearest} is a file. Choose another path.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"You may not write to {nearest}. Choose another path.")


def check_refresh(
    study: Study, data: str | None, flags: Mapping[str, Any], config: str | None
) -> None:
    stored = study.spec()
    spec = options.changed_spec(stored, flags, config)
    if config and spec.data and not is_outdated(study, spec.data):
        data = data or spec.data
    data = data or find_release(study, study.manifest())
    coding = study.manifest().coding if options.same_terms(stored, spec) else None
    match_columns(spec, Source(data, read_options(spec)), coding)


def check_rerun(
    study: Study,
    data: str | None,
    flags: Mapping[str, Any],
    centers: Sequence[str],
    leave_out: Sequence[str],
    damaged: bool,
) -> None:
    spec = options.changed_spec(study.spec(), flags)
    if not damaged:  # Which centers that means is known only after reading every partition.
        require_clear_request(centers, leave_out, data)
    manifest = study.manifest()
    known = {*manifest.centers, *manifest.left_out}
    unknown = [name for name in leave_out if name not in known]
    if data or centers:
        data = data or find_release(study, manifest)
        match_columns(spec, Source(data, read_options(spec)), manifest.coding)
    # Other data than the study has read may add a center.
    added = [name for name in centers if name not in known]
    if added and source_checksum(data) == manifest.source_checksum:
        unknown += added
    if unknown:
        raise InputError(f"The study has no center {unknown[0]!r}.{suggestion(unknown[0], known)}")
