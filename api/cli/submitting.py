"""The command that queues another command as a batch job."""

from typing import Annotated, Any

import typer

from tvcox.data_schema.errors import InputError

from . import output
from .app import GROUPS, app
from .fitting import specify


@app.command(rich_help_panel="Fitting")
def submit(
    context: typer.Context,
    command: Annotated[
        list[str], typer.Argument(metavar="-- COMMAND...", help="The tvcox command to queue.")
    ],
    cluster: Annotated[
        str, typer.Option(metavar="FILE", help="A cluster file, or slurm, pbs, lsf or sge.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job scripts; submit nothing.")
    ] = False,
) -> None:
    """Queue the driver itself as a batch job, so that you can log out.

    The driver then submits its workers to the same cluster, unless the command has --workers 0.
    """
    from tvcox.pipeline.execution.cluster_file import read_cluster_file
    from tvcox.pipeline.execution.driver_job import submit_driver

    name, *arguments = command[1:] if command[0] == "tvcox" and command[1:] else command
    root: Any = context.find_root()
    if (target := root.command.get_command(root, name)) is None or name == "submit":
        raise InputError(f"{name!r} is not a command that can be queued. Try fit or refresh.")
    given = target.make_context(
        name, list(arguments), parent=root
    ).params  # Fails now, not in the queue.
    if name in ("fit", "check"):
        keys = {key: given[key] for group in GROUPS.values() for key in group}
        given |= specify(given["data"], given["config"], keys)[1].model_dump(
            include={"workers", "cluster"}
        )
    if "cluster" in given and not given["cluster"] and given["workers"] not in (0, "0"):
        arguments = ["--cluster", read_cluster_file(cluster).reference, *arguments]
    output.say(submit_driver(read_cluster_file(cluster), [name, *arguments], dry_run))
