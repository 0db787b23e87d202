"""Carries a run from request to published results, so that it can stop anywhere and resume."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...data_schema.errors import (
    DISK_FULL,
    DamagedPartitionError,
    InputError,
    NotConvergedError,
    TvcoxError,
)
from ...data_schema.spec import READING_KEYS, WHERE_KEYS, Spec
from ...data_schema.study_file import respecify
from ..checkpoint import Checkpoints
from ..dataset import survey_dataset
from ..execution.choose import check_placement, open_executor
from ..files import read_json, replacing, write_json
from ..fitting import Fitting, estimate_demand
from ..inference.assemble import assemble
from ..ingest.release import source_path
from ..progress import Progress
from ..results import Results, read_manifest
from .changes import describe_changes
from .journal import Journal, next_run
from .planning import Planner
from .request import Plan, RunRequest
from .store import Study


@dataclass
class Session:
    """What a caller brings to a run, and what cannot be stored."""

    write_report: Callable[[Results, Path], None]
    progress: Progress = field(default_factory=Progress)
    client: Any = None


def fit_study(
    data: Any, spec: Spec, out: str | os.PathLike[str], overwrite: bool, session: Session
) -> Results:
    check_placement(spec, session.client)
    request = RunRequest(command="fit", spec=spec, data=source_path(data))
    existed, had_study = Path(out).exists(), Path(out, "study.json").exists()
    study = Study.create(out, overwrite, request.model_dump(mode="json"))
    with study.locked():
        try:
            results = _run(study, request, session, data)
        except InputError:
            if not had_study:  # Leave nothing in the way of the corrected command.
                study.remove(folder_too=not existed)
            raise
    assert results is not None
    return results


def fit_temporary(data: Any, spec: Spec, study: Study, session: Session) -> Results:
    """The same fit, with nothing written but the partitions."""
    check_placement(spec, session.client)
    request = RunRequest(command="fit", spec=spec, run=1)
    plan = Planner(study, request, session.progress).fit(data, temporary=True)
    return _fit(study, request, plan, None, session.client, session.progress, Checkpoints(None))


def update_study(
    path: str | os.PathLike[str], overrides: dict[str, Any], session: Session, asked: dict[str, Any]
) -> Results | None:
    """A refresh or a rerun. Returns None if the release changed nothing."""
    study = Study.open(path)
    with study.locked():
        if not study.results.exists():
            study.load()  # Says how to finish the first fit.
        spec = respecify(
            Spec.model_validate(read_json(study.results / "model.json")["spec"]), overrides
        )
        if asked.get("new_basis") and spec.knots is not None:
            spec = spec.model_copy(
                update={"knots": None, "basis": len(spec.knots) + spec.degree + 1}
            )
        check_placement(spec, session.client)
        request = RunRequest(spec=spec, **asked)
        request.data = source_path(request.data)
        return _run(study, request, session)


def resume_study(
    path: str | os.PathLike[str], where: dict[str, Any], session: Session
) -> Results | None:
    """Returns None if no run was interrupted, or if it was a refresh that changes nothing."""
    study = Study.open(path)
    with study.locked():
        if not (study.pending / "request.json").exists():
            return None
        request = RunRequest.model_validate(read_json(study.pending / "request.json"))
        if any(value is not None for value in where.values()):
            request.spec = respecify(request.spec, where)
        check_placement(request.spec, session.client)
        return _run(study, request, session, request.data)


def _run(study: Study, request: RunRequest, session: Session, data: Any = None) -> Results | None:
    journal, resumed = None, bool(request.run)
    try:
        study.make_folders()
        if resumed:
            kept = [f.name for f in study.pending.glob("*") if f.suffix in (".json", ".npz")]
            study.clear_pending(keep=tuple(kept))
        else:
            _begin(study, request)
        journal = Journal(study, request.run, request.command, session.progress)
        results = _advance(study, request, session, journal, data)
        journal.end("published" if results else "unchanged")
    except (InputError, NotConvergedError, DamagedPartitionError) as error:
        if journal:
            journal.end("refused", str(error))
        if not resumed or isinstance(error, NotConvergedError):  # Keep the work already done.
            _tidy(study)
        raise
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            study.clear_pending(
                keep=("request.json", "plan.json", "manifest.json", "checkpoint.npz")
            )
            error = TvcoxError(
                f"The disk that holds {study.path} is full, or over its quota ({error.strerror}). "
                "Published results are untouched. Free some space, then: "
                f"tvcox resume {study.quoted}"
            )
        if journal:
            journal.end(
                "interrupted", str(error) if isinstance(error, TvcoxError) else type(error).__name__
            )
        raise error from error.__cause__
    _tidy(study)
    return results


def _begin(study: Study, request: RunRequest) -> None:
    """Abandons an interrupted run, if there is one."""
    first = not any(study.runs.iterdir())
    study.clear_pending(keep=("request.json",) * first)
    request.run, current = next_run(study), study.current_run() or 0
    study.drop_runs(
        [run for run in study.stored_runs() if run > current and study.results.exists()]
    )
    write_json(study.pending / "request.json", request.model_dump(mode="json"))


def _tidy(study: Study) -> None:
    study.clear_pending()
    study.drop_unused_partitions()


def _advance(
    study: Study, request: RunRequest, session: Session, journal: Journal, data: Any
) -> Results | None:
    staged = study.pending / "results"
    if study.set_folder(request.run).exists():
        study.publish(request.run, staged)
        return study.load()
    plan = _saved_plan(study) or _make_plan(study, request, journal, data)
    if plan is None:
        return None
    previous = study.load() if request.command != "fit" else None
    results = _fit(
        study, request, plan, previous, session.client, journal, Checkpoints(study.pending)
    )
    if previous and not results.summary["converged"]:
        raise NotConvergedError(
            f"{results.summary['warnings'][0]} It was not published; the last good results stand."
        )
    journal.update("Writing the report")
    report = study.pending / "report.html"
    session.write_report(results, report)
    journal.update("Publishing")
    results.timing["stages"] = journal.seconds
    results.save(staged)
    report.rename(staged / report.name)
    study.publish(request.run, staged)
    return results


def _saved_plan(study: Study) -> Plan | None:
    if not (study.pending / "plan.json").exists():
        return None
    plan = Plan(**read_json(study.pending / "plan.json"), manifest=read_manifest(study.pending))
    return None if study.damaged_centers(plan.manifest) else plan


def _make_plan(study: Study, request: RunRequest, progress: Progress, data: Any) -> Plan | None:
    study.clear_pending(keep=("request.json",))
    planner = Planner(study, request, progress)
    progress.update("Reading")
    if request.command == "fit":
        if data is None:
            raise InputError("The run stopped while reading a data frame. Fit it again.")
        plan: Plan | None = planner.fit(data)
    elif request.command == "rerun":
        plan = planner.rerun(read_manifest(study.results))
    else:
        summary = read_json(study.results / "summary.json")
        same_options = all(
            value == summary["options"].get(key, value) or key in WHERE_KEYS
            for key, value in request.spec.model_dump(mode="json").items()
        )
        settled = summary["converged"] and same_options
        must_refit = request.new_basis or request.new_levels or not settled
        plan = planner.refresh(read_manifest(study.results), must_refit)
    if plan:
        with replacing(study.pending / "manifest.json") as temporary:
            temporary.write_text(plan.manifest.model_dump_json(), "utf-8")
        write_json(study.pending / "plan.json", plan.model_dump(mode="json", exclude={"manifest"}))
    return plan


def _fit(
    study: Study,
    request: RunRequest,
    plan: Plan,
    previous: Results | None,
    client: Any,
    progress: Progress,
    checkpoints: Checkpoints,
) -> Results:
    spec, manifest = request.spec, plan.manifest
    if previous and request.command == "rerun":  # A correction's format is not the source's.
        spec = spec.model_copy(update=previous.spec.model_dump(include=set(READING_KEYS)))
    demand = estimate_demand(spec, manifest)
    # Until its first refresh a study has no releases to compare, so a rerun equals a fresh fit.
    keep_basis = previous is not None and (
        request.command == "refresh" or previous.summary["knots_fixed"]
    )
    progress.update("Starting workers")
    cells = manifest.n_rows * demand.n_terms
    with open_executor(spec, study.partitions, demand, cells, client) as executor:
        try:
            progress.update("Checking columns")
            collinearity = demand.full or demand.n_terms < min(1000, manifest.n_rows / 2)
            data = survey_dataset(manifest, study.partitions, executor, collinearity)
            progress.update("Fitting")
            fitting = Fitting(spec, data, demand.full, checkpoints, progress)
            fit = fitting.run(previous, keep_basis and not request.new_basis)
            progress.update("Testing")
            results = assemble(fit, study.pending)
        except DamagedPartitionError:
            study.require_intact(manifest)
            raise
        progress.update("Stopping workers")
    rebuilt = set(plan.rebuilt)
    corrections = previous.summary["corrections"] if previous else []
    results.summary["warnings"] += plan.notices
    results.summary |= {
        "run": request.run,
        "command": request.command,
        "knots_fixed": keep_basis,
        "partitions": {
            "rebuilt": plan.rebuilt,
            "reused": [name for name in manifest.centers if name not in rebuilt],
        },
        "corrections": corrections
        + ([{"run": request.run, **plan.correction}] if plan.correction else []),
    }
    if previous:
        results.summary["changes"], results.tables["changes"] = describe_changes(previous, results)
    return results
