"""Starts a local Dask cluster or joins a running one, and leaves nothing of ours behind."""

import logging
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.core import Status

from ...data_schema.errors import TvcoxError
from ...data_schema.spec import Spec
from . import dashboard
from .cluster_file import ClusterFile
from .grants import usable_memory
from .on_dask import OnDask
from .own_process import OWN_PROCESS
from .resources import Demand, default_workers, parse_memory
from .settings import DASK_CONFIG
from .supply import WorkerSupply

_log = logging.getLogger("tvcox.workers")


def quieten_dask(stack: ExitStack) -> None:
    """Dask's account of retries and of shutting down would bury our own messages."""
    stack.enter_context(dask.config.set(DASK_CONFIG))
    if not os.environ.get("TVCOX_DEBUG"):
        stack.enter_context(dask.config.set({"logging": {"distributed": "critical"}}))
        for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)


def connect(stack: ExitStack, spec: Spec, cluster: Any, security: Security) -> Client:
    if spec.dashboard:
        dashboard.announce(cluster.scheduler)
    client = Client(cluster, security=security, set_as_default=False, direct_to_workers=True)
    # A round follows a message about the last one, so Dask would hold it back for 10 ms.
    client.scheduler_comm.interval = 0.001
    return stack.enter_context(client)


def start_local(
    stack: ExitStack, spec: Spec, file: ClusterFile | None, folder: Path, demand: Demand
) -> OnDask:
    options = {k: v for k, v in (file.options if file else {}).items() if v is not None}
    memory = (
        parse_memory(str(options["memory"])) if "memory" in options else usable_memory() * 3 // 4
    )
    limit = min(parse_memory(spec.memory_limit), usable_memory()) if spec.memory_limit else None
    by_machine = default_workers(memory, limit or 2**30 + demand.task_bytes)
    per_job = options.get("processes") or options.get("cores")
    workers = spec.workers or (per_job * (file.jobs or 1) if file and per_job else by_machine)
    threads = max(1, options.get("cores", 1) // (per_job or 1))
    quieten_dask(stack)
    parent = file.folder("local_directory") if file else None
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="tvcox-", dir=parent, ignore_cleanup_errors=True)
    )
    stack.enter_context(dask.config.set({"temporary-directory": scratch}))
    if OWN_PROCESS.has_fork_server:
        method = {"distributed.worker.multiprocessing-method": "forkserver"}
        stack.enter_context(dask.config.set(method))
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
    client = connect(stack, spec, stack.enter_context(cluster), security)
    hint, supply = "Set TVCOX_DEBUG=1 to see Dask's log.", _Nannies(cluster, workers)
    executor = OnDask(client, folder, demand, 120, hint, workers * threads, supply, workers)
    executor.is_sized_by_machine = workers > 1 and not (spec.workers or per_job or limit)
    return executor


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
    hint = f"Start workers for {spec.cluster}, or read their logs."
    return OnDask(stack.enter_context(connect_to_scheduler(spec)), folder, demand, 60, hint)


def connect_to_scheduler(spec: Spec) -> Client:
    assert spec.cluster
    given = {
        "tls_ca_file": spec.tls_ca_file,
        "tls_client_cert": spec.tls_cert,
        "tls_client_key": spec.tls_key,
    }
    files = {key: os.path.expanduser(path) for key, path in given.items() if path}
    try:
        security = Security(require_encryption=spec.cluster.startswith("tls://"), **files)
        return Client(spec.cluster, security=security, timeout=15, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise TvcoxError(
            f"Cannot connect to the scheduler at {spec.cluster} ({type(error).__name__}). Check "
            "the address; a tls:// one also needs --tls-ca-file, --tls-cert and --tls-key."
        ) from None
