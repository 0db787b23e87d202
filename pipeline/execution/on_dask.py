"""Runs tasks through a Dask client, and outlives the loss of workers."""

import asyncio
import concurrent.futures
import logging
import time
import uuid
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker

from ...data_schema import VERSION
from ...data_schema.errors import TvcoxError
from ...tasks.context import forget_run
from ...tasks.likelihood import Totals, merge
from ...tasks.worker import Failure, merge_results, run_task
from .executor import Executor, Task
from .resources import PROCESS_BYTES, Demand, cache_bytes
from .supply import WorkerSupply

_log = logging.getLogger("tvcox.workers")

_FAN_IN = 4
_DEFAULT_WORKER_BYTES = 2**31


class OnDask(Executor):
    def __init__(
        self,
        client: Client,
        folder: Path,
        demand: Demand,
        wait_seconds: float,
        hint: str,
        n_tasks: int | None = None,
        supply: WorkerSupply | None = None,
        first_workers: int = 1,
    ) -> None:
        """`hint` tells the user where to look when workers do not come, or keep dying."""
        self._client, self._folder, self._supply = client, folder, supply or WorkerSupply()
        self._wait_seconds, self._hint = wait_seconds, hint
        self._checked: set[str] = set()
        self._looked_at = 0.0
        workers = self._await_workers(first_workers).values()
        limit = min(worker["memory_limit"] or _DEFAULT_WORKER_BYTES for worker in workers)
        working = demand.task_bytes * max(worker["nthreads"] for worker in workers)
        if all(worker["memory_limit"] for worker in workers):
            demand.require("each worker", PROCESS_BYTES + working, limit)
        super().__init__(n_tasks or len(self._slots), cache_bytes(limit, working))
        self.description = f"Dask, {len(workers)} worker{'s' * (len(workers) > 1)} at the start"

    def _await_workers(self, least: int = 1) -> dict[str, Any]:
        deadline = time.monotonic() + self._wait_seconds
        while True:
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            self._supply.tend([str(worker["name"]) for worker in workers.values()])
            late = time.monotonic() > deadline
            if len(workers) >= (1 if late else least):
                break
            if late:
                waited = f"No worker arrived within {self._wait_seconds:g} s. {self._hint}"
                raise TvcoxError("\n".join([waited, *self._supply.obstacles()]))
            time.sleep(0.05 if least > 1 else 0.1)
        self._check([address for address in workers if address not in self._checked], workers)
        self._slots = [a for a in sorted(workers) for _ in range(workers[a]["nthreads"])]
        self._looked_at = time.monotonic()
        return workers

    def _check(self, addresses: list[str], workers: dict[str, Any]) -> None:
        def probe(path: str) -> tuple[str | None, bool]:  # Nested, so it is sent by value.
            import importlib
            import os

            try:
                version = importlib.import_module("tvcox.data_schema").VERSION
            except ImportError:
                version = None
            return version, os.access(path, os.R_OK | os.X_OK)

        if not addresses:
            return
        answers = self._client.run(probe, str(self._folder), workers=addresses, on_error="ignore")
        problems = []
        for address, (version, sees) in answers.items():
            name = f"Worker {workers[address]['name']} at {address}"
            if version != VERSION:
                problems.append(
                    f"{name} runs {f'tvcox {version}' if version else 'without tvcox'}, but the "
                    f"driver runs {VERSION}. Give them the same Python environment."
                )
            elif not sees:
                problems.append(
                    f"{name} cannot see {self._folder}. Put the study on a file system that all "
                    "nodes share, and run the workers as its owner."
                )
        if problems:
            raise TvcoxError("\n".join(problems))
        self._checked.update(answers)

    def _submit(self, task: Task, groups: list[list[Any]], request: Any) -> list[Any]:
        if time.monotonic() - self._looked_at > 1:
            self._await_workers()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return [
                # A preference for the worker whose cache holds these partitions, not a pin.
                self._client.submit(
                    run_task, task, Opaque(group), self.context, request, VERSION,
                    key=f"{task.__name__}-{uuid.uuid4().hex}",
                    workers=[self._slots[index % len(self._slots)]], allow_other_workers=True,
                )
                for index, group in enumerate(groups)
            ]  # fmt: skip

    def _compute(
        self, task: Task, groups: list[list[Any]], request: Any, reduce: bool
    ) -> list[Any]:
        """Workers reduce in a fixed tree, so the driver gets a few sums however many they are."""
        results = None
        while results is None:
            futures = tasks = self._submit(task, groups, request)
            while reduce and len(futures) > _FAN_IN:
                futures = [
                    self._client.submit(merge_results, *futures[at : at + _FAN_IN], pure=False)
                    for at in range(0, len(futures), _FAN_IN)
                ]
            try:
                results = self._gather(futures)
            except KilledWorker as error:
                failed = [g for t, g in zip(tasks, groups, strict=True) if t.key == error.task]
                labels = [getattr(item, "label", "a task") for group in failed for item in group]
                raise TvcoxError(
                    f"Workers died again and again on {'; '.join(labels[:3]) or 'a task'}. They "
                    "may be short of memory: raise --memory-limit, then run tvcox resume. "
                    + self._hint
                ) from None
        for result in results:
            if isinstance(result, Failure):
                _log.error("A task failed on a worker on %s.\n%s", result.host, result.traceback)
                raise result.error
        self._supply.pass_finished()
        return results

    def _gather(self, futures: list[Any]) -> list[Any] | None:
        """None means submit again. Dask reruns a lost task by itself, but its gather can wait for
        ever when a worker dies between finishing a task and handing over the result."""

        async def fetch() -> Any:
            return await self._client.gather(futures, asynchronous=True)

        fetching = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)
        first_workers, idle_looks = set(self._slots), 0
        try:
            while idle_looks < 2:
                if concurrent.futures.wait([fetching], timeout=1).done:
                    return fetching.result()
                lost = first_workers - self._await_workers().keys()
                stuck = lost or not all(future.done() for future in futures)
                idle = stuck and not any(self._client.processing().values())
                idle_looks = idle_looks + 1 if idle else 0
            return None
        finally:
            fetching.cancel()

    def _run(self, task: Task, groups: list[list[Any]], request: Any) -> list[Any]:
        return self._compute(task, groups, request, reduce=False)

    def total(self, task: Task, items: Sequence[Any], request: Any) -> Totals:
        return merge(*self._compute(task, self.share_out(items), request, reduce=True))

    def close(self) -> None:
        with suppress(OSError):
            self._client.run(forget_run, self.context.run, on_error="ignore")


class Opaque(Sequence[Any]):
    """A task's items, hidden from Dask, which would walk a list and print it in its logs."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)
