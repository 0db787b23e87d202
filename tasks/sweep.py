"""One partition at one set of coefficients: runs the kernels over its tiles, with error control."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .basis import Basis
from .kernels.moments import event_features, row_moments
from .kernels.panels import plan_panels, raise_bounds
from .kernels.products import add_outer_by_group
from .kernels.risk_sums import add_risk_means, add_risk_sums, efron_steps, own_terms
from .risk_sets import RiskSets

_LOWEST_LOG_SHARE = -300.0  # Of a risk set, against its panel's shift: far from underflow.
_KEPT_BYTES = 32 * 2**20


class Steps(NamedTuple):
    """Sums over the tied steps of each event time; see `efron_steps`. Breslow has f = 0."""

    hazard: np.ndarray
    tied_hazard: np.ndarray
    square: np.ndarray
    cross: np.ndarray
    tied_square: np.ndarray


class Means(NamedTuple):
    """For consecutive event times, S1 / S0 and the part of it from the rows that fail."""

    events: np.ndarray
    at_risk: np.ndarray
    tied: np.ndarray | None

    def combine(self, at_risk_factor: np.ndarray, tied_factor: np.ndarray) -> np.ndarray:
        """at_risk * a - tied * b, with a and b given for these event times."""
        combined = self.at_risk * at_risk_factor[:, None]
        return combined if self.tied is None else combined - self.tied * tied_factor[:, None]


class TileMoments(NamedTuple):
    lo: int
    hi: int
    X: np.ndarray
    Z: np.ndarray
    residual: np.ndarray
    """(K, n): D - M. The gradient is residual @ X."""
    pairs: np.ndarray
    """(C, n): A, if it was asked for."""


class Sweep:
    """After construction, `log_risk`, `steps` and `loglik` (by center) are known."""

    def __init__(self, sets: RiskSets, basis: Basis, theta: np.ndarray, efron: bool) -> None:
        self.sets, self.basis, self.theta = sets, basis, theta
        self.efron = efron and bool((sets.count > 1).any())
        self.events, runs = sets.locate(basis)
        self._kept: dict[int, np.ndarray] = {}
        self._last_read: tuple[int, np.ndarray] | None = None
        self._sum_risk_sets(runs)
        self._sum_events()

    def covariates(self, lo: int, hi: int) -> np.ndarray:
        if self._last_read is None or self._last_read[0] != lo:
            self._last_read = (lo, self.sets.covariates(lo, hi))
        return self._last_read[1]

    def predictors(self, lo: int, hi: int) -> np.ndarray:
        """Z = (X theta)', (K, n)."""
        if (Z := self._kept.get(lo)) is None:
            Z = np.ascontiguousarray((self.covariates(lo, hi) @ self.theta).T)
            if len(self._kept) * Z.nbytes < _KEPT_BYTES:
                self._kept[lo] = Z
        return Z

    def _sum_risk_sets(self, runs: np.ndarray) -> None:
        sets, events = self.sets, self.events
        row_end = sets.first_row[sets.center_start[sets.center[runs[:-1]] + 1]]
        bounds = np.zeros((len(row_end), self.basis.degree + 1))
        for lo, hi in sets.tiles if self.basis.degree else ():
            raise_bounds(self.predictors(lo, hi), lo, events, runs, row_end, bounds)
        self.log_risk, cuts = np.empty(len(sets.times)), runs
        while True:
            panels = self.panels = plan_panels(events, cuts, runs, row_end, bounds)
            sums = np.zeros((2, len(panels.nodes)))
            for lo, hi in reversed(sets.tiles):
                Z = self.predictors(lo, hi)
                add_risk_sums(Z, lo, sets.rows, events, panels, sums, self.log_risk)
            lowest = np.minimum.reduceat(self.log_risk, panels.edges[:-1]) - panels.shift
            unsafe = np.flatnonzero(~(lowest > _LOWEST_LOG_SHARE))
            if not len(unsafe):
                return
            # A panel of one event time subtracts nothing and shifts by its own largest risk.
            start, length = panels.edges[unsafe, None], np.diff(panels.edges)[unsafe, None]
            cuts = np.union1d(panels.edges, start + length * np.arange(1, 4) // 4)
            if len(cuts) == len(panels.edges):
                raise FloatingPointError("the linear predictor is not finite")

    def _sum_events(self) -> None:
        sets = self.sets
        self.loglik = np.zeros(sets.n_centers)
        tied = np.zeros(len(sets.times) if self.efron else 0)
        for lo, hi in sets.tiles:
            failing, times, log_share, _ = self.failing_rows(lo, hi)
            weight = sets.rows.event_weight[lo + failing]
            terms = weight * (log_share - np.log(weight))
            self.loglik += np.bincount(sets.center[times], terms, sets.n_centers)
            if self.efron:
                np.add.at(tied, times, np.exp(log_share))
        if self.efron:
            logs, sums = efron_steps(sets.count, sets.weight, tied)
            self.loglik -= np.bincount(sets.center, logs, sets.n_centers)
            self.steps = Steps(*sums)
        else:
            zero = np.broadcast_to(0.0, len(sets.times))
            self.steps = Steps(sets.weight, zero, sets.weight, zero, zero)

    def failing_rows(self, lo: int, hi: int) -> tuple[np.ndarray, ...]:
        """A tile's event rows: places in it, event times, log shares of S0; and D, (K, n)."""
        rows = self.sets.rows
        exponents, own_basis = own_terms(self.predictors(lo, hi), lo, rows, self.events)
        failing = np.flatnonzero(rows.event_weight[lo:hi])
        times = rows.last[lo:hi][failing].astype(np.int64) - 1
        return failing, times, exponents[failing] - self.log_risk[times], own_basis

    def features(self, times: np.ndarray, weights: np.ndarray, pairs: bool) -> np.ndarray:
        """weights * B_k, (K, times), or weights * B_k B_l, (C, times)."""
        basis = self.basis
        slots, count = (basis.pair_slots, len(basis.pairs)) if pairs else (basis.slots, basis.size)
        return event_features(self.events, times, np.array(weights), slots, count)

    def means(self) -> Iterator[Means]:
        """Risk-set means, a tile's worth at a time, latest first."""
        sets = self.sets
        sums = np.zeros((len(self.panels.nodes), sets.n_terms))
        unfinished = np.zeros(sets.n_terms)  # Of tied rows that reach back into an earlier tile.
        for lo, hi in reversed(sets.tiles):
            X, Z = self.covariates(lo, hi), self.predictors(lo, hi)
            start, end = int(sets.rows.last[lo]) - 1, int(sets.rows.last[hi - 1])
            at_risk, tied = np.zeros((end - start, sets.n_terms)), None
            add_risk_means(
                X, Z, lo, sets.rows, self.events, self.panels, self.log_risk, sums, at_risk, start
            )
            skip = int(sets.first_row[start] < lo)
            if self.efron:
                failing, times, log_share, _ = self.failing_rows(lo, hi)
                grouped = np.zeros((end - start, 1, sets.n_terms))
                add_outer_by_group(np.exp(log_share)[None], X[failing], times - start, grouped)
                grouped[-1] += unfinished
                unfinished, tied = grouped[0, 0] * skip, grouped[skip:, 0]
            yield Means(np.arange(start + skip, end), at_risk[skip:], tied)

    def moments(self, pairs: bool) -> Iterator[TileMoments]:
        """Each tile's residuals, and A if `pairs`, earliest first."""
        sets, basis = self.sets, self.basis
        slots, count = (basis.pair_slots, len(basis.pairs)) if pairs else (basis.slots, basis.size)
        sums = np.zeros(len(self.panels.nodes) * slots.shape[1])
        for lo, hi in sets.tiles:
            X, Z, out = self.covariates(lo, hi), self.predictors(lo, hi), np.zeros((count, hi - lo))
            row_moments(
                Z, lo, sets.rows, self.events, self.panels,
                self.log_risk, self.steps.hazard, slots, sums, out,
            )  # fmt: skip
            failing, times, log_share, residual = self.failing_rows(lo, hi)
            if self.efron:  # A row that fails is only partly at risk in the later tied steps.
                excess = self.steps.tied_hazard[times] * np.exp(log_share)
                out[:, failing] -= self.features(times, excess, pairs)
            residual -= basis.pair_sums @ out if pairs else out
            yield TileMoments(lo, hi, X, Z, residual, out)
