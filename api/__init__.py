"""Time-varying effects in stratified Cox models. Only what `__all__` lists is public."""

from typing import TYPE_CHECKING, Any

from tvcox.data_schema import VERSION as __version__
from tvcox.data_schema.errors import (
    ConvergenceWarning,
    DamagedPartitionError,
    InputError,
    TvcoxError,
    TvcoxWarning,
)

if TYPE_CHECKING:
    from .estimator import TimeVaryingCox, load

__all__ = [
    "ConvergenceWarning",
    "DamagedPartitionError",
    "InputError",
    "TimeVaryingCox",
    "TvcoxError",
    "TvcoxWarning",
    "__version__",
    "load",
]


def __getattr__(name: str) -> Any:
    """The estimator loads on first use, so that `tvcox --help` and workers need not wait for it."""
    if name in ("TimeVaryingCox", "load"):
        from . import estimator

        return getattr(estimator, name)
    raise AttributeError(f"module 'tvcox' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
