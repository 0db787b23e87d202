"""Starts a scheduler in this process, with workers in a batch queue."""

import os
import shutil
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from distributed import Scheduler, Security, SpecCluster

from ...data_schema.errors import InputError
from ...data_schema.spec import Spec
from . import dashboard, job_scripts
from .batch_queue import WorkerJobs
from .cluster_file import ClusterFile
from .clusters import connect, quieten_dask
from .on_dask import OnDask
from .resources import Demand
from .temporary_folders import is_temporary, shared_folder


def start_batch(
    stack: ExitStack, spec: Spec, file: ClusterFile, folder: Path, demand: Demand
) -> OnDask:
    file, study = job_scripts.with_memory_limit(file, spec.memory_limit), folder.parent
    example = job_scripts.example_worker_job(file)
    quieten_dask(stack)
    security = Security.temporary()
    options = _scheduler_options(file, security) | dashboard.http_options(stack, spec.dashboard)
    try:
        cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        raise InputError(f"Cannot start a scheduler with {file.reference}: {error}") from None
    client = connect(stack, spec, stack.enter_context(cluster), security)
    address = options.get("contact_address") or cluster.scheduler_address
    keys, logs = _key_folder(stack, spec, study), file.folder("log_directory") or _logs(study)

    def script_for(name: str) -> str:
        _write_keys(keys, security)
        return job_scripts.worker_job(file, address, name, keys).job_script()

    count = -(-spec.workers // example.worker_processes) if spec.workers else file.jobs or 1
    jobs = WorkerJobs(
        job_scripts.batch_system(file),
        script_for,
        wanted=count,
        life_seconds=job_scripts.worker_life_seconds(file),
        logs=logs,
    )
    stack.callback(jobs.close)
    hint = f"See the job logs in {logs}, and the queue; 'wait' in the cluster file sets the limit."
    n_tasks = count * example.worker_cores
    return OnDask(client, folder, demand, file.wait_seconds, hint, n_tasks, jobs)


def _scheduler_options(file: ClusterFile, security: Security) -> dict[str, Any]:
    given = file.options.get("scheduler_options") or {}
    options = {"protocol": "tls://", "security": security, "port": 0}
    options |= {key.replace("-", "_"): value for key, value in given.items()}
    if "host" not in options:
        options.setdefault("interface", file.options.get("interface"))
    return options


def _logs(study: Path) -> Path:
    """Errors point to the logs, so these must outlast a temporary folder."""
    if is_temporary(study):
        stored = study.parent / "study.json"
        return study.parent / ("logs" if stored.exists() else "tvcox-logs")
    return study / "logs" if os.access(study, os.W_OK) else Path.cwd() / "tvcox-logs"


def _key_folder(stack: ExitStack, spec: Spec, study: Path) -> Path:
    """Workers see the study, and its next run clears `pending/` of what a killed one has left.
    Only a colleague, who may not write there, needs another place."""
    parent = study / "pending"
    with suppress(OSError):
        parent.mkdir(mode=0o700, exist_ok=True)
    if not os.access(parent, os.W_OK):
        parent = stack.enter_context(shared_folder(spec, client=None))
    folder = parent / f"keys-{uuid.uuid4().hex}"
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _write_keys(folder: Path, security: Security) -> None:
    """Before each job, since a prediction holds no lock, and a refresh may clear its keys away."""
    if folder.exists():
        return
    folder.mkdir(mode=0o700, parents=True)
    texts = {"cert.pem": security.tls_worker_cert, "key.pem": security.tls_worker_key}
    for name, text in texts.items():
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(text, "ascii")
