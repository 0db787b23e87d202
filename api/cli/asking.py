"""What the commands that use a fitted study share: opening it, and writing an answer."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvcox.data_schema.errors import InputError, counted

from . import output

if TYPE_CHECKING:
    import pandas as pd

    from tvcox.pipeline.questions import Questions

PANEL = "Using a study"
NewData = Annotated[str, typer.Argument(metavar="NEWDATA", help="In any format that fit reads.")]
Times = Annotated[str, typer.Option(metavar="T1,T2", help="In the unit of the analysis.")]
Out = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write it, as .csv or .parquet.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw it, as .png, .svg or .pdf.")
]
Cause = Annotated[
    str | None, typer.Option(metavar="NAME", help="One of the competing causes. Default: all.")
]


def ask(path: Path, options: dict[str, Any], cause: str | None = None) -> "Questions":
    from tvcox.data_schema.study_file import respecify
    from tvcox.pipeline.questions import Questions
    from tvcox.pipeline.study.store import Study

    study = Study.open(path)
    results = study.load() if cause is None else study.load().of_cause(cause)
    if not results.summary["converged"]:
        output.complain("The study's fit did not converge, so do not rely on this.", "Warning")
    return Questions(study, results, respecify(results.spec, options), output.warn)


def check_outputs(
    source: str | None, plot: Path | None, out: Path | None, calibration: Path | None = None
) -> None:
    """Before any work is done."""
    from tvcox.pipeline.table_files import require_table_file

    for flag, path in {"--out": out, "--calibration": calibration}.items():
        if path is None:
            continue
        require_table_file(path, flag)
        if source and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"{flag} would overwrite the new data. Choose another file.")
    if plot:
        from ..plots import require_picture

        require_picture(plot, "--plot")


def write(table: "pd.DataFrame", out: Path | None, scale: str = "") -> None:
    from tvcox.pipeline.table_files import write_frames

    if out:
        write_frames([table], out)
        output.say(f"Wrote {counted(len(table), 'row')} to {out}{scale}.")


def draw(table: "pd.DataFrame", questions: "Questions", plot: Path | None) -> None:
    if plot:
        from ..charts.risks import charts_of
        from ..plots import export

        export(charts_of(table, questions.results), plot)
        output.say(f"Wrote {plot}.")
