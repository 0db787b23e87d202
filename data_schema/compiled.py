"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile, letting sums be reordered so that they vectorise. NaN keeps its meaning."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def ordered_kernel(function: Function) -> Function:
    """Compile, keeping the written order of operations."""
    return _compile(function, {"contract"})


def finite_kernel(function: Function) -> Function:
    """Compile for input that holds no NaN, which lets maxima vectorise too."""
    return _compile(function, {"contract", "reassoc", "nsz", "nnan"})
