"""Subsamples and folds, which are the same wherever they are drawn."""

from dataclasses import dataclass

import numpy as np

from ..data_schema.coding import text_key
from ..data_schema.partition import Partition
from .kernels.hashing import mix
from .stored_rows import read_column


def uniforms(keys: np.ndarray, seed: int) -> np.ndarray:
    """One number in [0, 1) for each uint64 key."""
    salt = mix(np.array([(int(seed) + 1) % 2**64], np.uint64))
    return (mix(mix(keys) + salt) >> np.uint64(11)).view(np.int64) * 2.0**-53


@dataclass(frozen=True)
class Selection:
    """A subset of rows, drawn from seed, center and the row's rank, never from the packing."""

    seed: int = 0
    folds: int = 0
    held_out: int = 0
    fraction: float = 1.0
    draw: int = 0
    late_from: tuple[float, ...] = ()
    """Times after which a row's chance doubles. The last basis functions rest on the few rows
    followed longest, so those are kept, and rows are weighted by their inverse chance."""

    def choose(self, stored: Partition, rows: np.ndarray) -> np.ndarray:
        """Those of these stored rows that it holds."""
        return rows if self == ALL_ROWS or not len(rows) else rows[self.holds(stored, rows)]

    def holds(self, stored: Partition, rows: np.ndarray) -> np.ndarray:
        keys, held = _row_keys(stored, rows), np.ones(len(rows), bool)
        if self.folds:
            units = keys
            if "subject" in stored:  # The rows of one subject share a fold.
                units = read_column(stored, "subject", rows).astype(np.int64).view(np.uint64)
            held &= (uniforms(units, self.seed) * self.folds).astype(np.int64) != self.held_out
        if self.fraction < 1:
            seed = self.seed + (self.draw + 1) * 0x9E3779B97F4A7C15
            held &= uniforms(keys, seed) < self.chance(stored, rows)
        return held

    def chance(self, stored: Partition, rows: np.ndarray) -> np.ndarray | float:
        if not self.late_from:
            return self.fraction
        doublings = np.searchsorted(self.late_from, read_column(stored, "time", rows))
        # About `fraction` in all.
        chances = np.minimum(1, 0.55 * self.fraction * 2.0 ** np.arange(len(self.late_from) + 1))
        return chances[doublings]


ALL_ROWS = Selection()


def _row_keys(stored: Partition, rows: np.ndarray) -> np.ndarray:
    starts = stored["starts"]
    offsets = np.array([text_key(name) for name in stored.centers], np.int64) - starts[:-1]
    center = np.searchsorted(starts, rows, "right") - 1 if len(offsets) > 1 else [0]
    return (offsets[center] + rows).view(np.uint64)
