"""Commands that fit a model."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvcox.data_schema.errors import InputError, NotConvergedError, counted
from tvcox.data_schema.options import (
    FITTING_GROUPS,
    GROUPS,
    LimitOptions,
    OutputOptions,
    PlacementOptions,
    ReadingOptions,
    TermOptions,
)
from tvcox.pipeline.execution.own_process import OWN_PROCESS

from . import output
from .app import FLAG_KEYS, StudyPath, app, with_options
from .listening import listening

if TYPE_CHECKING:
    from tvcox.data_schema.spec import Spec
    from tvcox.pipeline.results import Results
    from tvcox.pipeline.study.session import Session

Data = Annotated[
    str | None,
    typer.Argument(
        metavar="DATA",
        show_default=False,
        help="A file, folder, quoted glob or URL: text, Parquet, Feather, SAS, Stata, SPSS, R, "
        "Excel or OPTN .DAT.",
    ),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A TOML study file; flags override it.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Fit anew in an existing study, keeping its history.")
]
NewBasis = Annotated[bool, typer.Option("--new-basis", help="Choose the knots anew.")]
NewLevels = Annotated[bool, typer.Option("--new-levels", help="Choose the category coding anew.")]
_DEMO_TITLE = "Graft survival in a synthetic kidney registry"


def specify(data: str | None, config: Path | None, options: dict[str, Any]) -> tuple[str, "Spec"]:
    from tvcox.data_schema.study_file import build_spec

    spec = build_spec(options | {"data": data}, config)
    if spec.data is None:
        raise InputError("Name the data: as the first argument, or as 'data' in the study file.")
    return spec.data, spec


def _carry_out(study: Path, run: Callable[["Session"], "Results | None"]) -> None:
    from tvcox.pipeline.study.session import Session

    from ..notices import Voice
    from ..report import write_report
    from .closing import show_results

    OWN_PROCESS.has_loaded()
    with listening() as listener, output.shown_progress() as progress:
        results = run(Session(write_report, Voice(), progress, listener=listener))
    if results is None:
        return
    for warning in Voice(study=str(study.expanduser().absolute())).warnings(results):
        output.complain(warning, "Warning")
    show_results(results, study)
    if not results.summary["converged"]:
        raise typer.Exit(NotConvergedError.exit_code)


@contextmanager
def _saying_where_flags_go(context: typer.Context, advice: str) -> Iterator[None]:
    """Readers and solvers word their remedies for `fit`, which has flags that others lack."""
    try:
        yield
    except (InputError, NotConvergedError) as error:
        lacking = set(FLAG_KEYS) - context.params.keys()
        named = dict.fromkeys(re.findall(r"(?<!\S)--([a-z][a-z-]+)", str(error)))
        if flags := [f"--{flag}" for flag in named if flag.replace("-", "_") in lacking]:
            error.add_note(f"tvcox {context.info_name} takes no {' or '.join(flags)}. {advice}")
        raise


@app.command(rich_help_panel="Fitting")
@with_options(PlacementOptions)
def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="STUDY", help="Default: a new tvcox-demo folder.")
    ] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Fit a synthetic kidney registry on a local Dask cluster."""
    from tvcox.data_schema.study_file import build_spec
    from tvcox.pipeline.simulation import Simulation
    from tvcox.pipeline.study.runs import fit_study
    from tvcox.pipeline.study.store import Study

    folders = (Path(f"tvcox-demo-{n}" if n > 1 else "tvcox-demo") for n in range(1, 10**6))
    study = out or next(folder for folder in folders if not folder.exists())
    if not options["cluster"]:
        options["workers"] = options["workers"] or 2
    keys = {"time": "time", "event": "event", "center": "center", "time_unit": "days"}
    spec = build_spec(options | keys | {"title": _DEMO_TITLE, "smooth": "select"})
    data = Study.create(study, overwrite).path / "synthetic-kidney.parquet"
    Simulation("kidney", 60_000, 60, unevenness=0.8).write(data)
    _carry_out(study, lambda session: fit_study(data, spec, study, True, session))


