"""A set of coefficients, and the linear predictors that it gives the rows of a part."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .basis import Basis
from .grams import product
from .kernels.lanes import padded, room
from .panels import INTERPOLATION_ERROR
from .risk_sets import RiskSets
from .subsets import ALL_ROWS, Selection

_KEPT_BYTES = 32 * 2**20
_READ_BYTES = 16 * 2**20  # Of tiles, which a sweep needs up to four times and the cache may lack.


@dataclass(frozen=True)
class Model:
    """Where a sweep is taken."""

    theta: np.ndarray
    """(P, K); a constant term repeats its coefficient."""
    basis: Basis
    efron: bool
    selection: Selection = ALL_ROWS
    error: float = INTERPOLATION_ERROR

    @cached_property
    def key(self) -> Hashable:
        """Equal for models that give equal risk sums."""
        return self.theta.tobytes(), self.basis.key, self.selection, self.error

    @cached_property
    def padded_theta(self) -> np.ndarray:
        (P, K), width = self.theta.shape, self.basis.functions.padded_size
        out = room(padded(P), width)
        out[:P, :K] = self.theta
        return out

    def predictors(self, X: np.ndarray) -> np.ndarray:
        """Z = X theta, (n, K+)."""
        if self.theta.any():
            return product(X, self.padded_theta)
        return room(len(X), self.padded_theta.shape[1])


class ModelRows:
    """X and Z for the tiles of a part. They are kept, within limits, for as long as this is."""

    def __init__(self, sets: RiskSets, model: Model) -> None:
        self.sets, self.model = sets, model
        self._kept: dict[int, np.ndarray] = {}
        self._read: dict[int, np.ndarray] = {}

    def covariates(self, lo: int, hi: int) -> np.ndarray:
        """(n, P+)."""
        if (X := self._read.get(lo)) is None:
            X = self.sets.padded_covariates(lo, hi)
            if self._read and (len(self._read) + 1) * X.nbytes > _READ_BYTES:
                self._read.popitem()
            self._read[lo] = X
        return X

    def predictors(self, lo: int, hi: int) -> np.ndarray:
        if (Z := self._kept.get(lo)) is None:
            Z = self.model.predictors(self.covariates(lo, hi))
            if len(self._kept) * Z.nbytes < _KEPT_BYTES:
                self._kept[lo] = Z
        return Z
