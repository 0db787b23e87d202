"""Shares items out among tasks, and runs them in this process."""

import heapq
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ...data_schema.errors import counted
from ...tasks.context import Context, Part, forget_run
from ...tasks.totals import Totals, merge
from ...tasks.worker import blas_threads

Task = Callable[[Any, Context, Any], Any]


class Executor:
    """Runs `task(some items, context, request)` over all items.

    The packing depends only on the items and `n_tasks`, so losing a worker changes no sum.
    """

    description = ""

    def __init__(self, n_tasks: int, cache_bytes: int) -> None:
        self.n_tasks = n_tasks
        self.context = Context(uuid.uuid4().hex, cache_bytes)

    def map(self, task: Task, items: Sequence[Any], request: Any) -> list[Any]:
        """For a task that returns a list: those lists, joined in the order of `share_out`."""
        return [
            value for values in self._run(task, self.share_out(items), request) for value in values
        ]

    def total(self, task: Task, items: Sequence[Any], request: Any) -> Totals:
        results = self._run(task, self.share_out(items), request)
        return results[0] if len(results) == 1 else merge(*results)

    def share_out(self, items: Sequence[Any]) -> list[list[Any]]:
        """The most costly first, each to the task with the least so far."""
        groups: list[list[Any]] = [[] for _ in range(min(self.n_tasks, len(items)))]
        loads = [(0.0, index) for index in range(len(groups))]
        for item in sorted(items, key=lambda item: -_cost(item)):
            load, index = heapq.heappop(loads)
            groups[index].append(item)
            heapq.heappush(loads, (load + _cost(item), index))
        return groups

    def _run(self, task: Task, groups: list[list[Any]], request: Any) -> list[Any]:
        raise NotImplementedError

    def forget(self) -> None:
        """Empties the caches of the tasks."""
        forget_run(self.context.run)

    def close(self) -> None:
        raise NotImplementedError


def _cost(item: Any) -> float:
    """Of a part, or of an item that holds one. Other items count by their rows, or alike."""
    part = getattr(item, "part", item)
    return float(part.cost if isinstance(part, Part) else getattr(item, "rows", 1))


class InProcess(Executor):
    """Threads suffice, because the kernels and BLAS release the interpreter's lock."""

    def __init__(self, threads: int, cache_bytes: int) -> None:
        super().__init__(threads, cache_bytes)
        self.description = f"this process, {counted(threads, 'thread')}"
        self._pool = ThreadPoolExecutor(threads)

    def _run(self, task: Task, groups: list[list[Any]], request: Any) -> list[Any]:
        if len(groups) == 1:
            return [task(groups[0], self.context, request)]
        with blas_threads(1):  # Between passes the driver may have more.
            return list(self._pool.map(lambda group: task(group, self.context, request), groups))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.forget()
