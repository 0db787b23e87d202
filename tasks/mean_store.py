"""Keeps the risk-set means of the backward sweep for the forward one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from .sweep import Means, Sweep

_IN_MEMORY_BYTES = 32 * 2**20


class MeanStore:
    def __init__(self, sweep: Sweep, file: IO[bytes] | None) -> None:
        self._shape = (2 if sweep.efron else 1, sweep.sets.n_terms)
        self._row_bytes = 8 * self._shape[0] * self._shape[1]
        self._file = file
        self._array = np.empty((0 if file else len(sweep.sets.times), *self._shape))

    def write(self, means: Means) -> None:
        if not len(means.events):
            return
        parts = [means.at_risk] if means.tied is None else [means.at_risk, means.tied]
        start = int(means.events[0])
        if self._file:
            self._file.seek(start * self._row_bytes)
            self._file.write(np.stack(parts, axis=1).data)
        else:
            np.stack(parts, axis=1, out=self._array[start : start + len(means.events)])

    def read(self, start: int, end: int) -> Means:
        if self._file:
            self._file.seek(start * self._row_bytes)
            raw = self._file.read((end - start) * self._row_bytes)
            block = np.frombuffer(raw).reshape(-1, *self._shape)
        else:
            block = self._array[start:end]
        return Means(
            np.arange(start, end), block[:, 0], block[:, 1] if self._shape[0] > 1 else None
        )


@contextmanager
def mean_store(sweep: Sweep) -> Iterator[MeanStore]:
    """A large center's means go to a nameless scratch file, which no crash can leave behind."""
    if 8 * len(sweep.sets.times) * sweep.sets.n_terms <= _IN_MEMORY_BYTES:
        yield MeanStore(sweep, None)
    else:
        with tempfile.TemporaryFile() as file:
            yield MeanStore(sweep, file)
