"""Starts or joins a Dask cluster, and leaves nothing of ours behind."""

import logging
import os
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Scheduler, Security, SpecCluster
from distributed.core import Status

from ...data_schema.errors import InputError, TvcoxError
from ...data_schema.spec import Spec
from . import dashboard
from .cluster_file import ClusterFile
from .grants import usable_memory
from .on_dask import OnDask
from .resources import Demand, default_workers, parse_memory
from .settings import DASK_CONFIG
from .supply import WorkerSupply

_log = logging.getLogger("tvcox.workers")

_LOCAL_KEYS = {"cores", "processes", "memory", "local_directory"}


def _quiet(stack: ExitStack) -> None:
    """Dask's account of retries and of shutting down would bury our own messages."""
    stack.enter_context(dask.config.set(DASK_CONFIG))
    if not os.environ.get("TVCOX_DEBUG"):
        stack.enter_context(dask.config.set({"logging": {"distributed": "critical"}}))
        for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)


def _connect(stack: ExitStack, spec: Spec, cluster: Any, security: Security) -> Client:
    if spec.dashboard:
        dashboard.announce(cluster.scheduler)
    return stack.enter_context(
        Client(cluster, security=security, set_as_default=False, direct_to_workers=True)
    )


def start_local(
    stack: ExitStack, spec: Spec, file: ClusterFile | None, folder: Path, demand: Demand
) -> OnDask:
    options = {k: v for k, v in (file.options if file else {}).items() if v is not None}
    if file and (unknown := sorted(options.keys() - _LOCAL_KEYS)):
        raise InputError(f"A local cluster takes only {sorted(_LOCAL_KEYS)}, not {unknown[0]!r}.")
    memory = (
        parse_memory(str(options["memory"])) if "memory" in options else usable_memory() * 3 // 4
    )
    limit = min(parse_memory(spec.memory_limit), usable_memory()) if spec.memory_limit else None
    by_machine = default_workers(memory, limit or 2**30 + demand.task_bytes)
    per_job = options.get("processes") or options.get("cores")
    workers = spec.workers or (per_job * (file.jobs or 1) if file and per_job else by_machine)
    threads = max(1, options.get("cores", 1) // (per_job or 1))
    _quiet(stack)
    parent = file.folder("local_directory") if file else None
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="tvcox-", dir=parent, ignore_cleanup_errors=True)
    )
    stack.enter_context(dask.config.set({"temporary-directory": scratch}))
    security = Security.temporary()  # Its keys stay in memory.
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=threads,
        processes=True,
        memory_limit=limit or memory // workers,
        host="127.0.0.1",
        protocol="tls://",
        security=security,
        scheduler_kwargs=dashboard.http_options(stack, spec.dashboard),
        worker_dashboard_address=None,
        preload=[f"{__package__}.local_worker"],
        local_directory=scratch,
        silence_logs=logging.WARNING if os.environ.get("TVCOX_DEBUG") else logging.CRITICAL,
    )
    client = _connect(stack, spec, stack.enter_context(cluster), security)
    hint, supply = "Set TVCOX_DEBUG=1 to see Dask's log.", _Nannies(cluster, workers)
    return OnDask(client, folder, demand, 120, hint, workers * threads, supply, workers)


class _Nannies(WorkerSupply):
    """A nanny restarts its worker, but gives up if the worker dies while starting."""

    def __init__(self, cluster: LocalCluster, wanted: int) -> None:
        self._cluster, self._wanted = cluster, wanted

    def tend(self, worker_names: list[str]) -> None:
        for name, nanny in list(self._cluster.workers.items()):
            if nanny.status in (Status.closed, Status.failed):
                _log.warning("Worker %s could not start, so it is replaced.", name)
                self._cluster.workers.pop(name, None)
        if len(self._cluster.workers) < self._wanted:
            self._cluster.scale(self._wanted)


def join_scheduler(stack: ExitStack, spec: Spec, folder: Path, demand: Demand) -> OnDask:
    assert spec.cluster
    if spec.workers or spec.memory_limit:
        raise InputError(
            "A running scheduler has its own workers; drop --workers and --memory-limit."
        )
    files = {"tls_ca_file": spec.tls_ca_file, "tls_client_cert": spec.tls_cert}
    files = {
        k: os.path.expanduser(v) for k, v in (files | {"tls_client_key": spec.tls_key}).items() if v
    }
    try:
        security = Security(require_encryption=spec.cluster.startswith("tls://"), **files)
        client = Client(spec.cluster, security=security, timeout=15, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise TvcoxError(
            f"Cannot connect to the scheduler at {spec.cluster} ({type(error).__name__}). Check "
            "the address; a tls:// one also needs --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    hint = f"Start workers for {spec.cluster}, or read their logs."
    return OnDask(stack.enter_context(client), folder, demand, 60, hint)


def start_batch(
    stack: ExitStack, spec: Spec, file: ClusterFile, folder: Path, demand: Demand
) -> OnDask:
    from .batch_queue import WorkerJobs
    from .job_scripts import (
        batch_system,
        example_worker_job,
        worker_job,
        worker_life_seconds,
    )

    processes = file.options.get("processes") or file.options.get("cores") or 1
    if spec.memory_limit:
        file = replace(
            file, options=file.options | {"memory": parse_memory(spec.memory_limit) * processes}
        )
    _quiet(stack)
    security = Security.temporary()
    keys = _write_keys(stack, security, file.options.get("shared_temp_directory"), folder.parent)
    options = {"protocol": "tls://", "security": security, "port": 0}
    options |= {
        k.replace("-", "_"): v for k, v in (file.options.get("scheduler_options") or {}).items()
    }
    if "host" not in options:
        options.setdefault("interface", file.options.get("interface"))
    scheduler = {
        "cls": Scheduler,
        "options": options | dashboard.http_options(stack, spec.dashboard),
    }
    try:
        cluster = stack.enter_context(SpecCluster(scheduler=scheduler, security=security))
    except RuntimeError as error:
        raise InputError(f"Cannot start a scheduler with {file.reference}: {error}") from None
    client = _connect(stack, spec, cluster, security)
    logs = file.folder("log_directory") or folder.parent / "logs"
    address = options.get("contact_address") or cluster.scheduler_address
    count = -(-spec.workers // processes) if spec.workers else file.jobs or 1
    jobs = WorkerJobs(
        batch_system(file),
        lambda name: worker_job(file, address, name, keys).job_script(),
        wanted=count,
        life_seconds=worker_life_seconds(file),
        logs=logs,
    )
    stack.callback(jobs.close)
    hint = f"See the job logs in {logs}, and the queue; 'wait' in the cluster file sets the limit."
    n_tasks = count * example_worker_job(file).worker_cores
    return OnDask(client, folder, demand, file.wait_seconds, hint, n_tasks, jobs)


def _write_keys(stack: ExitStack, security: Security, shared: str | None, study: Path) -> Path:
    parent = (
        Path(os.path.expandvars(shared)).expanduser().absolute() if shared else study / "pending"
    )
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="keys-", dir=parent))
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    for name, text in (
        ("cert.pem", security.tls_worker_cert),
        ("key.pem", security.tls_worker_key),
    ):
        with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as out:
            out.write(text)
    return folder
