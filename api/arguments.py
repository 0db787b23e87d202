"""Turns the estimator's arguments into the keys of a study."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def plain(value: Any) -> Any:
    """`value` with lists and Python's scalars in place of NumPy's and pandas's, at any depth."""
    if isinstance(value, Mapping):
        return {_as_key(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):  # Its `item` can be a bare count of nanoseconds.
        return pd.Timedelta(value)
    if isinstance(value, np.floating):  # A float32 that shows 0.1 means 0.1, not 0.100000001.
        return float(str(value))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, pd.Interval):  # A level of `pd.cut`.
        return str(value)
    if hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.ndim == 0:
            return plain(value[()])
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [plain(item) for item in value]
    return value


def _as_key(key: Any) -> str:
    """A column's name or a level, spelled as a study file would spell it."""
    key = plain(key)
    if isinstance(key, float) and key.is_integer():
        key = int(key)
    return str(key).lower() if isinstance(key, bool) else str(key)
