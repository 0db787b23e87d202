"""Sums U U' over subjects' score residuals U."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .grams import add_square, symmetric
from .kernels.lanes import LANES, padded
from .kernels.single import scale_to_single

_BATCH = 512
_SINGLE_BATCHES = 16  # So many are summed in single precision before they join the total.


@dataclass(frozen=True)
class MeatLayout:
    """Residuals come as (subjects, K * P+), by basis function.

    A subject's are zero for the functions after its last exit, so only the first need be squared.
    The constant terms, whose K entries are summed, therefore go before all others.
    """

    varies: np.ndarray
    K: int
    units: np.ndarray
    """(P,): what each term's residuals are divided by."""
    blocks_only: bool
    single: bool

    @cached_property
    def _constant(self) -> np.ndarray:
        return np.flatnonzero(~self.varies)

    @cached_property
    def _varying(self) -> np.ndarray:
        """If all vary, the padding stays, which spares a copy."""
        if self.varies.all():
            return np.arange(padded(len(self.varies)))
        return np.flatnonzero(self.varies)

    def width(self, extent: int) -> int:
        return len(self._constant) + extent * len(self._varying)

    @cached_property
    def factors(self) -> np.ndarray:
        by_term = np.append(1 / self.units, np.zeros(3))
        return np.append(by_term[self._constant], np.tile(by_term[self._varying], self.K))

    def arrange(self, residuals: np.ndarray) -> np.ndarray:
        if self.varies.all():
            return residuals
        by_function = residuals.reshape(len(residuals), self.K, -1)
        varying = by_function[:, :, self._varying].reshape(len(residuals), -1)
        return np.hstack([by_function.sum(axis=1)[:, self._constant], varying])

    def by_term(self, lower: np.ndarray) -> np.ndarray:
        """The sum of some `Squares.total`s, with coefficients in the solvers' order."""
        term = np.append(self._constant, np.tile(self._varying, self.K))
        order = np.argsort(term, kind="stable")[: np.count_nonzero(term < len(self.varies))]
        return symmetric(lower)[np.ix_(order, order)]


class Squares:
    def __init__(self, layout: MeatLayout) -> None:
        self._layout, size = layout, layout.width(layout.K)
        shape = (len(layout.varies), layout.K, layout.K) if layout.blocks_only else (size, size)
        self._total = np.zeros(shape)
        self._recent = np.zeros(shape, np.float32) if layout.single else self._total
        self._waiting: dict[int, tuple[np.ndarray, int]] = {}
        """By extent: a batch of subjects, and how full it is."""
        self._batches = 0

    def add(self, residuals: np.ndarray, extents: np.ndarray, wanted: np.ndarray) -> None:
        """Of the `wanted` subjects. An extent counts the functions that may not be zero."""
        layout = self._layout
        if layout.blocks_only:
            P = len(layout.varies)
            by_function = residuals[wanted].reshape(-1, layout.K, padded(P))[:, :, :P]
            by_term = (by_function / layout.units).transpose(2, 0, 1).copy()
            self._total += by_term.transpose(0, 2, 1) @ by_term
            return
        arranged = layout.arrange(residuals)
        for extent in np.flatnonzero(np.bincount(extents[wanted])).tolist():
            rows, width = np.flatnonzero(wanted & (extents == extent)), layout.width(extent)
            if extent not in self._waiting:
                self._waiting[extent] = np.empty((_BATCH, width), self._recent.dtype), 0
            batch, filled = self._waiting[extent]
            while len(rows):
                some, rows = rows[: _BATCH - filled], rows[_BATCH - filled :]
                target = batch[filled : filled + len(some)]
                if layout.single and not width % LANES:
                    scale_to_single(arranged, some.astype(np.int32), layout.factors[None], target)
                else:
                    np.multiply(arranged[some, :width], layout.factors[:width], out=target)
                if (filled := filled + len(some)) == _BATCH:
                    self._square(batch)
                    filled = 0
            self._waiting[extent] = batch, filled

    def _square(self, batch: np.ndarray) -> None:
        add_square(batch, self._recent[: batch.shape[1], : batch.shape[1]])
        self._batches += 1
        if self._batches % _SINGLE_BATCHES == 0:
            self._settle()

    def _settle(self) -> None:
        if self._recent is not self._total:
            self._total += self._recent
            self._recent[:] = 0

    def total(self) -> np.ndarray:
        """Each term's block, (P, K, K), or else a lower triangle for `MeatLayout.by_term`."""
        while self._waiting:
            batch, filled = self._waiting.popitem()[1]
            self._square(batch[:filled])
        self._settle()
        return self._total
