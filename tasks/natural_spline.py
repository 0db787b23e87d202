"""Natural cubic splines of a covariate, with the very functions of R's splines::ns."""

from functools import lru_cache

import numpy as np

from .basis import Basis
from .kernels.lanes import with_padding
from .kernels.panels import spline_values


class NaturalSpline:
    """Cubic between the knots, and linear beyond the boundary knots. All are zero at the first."""

    def __init__(self, knots: tuple[float, ...]) -> None:
        self._basis = basis = Basis(knots, 3)
        self._ends, self._df = basis.breaks[[0, -1]], len(knots) - 1
        with np.errstate(divide="ignore", invalid="ignore"):  # Between equal knots lies no value.
            curvature = basis(self._ends, derivative=2)[:, 1:]  # Without the intercept.
        # These are zero but for rounding, whose sign would decide the signs of the factors below.
        curvature[0, 2:] = curvature[1, :-3] = 0.0
        # The combinations of B-splines whose second derivative is zero at both ends.
        natural = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        self._slopes = basis(self._ends, derivative=1)[:, 1:] @ natural
        combinations = with_padding(np.vstack([np.zeros(self._df), natural]))
        pieces = enumerate(basis.functions.polynomials)
        self._by_power = np.concatenate([own.T @ combinations[at : at + 4] for at, own in pieces])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(rows, df)."""
        inside, values = np.clip(x, *self._ends), np.empty((len(x), self._by_power.shape[1]))
        spline_values(self._by_power, 4, *self._basis.locate(inside), -np.inf, values)
        values, beyond = values[:, : self._df], np.flatnonzero(x != inside)
        overshoot = (x - inside)[beyond]
        values[beyond] += overshoot[:, None] * self._slopes[(overshoot > 0).astype(int)]
        return values

    def straight_line(self) -> np.ndarray:
        """(df,): the coefficients with which the functions sum to a line from 0 to 1."""
        breaks = np.unique(self._basis.breaks)
        x = np.interp(np.arange(0, len(breaks) - 0.9, 0.25), np.arange(len(breaks)), breaks)
        return np.linalg.lstsq(self(x), (x - x[0]) / (x[-1] - x[0]))[0]


natural_spline = lru_cache(maxsize=64)(NaturalSpline)
