"""The entry points that a remote worker is sent."""

from collections.abc import Callable
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ..data_schema import VERSION
from ..data_schema.errors import TvcoxError
from .context import Context
from .likelihood import merge


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  Loads the BLAS that compiled kernels call.

    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context manager. A task gets one thread, because tasks are the unit of parallelism."""
    return _controller().limit(limits=count)


def run_task(
    task: Callable[..., Any], items: Any, context: Context, request: Any, version: str
) -> Any:
    """Returns a failure and does not raise it, because Dask would log the task's arguments."""
    if version != VERSION:
        return TvcoxError(f"A worker runs tvcox {VERSION}, but the driver runs {version}.")
    blas_threads(1)  # Left in force: a worker's threads would undo each other's restoring.
    try:
        return task(items, context, request)
    except TvcoxError as error:
        return type(error)(str(error))


def merge_results(*results: Any) -> Any:
    failures = [result for result in results if isinstance(result, TvcoxError)]
    return failures[0] if failures else merge(*results)
