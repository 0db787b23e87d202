"""The one place that sets numba's options."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("tvcox.compile")
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


class _OptionalCache(FunctionCache):
    """numba's own cache raises on a full disk or a damaged file. This one only costs time then."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba looks only at the kernel's own file, and would miss a change in one that it calls.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _kernel_stamps())

    def holds(self, signature: Any, target_context: Any) -> bool:
        try:
            return self._index_key(signature, target_context.codegen()) in (
                self._cache_file._load_index()
            )
        except Exception:
            return False

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return self._load(signature, target_context)
        except Exception as error:  # Unpickling a damaged file can raise anything.
            self._drop_index(error)
            return None

    def _load(self, signature: Any, target_context: Any) -> Any:
        return super().load_overload(signature, target_context)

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


class _TypedCache(_OptionalCache):
    def _load(self, signature: Any, target_context: Any) -> Any:
        """numba first imports its whole compiler, for half a second. A typed kernel needs none."""
        return self._load_overload(signature, target_context)


@cache
def _kernel_stamps() -> tuple[tuple[float, int], ...]:
    files = [Path(__file__), *sorted(Path(__file__).with_name("kernels").glob("*.py"))]
    return tuple((status.st_mtime, status.st_size) for status in map(os.stat, files))


@cache
def _log_once(folder: str, reason: str) -> None:
    _log.info(
        "Compiling without the cache in %s (%s). NUMBA_CACHE_DIR can move it.", folder, reason
    )


class TypedKernel(CPUDispatcher):
    """Is compiled once, on first use, for the types that its annotations declare.

    numba by itself compiles anew for each mix of read-only, strided and constant arguments.
    """

    @property
    def declared(self) -> tuple[Any, ...]:
        hints = get_type_hints(self.py_func, include_extras=True)
        del hints["return"]
        return tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())

    @property
    def can_be_kept(self) -> bool:
        return isinstance(self._cache, _OptionalCache)

    @property
    def is_ready(self) -> bool:
        """Whether a call would need no compiling."""
        if self.overloads:
            return True
        return self.can_be_kept and self._cache.holds(self.declared, self.targetctx)

    def compile(self, _signature: Any = None) -> Any:
        with global_compiler_lock:
            if not self.overloads:
                super().compile(self.declared)
                self.disable_compile()
        return self  # Calling it checks the arguments against the declared types.


def _cached(compiled: Any, function: Function, kind: type[_OptionalCache]) -> Function:
    with suppress(RuntimeError, OSError):  # Neither the install nor the home folder is writable.
        compiled._cache = kind(function)  # What cache=True does with numba's class.
    return cast(Function, compiled)


def _untyped(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _cached(numba.njit(fastmath=fastmath, **options)(function), function, _OptionalCache)


def kernel(function: Function) -> Function:
    """Compile, letting sums be reordered so that they vectorise. NaN keeps its meaning."""
    return _untyped(function, {"contract", "reassoc", "nsz"})


def ordered_kernel(function: Function) -> Function:
    """Compile, keeping the written order of operations."""
    return _untyped(function, {"contract"})


def _lean(**options: bool) -> dict[str, Any]:
    # Without numba's allocator (_nrt) there are no reference counts to compile or to keep.
    shared = {"nopython": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
    return shared | {"no_cfunc_wrapper": True, "no_rewrites": True} | options


def typed_kernel(function: Function) -> Function:
    """Compile a function that makes no array, for the types in kernels/layout.py."""
    return _cached(TypedKernel(function, targetoptions=_lean(nogil=True)), function, _TypedCache)


def inner_kernel(function: Function) -> Function:
    """Likewise, for a function that only kernels call."""
    return cast(Function, TypedKernel(function, targetoptions=_lean(no_cpython_wrapper=True)))


def generic_kernel(function: Function) -> Function:
    """An inner kernel that is compiled for each set of types that it is called with."""
    return cast(Function, CPUDispatcher(function, targetoptions=_lean(no_cpython_wrapper=True)))
