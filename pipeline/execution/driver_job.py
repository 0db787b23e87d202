"""Queues a tvcox command as a batch job of its own."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from ...data_schema.errors import InputError
from . import job_scripts
from .batch_systems import JobRefusedError
from .cluster_file import ClusterFile


@dataclass(frozen=True)
class DriverJob:
    """Runs `tvcox arguments` in the current folder."""

    cluster: ClusterFile
    arguments: list[str]
    workers: ClusterFile | None
    """The worker jobs that the driver will submit, if any."""
    after_run: int | None
    """The last run so far of the study that the command changes, if it changes one."""

    @property
    def logs(self) -> Path:
        return self.cluster.folder("log_directory") or Path.cwd() / "tvcox-logs"

    def script(self) -> str:
        return job_scripts.driver_script(self.cluster, self.arguments, Path.cwd(), self.after_run)

    def all_scripts(self) -> str:
        if self.workers is None:
            return self.script()
        worker = job_scripts.example_worker_script(self.workers)
        return f"{self.script()}\n# Each worker job, which the driver submits:\n{worker}"

    def check(self) -> list[str]:
        """Raises for what cannot work, and returns warnings of what may not."""
        pythons = [(self.cluster, (self.cluster.options | self.cluster.driver).get("python"))]
        if self.workers:
            pythons.append((self.workers, self.workers.options.get("python")))
        warnings = [_check_python(file, python) for file, python in pythons]
        if self.workers and job_scripts.outlives_walltime(self.workers):
            warnings.append(
                f"In {self.workers.reference}, --lifetime plus --lifetime-stagger is not under "
                "the walltime, so workers may be killed in the middle of a task."
            )
        return list(dict.fromkeys(filter(None, warnings)))

    def rehearse(self) -> None:
        """Else the driver would learn only after its own wait that its workers are refused."""
        if self.workers is None:
            return
        script = job_scripts.example_worker_script(self.workers)
        try:
            job_scripts.batch_system(self.workers).rehearse(script, self.logs)
        except JobRefusedError as refusal:
            raise InputError(
                f"The queue would not take the worker jobs of {self.workers.reference}, so "
                f"nothing was submitted. {refusal}"
            ) from None

    def submit(self) -> str:
        """Returns what to tell the user."""
        job = job_scripts.batch_system(self.cluster).submit(self.script(), self.logs)
        which = f"job {job}" if job else "the job, but could not read its id; look in the queue"
        return f"Submitted {which}. Its log will be in {self.logs}."


def _check_python(cluster: ClusterFile, python: object) -> str | None:
    program = job_scripts.python_words(cluster, python)[0]
    if "$" in program or shutil.which(program):
        return None
    problem = f"'python' in {cluster.reference} starts with {program}, which cannot be run here."
    if os.path.isabs(program):
        raise InputError(f"{problem} Correct the path.")
    return f"{problem} The nodes must have it, perhaps through 'job-script-prologue'."
