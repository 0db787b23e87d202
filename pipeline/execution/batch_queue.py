"""Submits, replaces and cancels batch jobs."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...data_schema.errors import InputError, TvcoxError
from .cluster_file import ClusterFile, read_cluster_file
from .job_scripts import Job, driver_job, log_folder, worker_job

_ASK_EVERY_SECONDS = 10
_RESTART_GRACE_SECONDS = 5  # Within it, a job's own nanny may bring a dead worker back.
# A job inherits these from the driver's job, where they would override its own directives.
_INHERITED = ("SLURM_MEM_PER_", "SLURM_CPUS_PER_TASK", "SLURM_CPU_BIND", "SLURM_TRES_PER_TASK")


def submit_script(job: Job, script: str, logs: Path) -> str:
    """Returns the job's id."""
    logs.mkdir(parents=True, exist_ok=True)
    command = shlex.split(job.submit_command)
    if command[0] == "sbatch" and "%" in str(logs):  # SLURM expands patterns in the folder too.
        stem = f"{str(logs).replace('%', '%%')}/{job.job_name}-%j"
        command += [f"--output={stem}.out", f"--error={stem}.err"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_INHERITED)}
    with tempfile.NamedTemporaryFile("w", suffix=".sh", encoding="utf-8") as file:
        file.write(script)
        file.flush()
        on_stdin = getattr(job, "use_stdin", False)
        try:
            done = subprocess.run(
                command if on_stdin else [*command, file.name],
                input=script if on_stdin else "",
                cwd=logs, env=environment | {"PWD": str(logs)},
                capture_output=True, text=True, timeout=300, start_new_session=True,
            )  # fmt: skip
        except FileNotFoundError:
            raise TvcoxError(
                f"Cannot find {command[0]}. Run this on a node that can submit jobs, or use "
                "--workers N for a cluster on this machine."
            ) from None
        except subprocess.TimeoutExpired:
            raise TvcoxError(f"{command[0]} did not answer. Is the queue up?") from None
    match = re.search(job.job_id_regexp, done.stdout)
    if done.returncode or not match:
        raise TvcoxError(f"{command[0]} refused the job: {(done.stderr or done.stdout).strip()}")
    return match["job_id"]


class WorkerJobs:
    """Keeps a number of worker jobs in the queue."""

    def __init__(self, cluster: ClusterFile, address: str, keys: Path, logs: Path) -> None:
        self._cluster, self._address, self._keys, self._logs = cluster, address, keys, logs
        self._ids: dict[str, str] = {}
        self._last_seen: dict[str, float] = {}
        self._submitted, self._asked_at = 0, time.monotonic()
        self.example = worker_job(cluster, address, "worker", keys)

    def add(self) -> None:
        name = f"job{self._submitted}"
        job = worker_job(self._cluster, self._address, name, self._keys)
        self._submitted += 1
        with _interrupts_deferred():  # A job whose id is not recorded could not be cancelled.
            self._ids[name] = submit_script(job, job.job_script(), self._logs)

    def tend(self, worker_names: list[str]) -> None:
        """Replace each job whose workers have come and gone, as at the end of their lifetime."""
        now = time.monotonic()
        for name in {worker.split("-")[0] for worker in worker_names} & self._ids.keys():
            self._last_seen[name] = now
        for name, seen in list(self._last_seen.items()):
            if now - seen > _RESTART_GRACE_SECONDS:
                del self._last_seen[name]
                self._cancel([self._ids.pop(name)])
                self.add()
        if not worker_names and not self._last_seen and now - self._asked_at > _ASK_EVERY_SECONDS:
            self._asked_at = now
            if self._all_have_ended():
                raise TvcoxError(
                    f"Every worker job ended before its workers connected. See the job logs in "
                    f"{self._logs}; the nodes may need another 'interface' or 'python'."
                )

    def _all_have_ended(self) -> bool:
        """Known only for SLURM. Elsewhere the limit on waiting catches it."""
        if self._cluster.kind != "slurm" or not shutil.which("squeue"):
            return False
        command = ["squeue", "--noheader", "--jobs", ",".join(self._ids.values())]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        return not done.stdout.strip() and (not done.returncode or "Invalid job id" in done.stderr)

    def close(self) -> None:
        with _interrupts_deferred():
            self._cancel(list(self._ids.values()))
            self._ids.clear()

    def _cancel(self, ids: list[str]) -> None:
        if ids:
            command = [*shlex.split(self.example.cancel_command), *ids]
            subprocess.run(command, capture_output=True, timeout=300, start_new_session=True)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    stops = [stop for stop in signal.Signals if stop.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    before = {stop: signal.signal(stop, lambda number, _: caught.append(number)) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)
        for number in caught[:1]:
            signal.raise_signal(number)


def submit_driver(cluster_name: str, arguments: list[str], dry_run: bool) -> str:
    """Queue `tvcox arguments`, or only show the scripts. Returns what to tell the user."""
    cluster = read_cluster_file(cluster_name)
    if cluster.kind == "local":
        raise InputError("tvcox submit needs a batch system; run the command itself instead.")
    job, script = driver_job(cluster, arguments, Path.cwd())
    worker = worker_job(cluster, "tls://DRIVER:PORT", "job0", Path("STUDY/pending/keys"))
    logs = log_folder(cluster, Path.cwd() / "tvcox-logs")
    if dry_run:
        workers = f"\n# Each worker job, which the driver submits:\n{worker.job_script()}"
        return script + workers * (cluster.reference in arguments)
    return f"Submitted job {submit_script(job, script, logs)}. Its log will be in {logs}."
