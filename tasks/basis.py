"""The B-spline basis, as one polynomial piece for each knot interval."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..data_schema.limits import TIME_TOLERANCE
from .kernels.lanes import padded
from .kernels.panels import spline_values


class Splines:
    """B-splines of which `width` neighbours are non-zero in each knot interval.

    Each interior knot is repeated `stride` times, so interval i's first function is stride * i.
    """

    def __init__(self, breaks: np.ndarray, degree: int, stride: int) -> None:
        n_intervals, self.width, self.stride = len(breaks) - 1, degree + 1, stride
        self.size = stride * (n_intervals - 1) + self.width
        self.padded_size = padded(self.size - self.width + padded(self.width))
        """Leaves room for the last interval's functions, padded to whole lanes."""
        self.polynomials = _pieces(breaks, degree, stride)
        """(intervals, W, W): function k is sum_j [interval, k, j] * position**j there."""
        self._by_power = np.zeros((n_intervals * self.width, padded(self.width)))
        self._by_power[:, : self.width] = np.concatenate(self.polynomials.transpose(0, 2, 1))

    def local(self, interval: np.ndarray, position: np.ndarray) -> np.ndarray:
        """(times, W+): the functions that are not zero."""
        out = np.empty((len(position), self._by_power.shape[1]))
        spline_values(self._by_power, self.width, interval, position, 0.0, out)
        return out

    def at_positions(self, positions: np.ndarray) -> np.ndarray:
        """(intervals * positions, size): every function at these positions of every interval."""
        out = np.zeros((len(self.polynomials), len(positions), self.size))
        powers = positions[:, None] ** np.arange(self.width)
        for interval, piece in enumerate(self.polynomials):
            out[interval, :, self.stride * interval :][:, : self.width] = powers @ piece.T
        return out.reshape(-1, self.size)


def _pieces(breaks: np.ndarray, degree: int, stride: int) -> np.ndarray:
    """The recursion of Cox and de Boor, on the coefficients of each interval's polynomials."""
    knots = np.concatenate(
        [np.full(degree + 1, breaks[0]), breaks[1:-1].repeat(stride), np.full(degree, breaks[-1])]
    )
    half = np.diff(breaks)[:, None, None] / 2
    middle = breaks[:-1, None, None] + half
    left_knot = degree + stride * np.arange(len(half))[:, None, None]
    pieces = np.zeros((len(half), degree + 1, degree + 1))
    pieces[:, 0, 0] = 1.0
    for order in range(1, degree + 1):
        ends = left_knot + 1 + np.arange(order)[:, None]
        low, high, lower = knots[ends - order], knots[ends], pieces[:, :order].copy()
        rising = (lower * (middle - low) + np.roll(lower, 1, axis=2) * half) / (high - low)
        pieces[:, :order] -= rising
        pieces[:, 1 : order + 1] += rising
    return pieces


class Basis:
    """B(t), held at its end values outside the boundary knots."""

    def __init__(
        self, breaks: Sequence[float] | np.ndarray, degree: int, knot_ends_period: bool = True
    ) -> None:
        """`breaks` are the boundary knots with the interior knots between them.

        The periods of a step function are (knot, next knot], as in R's survSplit. Only stored
        results that were fitted on [knot, next knot) set `knot_ends_period` to False.
        """
        self.breaks, self.degree = np.array(breaks, float), degree
        self.knot_ends_period = knot_ends_period
        self.size, width = len(self.breaks) - 1 + degree, degree + 1
        self.pairs = np.array(
            [(k, m) for m in range(self.size) for k in range(max(0, m + 1 - width), m + 1)]
        )
        """(pairs, 2): the k <= l whose product B_k B_l is not zero everywhere."""

    @cached_property
    def functions(self) -> Splines:
        return Splines(self.breaks, self.degree, stride=1)

    @cached_property
    def products(self) -> Splines:
        """The C splines of twice the degree. They span every B_k B_l, and are fewer."""
        return Splines(self.breaks, 2 * self.degree, stride=self.degree + 1)

    @cached_property
    def pairs_from_products(self) -> np.ndarray:
        """(pairs, C): each B_k B_l as a sum of `products`."""
        count = self.products.width
        positions = np.cos(np.pi * np.arange(count) / max(count - 1, 1))
        B, products = (s.at_positions(positions) for s in (self.functions, self.products))
        pairs = B[:, self.pairs[:, 0]] * B[:, self.pairs[:, 1]]
        # A sum holds no function that reaches beyond the pair, not even by rounding.
        live_pairs, live_products = (
            np.abs(values).reshape(-1, count, values.shape[1]).any(axis=1)
            for values in (pairs, products)
        )
        return np.linalg.lstsq(products, pairs)[0].T * ~(~live_pairs.T @ live_products)

    @cached_property
    def functions_from_products(self) -> np.ndarray:
        """(C+, K+). The basis sums to one, so B_k is the sum of B_k B_l over l."""
        out = np.zeros((self.products.padded_size, self.functions.padded_size))
        for (k, m), weights in zip(self.pairs, self.pairs_from_products, strict=True):
            out[: len(weights), sorted({k, m})] += weights[:, None]
        return out

    @property
    def key(self) -> tuple[int, bytes, bool]:
        return self.degree, self.breaks.tobytes(), self.knot_ends_period

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(knot interval, position in it from -1 to 1) of each time."""
        knots = self.breaks[1:-1]
        if self.degree == 0 and self.knot_ends_period:
            interval = np.searchsorted(knots * (1 + TIME_TOLERANCE), times, "left")
        else:
            interval = np.searchsorted(knots, times, "right")
        widths = np.diff(self.breaks)
        fraction = (times - self.breaks[interval]) / np.where(widths > 0, widths, 1.0)[interval]
        return interval.astype(np.int32), np.clip(2 * fraction - 1, -1.0, 1.0)

    def __call__(self, times: Sequence[float] | np.ndarray, derivative: int = 0) -> np.ndarray:
        """(times, K)."""
        interval, position = self.locate(np.asarray(times, float))
        polynomials = self.functions.polynomials
        coefficients = np.polynomial.polynomial.polyder(polynomials, derivative, axis=2)
        powers = position[:, None] ** np.arange(coefficients.shape[2])
        local = np.einsum("tkj,tj->tk", coefficients[interval], powers)
        if derivative:
            local *= (2 / np.diff(self.breaks)[interval, None]) ** derivative
        out = np.zeros((len(interval), self.size))
        np.put_along_axis(out, interval[:, None] + np.arange(self.degree + 1), local, axis=1)
        return out


CONSTANT = Basis([0.0, 1.0], 0)
"""One function, equal to one: the ordinary Cox model."""
