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


def one_blas_thread() -> Any:
    """A context manager. Tasks are the unit of parallelism, and one thread repeats exactly."""
    return _controller().limit(limits=1)


def run_task(
    task: Callable[..., Any], items: Any, context: Context, request: Any, version: str
) -> Any:
    """Returns a failure and does not raise it, because Dask would log the task's arguments."""
    if version != VERSION:
        return TvcoxError(f"A worker runs tvcox {VERSION}, but the driver runs {version}.")
    one_blas_thread()  # Left in force: a worker's threads would undo each other's restoring.
    try:
        return task(items, context, request)
    except TvcoxError as error:
        return type(error)(str(error))


def merge_results(*results: Any) -> Any:
    failures = [result for result in results if isinstance(result, TvcoxError)]
    return failures[0] if failures else merge(*results)