@app.command(rich_help_panel="Fitting")
@with_options(*GROUPS)
def fit(
    out: Annotated[
        Path, typer.Option(metavar="STUDY", help="A new folder for the study.", show_default=False)
    ],
    data: Data = None,
    config: Config = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Validate, partition, fit, test, and write results.

    Example: tvcox fit registry.csv --time years --event failed --center center --out study
    """
    data, spec = specify(data, config, options)
    if spec.workers and not spec.cluster:
        OWN_PROCESS.expect_local_workers()
    from tvcox.data_schema.study_file import merge_keys
    from tvcox.pipeline.study.runs import fit_study

    named = merge_keys({}, config).get("data")
    _carry_out(out, lambda session: fit_study(data, spec, out, overwrite, session, named=named))


@app.command(rich_help_panel="Fitting")
@with_options(*GROUPS)
def check(data: Data = None, config: Config = None, **options: Any) -> None:
    """Validate only: show how each column is read, and how many rows each rule excludes."""
    data, spec = specify(data, config, options)
    from tvcox.pipeline.study.check import check_data

    with output.shown_progress() as progress:
        checked = check_data(data, spec, progress)
    manifest = checked.manifest
    for workbook, sheet in checked.sheets.items():
        output.say(f"Read the sheet {sheet!r} of {workbook}.")
    rows = ((c.name, c.role, c.read_as, f"{c.missing:,}") for c in checked.columns)
    output.table(("Column", "Role", "Read as", "Missing"), rows, left=3)
    output.say()
    excluded = [(why, f"{-n:,}") for why, n in manifest.flow().items() if n or "rule" in why]
    flow = [("Read", f"{manifest.rows_read:,}"), *excluded, ("Analysed", f"{manifest.n_rows:,}")]
    output.table(("Cohort", "Rows"), flow)
    if by_cause := checked.events_by_cause:
        output.say()
        output.table(("Cause", "Events"), ((name, f"{n:,}") for name, n in by_cause.items()))
    for notice in checked.notices:
        output.warn(notice)
    output.say(
        f"\nReady to fit: {counted(manifest.n_events, 'event')}, "
        f"{counted(len(manifest.centers), 'center')}, "
        f"{counted(len(checked.design.terms), 'term')}. Data hash {manifest.data_hash}."
    )


@app.command(rich_help_panel="Fitting")
@with_options(TermOptions, *FITTING_GROUPS, PlacementOptions, keys=["missing"])
def refit(
    study: StudyPath,
    out: Annotated[
        Path | None,
        typer.Option(metavar="OTHER", help="A new study for the results; STUDY is left alone."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A study file, whose model replaces the stored one."),
    ] = None,
    **options: Any,
) -> None:
    """Fit another model to the stored rows. The source is not needed, and corrections stay.

    Options that you leave out stay as they are. Example: tvcox refit study --covariates age,bmi
    """
    from tvcox.pipeline.study.runs import refit_elsewhere, update_study

    file = str(config) if config else None
    if out:
        _carry_out(out, lambda session: refit_elsewhere(study, options, file, out, session))
    else:
        asked = {"command": "refit", "config": file}
        _carry_out(study, lambda session: update_study(study, options, session, asked))


@app.command(rich_help_panel="Keeping a study current")
@with_options(*GROUPS)
def refresh(
    study: StudyPath,
    data: Annotated[
        str | None, typer.Option(metavar="NEW", help="Default: where the last release was.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A changed study file, in place of the stored options."),
    ] = None,
    new_basis: NewBasis = False,
    new_levels: NewLevels = False,
    accept_changes: Annotated[
        bool,
        typer.Option("--accept-changes", help="Publish despite a sharp drop in rows or events."),
    ] = False,
    max_drop: Annotated[
        float, typer.Option(min=0, max=1, metavar="SHARE", help="What counts as sharp.")
    ] = 0.2,
    **options: Any,
) -> None:
    """Refit on a new full release, rebuilding only the centers that changed.

    Options that you give change the study from this run on. Corrections stay.
    """
    from tvcox.pipeline.study.runs import update_study

    asked = {
        "command": "refresh",
        "data": data,
        "config": str(config) if config else None,
        "new_basis": new_basis,
        "new_levels": new_levels,
        "accept_changes": accept_changes,
        "max_drop": max_drop,
    }
    _carry_out(study, lambda session: update_study(study, options, session, asked))


@app.command(rich_help_panel="Keeping a study current")
@with_options(ReadingOptions, LimitOptions, OutputOptions, PlacementOptions)
def rerun(
    context: typer.Context,
    study: StudyPath,
    center: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Centers to rebuild.")
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(metavar="CORRECTED", help="Take their rows from here, not from the source."),
    ] = None,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Centers to drop, until --center names them."),
    ] = None,
    damaged: Annotated[
        bool, typer.Option("--damaged", help="Restore the rows of every damaged partition.")
    ] = False,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The reason, for the record.")
    ] = None,
    new_basis: NewBasis = False,
    new_levels: NewLevels = False,
    **options: Any,
) -> None:
    """Rebuild or leave out some centers, reuse the rest, and refit."""
    from tvcox.pipeline.study.commands import command
    from tvcox.pipeline.study.runs import update_study
    from tvcox.pipeline.study.upkeep import center_names

    asked = {
        "command": "rerun",
        "centers": center_names(study, center or []),
        "leave_out": center_names(study, leave_out or []),
        "data": data,
        "damaged": damaged,
        "note": note,
        "new_basis": new_basis,
        "new_levels": new_levels,
    }
    advice = f"Give that to {command('refresh', study)} first, which changes the whole study."
    with _saying_where_flags_go(context, advice):
        _carry_out(study, lambda session: update_study(study, options, session, asked))


@app.command(rich_help_panel="Keeping a study current")
@with_options(PlacementOptions)
def resume(
    context: typer.Context,
    study: StudyPath,
    discard: Annotated[
        bool, typer.Option("--discard", help="Drop the latest interrupted run instead.")
    ] = False,
    **options: Any,
) -> None:
    """Continue an interrupted run from its last checkpoint."""
    from tvcox.pipeline.study.runs import resume_study
    from tvcox.pipeline.study.upkeep import discard_unfinished

    if discard:
        if any(value is not None for value in options.values()):
            raise InputError("--discard runs nothing, so it takes no other option.")
        with listening() as listener:
            discard_unfinished(study, listener)
        return
    advice = "Repeat the interrupted command with that; a fit also needs --overwrite."
    with _saying_where_flags_go(context, advice):
        _carry_out(study, lambda session: resume_study(study, options, session))
