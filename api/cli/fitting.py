"""Commands that fit a model."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvcox.data_schema.errors import InputError, NotConvergedError, counted

from . import output
from .app import GROUPS, StudyPath, app, with_options

if TYPE_CHECKING:
    from tvcox.data_schema.spec import Spec
    from tvcox.pipeline.results import Results
    from tvcox.pipeline.study.runs import Session

Data = Annotated[
    str | None,
    typer.Argument(
        metavar="DATA",
        show_default=False,
        help="A file, folder or quoted glob: text, Parquet, SAS, Stata, SPSS, Excel or OPTN .DAT.",
    ),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A TOML study file; flags override it.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Fit anew in an existing study, keeping its history.")
]
_DEMO_TITLE = "Graft survival in a synthetic kidney registry"


def specify(data: str | None, config: Path | None, options: dict[str, Any]) -> tuple[str, "Spec"]:
    from tvcox.data_schema.study_file import build_spec

    spec = build_spec(options | {"data": data}, config)
    if spec.data is None:
        raise InputError("Name the data: as the first argument, or as 'data' in the study file.")
    return spec.data, spec


def _carry_out(
    study: Path, run: Callable[["Session"], "Results | None"], otherwise: str = ""
) -> None:
    from tvcox.pipeline.study.runs import Session

    from ..report import write_report

    with output.shown_progress() as progress:
        results = run(Session(write_report, progress))
    if results is None:
        output.say(otherwise)
        return
    output.closing_table(results, study)
    if not results.summary["converged"]:
        raise typer.Exit(NotConvergedError.exit_code)


@app.command(rich_help_panel="Fitting")
@with_options("Where")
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

    folders = (Path(f"tvcox-demo{f'-{n}' * (n > 1)}") for n in range(1, 10**6))
    study = out or next(folder for folder in folders if not folder.exists())
    if not options["cluster"]:
        options["workers"] = options["workers"] or 2
    keys = {"time": "time", "event": "event", "center": "center", "time_unit": "days"}
    spec = build_spec(options | keys | {"title": _DEMO_TITLE})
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
    from tvcox.pipeline.study.runs import fit_study

    _carry_out(out, lambda session: fit_study(data, spec, out, overwrite, session))


@app.command(rich_help_panel="Fitting")
@with_options(*GROUPS)
def check(data: Data = None, config: Config = None, **options: Any) -> None:
    """Validate only: show how each column is read, and how many rows each rule excludes."""
    data, spec = specify(data, config, options)
    from tvcox.pipeline.study.check import check_data

    with output.shown_progress() as progress:
        checked = check_data(data, spec, progress)
    manifest = checked.manifest
    rows = ((c.name, c.role, c.read_as, f"{c.missing:,}") for c in checked.columns)
    output.table(("Column", "Role", "Read as", "Missing"), rows, left=3)
    output.say()
    excluded = [(why, f"{-n:,}") for why, n in manifest.excluded.items() if n or "rule" in why]
    flow = [("Read", f"{manifest.rows_read:,}"), *excluded, ("Analysed", f"{manifest.n_rows:,}")]
    output.table(("Cohort", "Rows"), flow)
    for notice in checked.notices:
        output.complain(notice, "Warning")
    output.say(
        f"\nReady to fit: {counted(manifest.n_events, 'event')}, "
        f"{counted(len(manifest.centers), 'center')}, "
        f"{counted(len(manifest.coding.terms), 'term')}. Data hash {manifest.data_hash}."
    )


@app.command(rich_help_panel="Keeping a study current")
@with_options("Reading", "Limits", "Output", "Where")
def refresh(
    study: StudyPath,
    data: Annotated[
        str | None, typer.Option(metavar="NEW", help="Default: where the last release was.")
    ] = None,
    new_basis: Annotated[bool, typer.Option("--new-basis", help="Choose the knots anew.")] = False,
    new_levels: Annotated[
        bool, typer.Option("--new-levels", help="Choose the category coding anew.")
    ] = False,
    accept_changes: Annotated[
        bool,
        typer.Option("--accept-changes", help="Publish despite a sharp drop in rows or events."),
    ] = False,
    max_drop: Annotated[
        float, typer.Option(min=0, max=1, metavar="SHARE", help="What counts as sharp.")
    ] = 0.2,
    **options: Any,
) -> None:
    """Refit on a new full release, rebuilding only the centers that changed."""
    from tvcox.pipeline.study.runs import update_study

    asked = {"command": "refresh", "data": data, "new_basis": new_basis, "new_levels": new_levels}
    asked |= {"accept_changes": accept_changes, "max_drop": max_drop}  # type: ignore[dict-item]
    unchanged = "The release is unchanged, so the results stand."
    _carry_out(study, lambda session: update_study(study, options, session, asked), unchanged)


@app.command(rich_help_panel="Keeping a study current")
@with_options("Reading", "Limits", "Output", "Where")
def rerun(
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
        bool, typer.Option("--damaged", help="Rebuild every damaged partition.")
    ] = False,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The reason, for the record.")
    ] = None,
    **options: Any,
) -> None:
    """Rebuild or leave out some centers, reuse the rest, and refit."""
    from tvcox.pipeline.study.runs import update_study
    from tvcox.pipeline.study.upkeep import center_names

    asked = {"command": "rerun", "data": data, "damaged": damaged, "note": note}
    names = {
        "centers": center_names(study, center or []),
        "leave_out": center_names(study, leave_out or []),
    }
    _carry_out(study, lambda session: update_study(study, options, session, asked | names))


@app.command(rich_help_panel="Keeping a study current")
@with_options("Where")
def resume(study: StudyPath, **options: Any) -> None:
    """Continue an interrupted run from its last checkpoint."""
    from tvcox.pipeline.study.runs import resume_study

    _carry_out(
        study, lambda session: resume_study(study, options, session), "Nothing is left to do."
    )
