"""Queues a tvcox command as a batch job of its own."""

from pathlib import Path

from ...data_schema.errors import InputError
from .cluster_file import ClusterFile
from .job_scripts import batch_system, driver_script, example_worker_script


def submit_driver(cluster: ClusterFile, arguments: list[str], dry_run: bool) -> str:
    """Queue `tvcox arguments`, or only show the scripts. Returns what to tell the user."""
    if cluster.kind == "local":
        raise InputError("tvcox submit needs a batch system; run the command itself instead.")
    script, worker = driver_script(cluster, arguments, Path.cwd()), example_worker_script(cluster)
    logs = cluster.folder("log_directory") or Path.cwd() / "tvcox-logs"
    if dry_run:
        workers = f"\n# Each worker job, which the driver submits:\n{worker}"
        return script + workers * (cluster.reference in arguments)
    job = batch_system(cluster).submit(script, logs)
    return f"Submitted job {job or 'of unknown id'}. Its log will be in {logs}."
