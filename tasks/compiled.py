"""The one place that sets numba's options."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("tvcox.compile")


class _OptionalCache(FunctionCache):
    """numba's own cache raises on a full disk or a damaged file. This one only costs time then."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception as error:  # Unpickling a damaged file can raise anything.
            self._drop_index(error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # Saving reads the index too.
            self._drop_index(error)

    def _drop_index(self, error: Exception) -> None:
        """numba writes the index first, so it may name a file that still holds older code."""
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)
        _log_once(self.cache_path, getattr(error, "strerror", None) or type(error).__name__)


@cache
def _log_once(folder: str, reason: str) -> None:
    _log.info(
        "Compiling without the cache in %s (%s). NUMBA_CACHE_DIR can move it.", folder, reason
    )


def _compile(function: Function, fastmath: set[str]) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with suppress(RuntimeError, OSError):  # Neither the install nor the home folder is writable.
        compiled._cache = _OptionalCache(function)  # What cache=True does with numba's class.
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile, letting sums be reordered so that they vectorise. NaN keeps its meaning."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def ordered_kernel(function: Function) -> Function:
    """Compile, keeping the written order of operations."""
    return _compile(function, {"contract"})


def finite_kernel(function: Function) -> Function:
    """Compile for input that holds no NaN, which lets maxima vectorise too."""
    return _compile(function, {"contract", "reassoc", "nsz", "nnan"})
