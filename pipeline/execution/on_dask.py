"""Runs tasks through a Dask client, and outlives the loss of workers."""

import asyncio
import concurrent.futures
import logging
import pickle
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker, fire_and_forget

from ...data_schema import VERSION
from ...data_schema.errors import TvcoxError, counted
from ...tasks.context import forget_run
from ...tasks.totals import Totals, merge
from ...tasks.worker import Failure, merge_results, run_sealed, run_task
from .executor import Executor, Task
from .homes import assign_homes
from .resources import BYTES_PER_SORTED_ROW, INGEST_BYTES, PROCESS_BYTES, Demand, cache_bytes
from .supply import WorkerSupply

_log = logging.getLogger("tvcox.workers")

_FAN_IN = 4
_LOOK_EVERY_SECONDS = 1
_DEFAULT_WORKER_BYTES = 2**31


class OnDask(Executor):
    is_sized_by_machine = False
    """Whether we chose the number of workers, and so could give fewer of them more memory."""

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
        """`hint` tells the user where to look when workers do not come, or keep dying.

        Without `n_tasks`, a pass has a task for each thread of the cluster at its largest so far.
        """
        super().__init__(n_tasks or 1, cache_bytes=0)
        self._client, self._folder, self._demand = client, folder, demand
        self._wait_seconds, self._hint = wait_seconds, hint
        self._supply, self._grows = supply or WorkerSupply(), n_tasks is None
        self._workers: dict[str, Any] = {}
        self._checked: set[str] = set()
        self._read_only: set[str] = set()
        self._homes: dict[int, list[str]] = {}  # By the number of tasks in a pass.
        self._looked_at = 0.0
        self._await_workers(first_workers)
        self.expect(demand)
        self.description = f"Dask, {counted(len(self._workers), 'worker')} at the start"
        self._grow()

    def expect(self, demand: Demand) -> None:
        """Refuses a fit that is too large for the workers, and leaves the rest to their caches."""
        self._demand = demand
        limit, working = self._memory(demand.task_bytes)
        if all(worker["memory_limit"] for worker in self._workers.values()):
            demand.require("each worker", PROCESS_BYTES + working, limit)
        self.context = replace(self.context, cache_bytes=cache_bytes(limit, working))

    def spare_bytes(self, demand: Demand) -> int:
        limit, working = self._memory(demand.task_bytes)
        return limit - PROCESS_BYTES - working

    def obstacle_to_ingest(self, sorted_rows: int = 0) -> str | None:
        """Workers that can fit a model may yet be unable to read and store its data.

        `sorted_rows` is the most rows that one task has to put in order.
        """
        if self._read_only & self._workers.keys():
            return f"a worker may not write to {self._folder}"
        limit, working = self._memory(INGEST_BYTES)
        working += BYTES_PER_SORTED_ROW * sorted_rows
        is_limited = any(worker["memory_limit"] for worker in self._workers.values())
        if is_limited and limit < PROCESS_BYTES + working:
            return "the workers have too little memory for that"
        return None

    def share_out(self, items: Sequence[Any]) -> list[list[Any]]:
        self._look_around()
        return super().share_out(items)

    def _look_around(self) -> None:
        if time.monotonic() - self._looked_at > _LOOK_EVERY_SECONDS:
            self._await_workers()
        self._grow()

    def _grow(self) -> None:
        threads = sum(worker["nthreads"] for worker in self._workers.values())
        if self._grows and threads > self.n_tasks:
            self.n_tasks = threads
            self._forget_on({home for homes in self._homes.values() for home in homes})
            self._homes.clear()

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
        if workers.keys() != self._workers.keys():
            self._note_changes(workers)
        self._looked_at = time.monotonic()
        return workers

    def _note_changes(self, workers: dict[str, Any]) -> None:
        for address in sorted(workers.keys() - self._workers.keys()):
            _log.info("Worker %s at %s joined.", workers[address]["name"], address)
        for address in sorted(self._workers.keys() - workers.keys()):
            _log.info("Worker %s at %s left.", self._workers[address]["name"], address)
        self._workers = workers
        spare = cache_bytes(*self._memory(self._demand.task_bytes))
        self.context = replace(self.context, cache_bytes=spare)

    def _memory(self, task_bytes: int) -> tuple[int, int]:
        """The lowest limit of any worker, and the most that any needs for its tasks."""
        workers = self._workers.values()
        limit = min(worker["memory_limit"] or _DEFAULT_WORKER_BYTES for worker in workers)
        return limit, task_bytes * max(worker["nthreads"] for worker in workers)

    def _check(self, addresses: list[str], workers: dict[str, Any]) -> None:
        def probe(path: str) -> tuple[str | None, bool, bool]:  # Nested, so it is sent by value.
            import importlib
            import os

            try:
                version = importlib.import_module("tvcox.data_schema").VERSION
            except ImportError:
                version = None
            return version, os.access(path, os.R_OK | os.X_OK), os.access(path, os.W_OK)

        if not addresses:
            return
        answers = self._run_on(addresses, probe, str(self._folder))
        problems = []
        for address, (version, sees, may_write) in answers.items():
            if not may_write:
                self._read_only.add(address)
            name = f"Worker {workers[address]['name']} at {address}"
            if version != VERSION:
                problems.append(
                    f"{name} runs {f'tvcox {version}' if version else 'without tvcox'}, but the "
                    f"driver runs {VERSION}. Give them the same Python environment."
                )
            elif not sees:
                problems.append(
                    f"{name} cannot see {self._folder}. Put the study on a file system that all "
                    "nodes share, and run the workers as its owner. A model that is not stored "
                    "must first be saved there, and loaded."
                )
        if problems:
            raise TvcoxError("\n".join(problems))
        self._checked.update(answers)

    def _settle_homes(self, n_tasks: int) -> list[str]:
        before = self._homes.get(n_tasks)
        threads = {address: worker["nthreads"] for address, worker in self._workers.items()}
        homes = self._homes[n_tasks] = assign_homes(before or [None] * n_tasks, threads)
        self._forget_on(
            {old for old, new in zip(before or homes, homes, strict=True) if old != new}
        )
        return homes

    def _forget_on(self, addresses: set[str]) -> None:
        """A cache keeps what it saw first, so a worker that gives tasks away must start anew."""
        if living := sorted(addresses & self._workers.keys()):
            self._run_on(living, forget_run, self.context.run)

    def _run_on(self, addresses: list[str], function: Any, *arguments: Any) -> dict[str, Any]:
        """The answers of those workers that are still there."""
        return self._client.run(function, *arguments, workers=addresses, on_error="ignore")

    def _submit(self, task: Task, groups: list[list[Any]], request: Any) -> list[Any]:
        homes = self._settle_homes(len(groups))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return [
                # A preference for the worker whose cache holds these partitions, not a pin.
                self._client.submit(
                    run_task, task, Opaque(group), self.context, request, VERSION,
                    key=f"{task.__name__}-{uuid.uuid4().hex}",
                    workers=[home], allow_other_workers=True,
                )
                for group, home in zip(groups, homes, strict=True)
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
                raise self._killed(error, [item for group in failed for item in group]) from None
        self._require_success(results)
        return results

    def _killed(self, error: KilledWorker, items: list[Any]) -> TvcoxError:
        _log.error("%s died on %s.", error.last_worker.address, error.task)
        labels = [getattr(item, "label", "a task") for item in items]
        return TvcoxError(
            f"Workers died again and again on {'; '.join(labels[:3]) or 'a task'}. They may be "
            f"short of memory: raise --memory-limit, then run tvcox resume. {self._hint}"
        )

    def _require_success(self, results: list[Any]) -> None:
        for result in results:
            if isinstance(result, Failure):
                _log.error("A task failed on a worker on %s.\n%s", result.host, result.traceback)
                raise result.error
        self._supply.pass_finished()

    def each(
        self,
        task: Callable[..., Any],
        items: Sequence[Any],
        request: Any,
        inputs: Sequence[Any] = (),
    ) -> Generator[Any, None, None]:
        """`task(item, context, request)` for each item, in order, on whichever worker is free.

        The tasks start at once. `inputs` are delayed values, one for each item, that its task gets
        as a last argument.
        """

        def submit(first: int) -> deque[Any]:
            return deque(self._submit_each(task, items[first:], request, inputs[first:]))

        return self._results(items, submit(0), submit)

    def _results(
        self, items: Sequence[Any], futures: deque[Any], submit: Callable[[int], deque[Any]]
    ) -> Generator[Any, None, None]:
        """`submit` starts the tasks from some item on again, if they have been lost."""
        done = 0
        while done < len(items):
            futures = futures or submit(done)
            try:
                while futures and (results := self._gather([futures[0]])) is not None:
                    self._require_success(results)
                    futures.popleft()
                    done += 1
                    yield results[0]
                    self._look_around()
            except KilledWorker as error:
                raise self._killed(error, [items[done]]) from None
            finally:
                while futures:
                    futures.pop().release()

    def prepare(self, function: Callable[[], None]) -> None:
        """Has every worker start on this at once, and does not wait for it."""
        for address in self._workers:
            future = self._client.submit(
                function, pure=False, workers=[address], allow_other_workers=True
            )
            fire_and_forget(future)

    def _submit_each(
        self, task: Callable[..., Any], items: Sequence[Any], request: Any, inputs: Sequence[Any]
    ) -> list[Any]:
        shared = cloudpickle.dumps(request)
        calls = [
            (task, Opaque([cloudpickle.dumps(i), shared]), self.context, VERSION) for i in items
        ]
        keys = [f"{task.__name__}-{uuid.uuid4().hex}" for _ in items]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if not inputs:
                return [
                    self._client.submit(run_sealed, *call, key=key, priority=-place)
                    for place, (call, key) in enumerate(zip(calls, keys, strict=True))
                ]
            # As one graph, so that Dask drops each input as soon as its task has run.
            return self._client.compute(
                [
                    dask.delayed(run_sealed)(*call, value, dask_key_name=key)
                    for call, value, key in zip(calls, inputs, keys, strict=True)
                ]
            )

    def _gather(self, futures: list[Any]) -> list[Any] | None:
        """None means submit again. Dask reruns a lost task by itself, but its gather can wait for
        ever when a worker dies between finishing a task and handing over the result."""

        async def fetch() -> Any:
            return await self._client.gather(futures, asynchronous=True)

        fetching = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)
        first_workers, idle_looks = set(self._workers), 0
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

    def forget(self) -> None:
        with suppress(OSError):
            self._client.run(forget_run, self.context.run, on_error="ignore")

    def close(self) -> None:
        self.forget()


class Opaque(Sequence[Any]):
    """A task's items, hidden from Dask, which would walk a list and print it in its logs.

    They are pickled once. The scheduler would otherwise unpack and pack each of their arrays.
    """

    def __init__(self, items: list[Any]) -> None:
        self._pickled = pickle.dumps(items, pickle.HIGHEST_PROTOCOL)

    @cached_property
    def _items(self) -> list[Any]:
        return pickle.loads(self._pickled)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)
