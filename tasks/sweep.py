"""One part at one set of coefficients: runs the kernels over its tiles, with error control."""

from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .context import Part
from .grams import product
from .grid import Grid, Scaled
from .kernels.lanes import padded, room
from .kernels.layout import PANEL
from .kernels.panels import add_local_values, local_products
from .kernels.products import add_outer_by_group, add_product
from .kernels.risk_sums import efron_steps, sweep_backward, sweep_forward
from .model import ModelRows
from .panels import Bounds, Layout, plan_panels
from .passing import Passing
from .risk_sets import Failing

_LOWEST_LOG_SHARE = -300.0  # Of a risk set, against its panel's shift: far from underflow.
_SUMMAND_CELLS = 2**19


class Summand(Enum):
    """What a forward sweep sums over a row's event times, times its share pi_ei of S0_e."""

    BASIS = "hazard_e B(t_e), which gives M"
    PRODUCTS = "hazard_e times the splines that span B_k B_l, which gives A"
    MEANS = "hazard_e B(t_e) (x) zbar_e, for score residuals"


class Outside(NamedTuple):
    """What a block of time is told of the rest of its center."""

    grid: Grid
    later: Scaled
    """For the cells of its own span: S0 of the later rows, then S1 if means are wanted."""
    hazards: dict[Summand, Scaled]
    """For all cells; see `Sweep.hazard_on_grid`."""


class Visit(NamedTuple):
    """An item of a task that sweeps."""

    part: Part
    outside: Outside | None = None

    @property
    def rows(self) -> int:
        return self.part.rows

    @property
    def label(self) -> str:
        return self.part.label


class Steps(NamedTuple):
    """Sums over the tied steps of each event time; see `efron_steps`. Breslow has f = 0."""

    hazard: np.ndarray
    tied_hazard: np.ndarray
    square: np.ndarray
    cross: np.ndarray
    tied_square: np.ndarray


class Sweep:
    """Construction runs the backward sweep, and `Forward` runs the other."""

    def __init__(
        self,
        rows: ModelRows,
        outside: Outside | None = None,
        means: bool = False,
        own_log_risk: np.ndarray | None = None,
    ) -> None:
        """Given the `log_risk` of the part alone, it runs no sweep, and serves for hazards only."""
        self.rows, sets, model = rows, rows.sets, rows.model
        self.sets, self.model, self.basis, self.outside = sets, model, model.basis, outside
        self.efron = model.efron and len(sets.failing.rows) > len(sets.times)
        self.interval, self.position, self._runs = sets.locate(model.basis)
        self.log_risk = np.empty(len(sets.times))
        """log S0 of each event time."""
        self.means = room(len(sets.times), padded(sets.n_terms) if means else 0)
        """(E, P+): S1 / S0, if that was asked for."""
        if own_log_risk is not None:
            self.log_risk[:] = own_log_risk
        elif len(sets.times):
            self._sum_risk_sets()
        if len(sets.times) and outside and len(outside.later.log_scale):
            self._add_later_rows(outside.later)

    def _with_rows(self, table: np.ndarray) -> np.ndarray:
        sets, start = self.sets, table["first_event"]
        table["first_row"] = sets.first_rows(start)
        table["first_staying"] = sets.first_rows(table["end_event"])
        table["end_row"] = sets.first_rows(sets.center_start[1:])[sets.center[start]]
        return table

    def _bounds(self) -> np.ndarray:
        """By run of event times."""
        runs, bounds = np.zeros(len(self._runs) - 1, PANEL), Bounds(self.basis, len(self._runs) - 1)
        if self.basis.degree and self.model.theta.any():
            runs["first_event"], runs["interval"] = self._runs[:-1], self.interval[self._runs[:-1]]
            self._with_rows(runs)
            for lo, hi in self.sets.tiles:
                bounds.include(self.rows.predictors(lo, hi), lo, runs)
        return bounds.values

    def _sum_risk_sets(self) -> None:
        sets, bounds, cuts = self.sets, self._bounds(), self._runs
        while True:
            by_piece = bounds[np.searchsorted(self._runs, cuts[:-1], "right") - 1]
            self.panels = plan_panels(
                self.basis, self.interval, self.position, cuts, by_piece, self.model.error
            )
            table, n_nodes = self._with_rows(self.panels.table), self.panels.nodes.shape[1]
            self.layout = Layout(
                first=sets.first,
                last=sets.last,
                log_weight=sets.log_weight,
                panels=table,
                node_basis=self.panels.node_basis,
                weights=self.panels.weights(self.position),
                room=self.panels.room(),
            )
            totals, sums = room(2, n_nodes), room(n_nodes, self.means.shape[1])
            for lo, hi in reversed(sets.tiles):
                X = self.rows.covariates(lo, hi) if self.means.size else np.zeros((hi - lo, 0))
                Z, out = self.rows.predictors(lo, hi), (self.log_risk, self.means)
                sweep_backward(Z, X, lo, *self.layout, totals, sums, *out)
            start, length = table["first_event"], table["end_event"] - table["first_event"]
            lowest = np.minimum.reduceat(self.log_risk, start) - table["shift"]
            unsafe = np.flatnonzero(~(lowest > _LOWEST_LOG_SHARE))
            if not len(unsafe):
                return
            # A panel of one event time subtracts nothing and shifts by its own largest risk.
            quarters = start[unsafe, None] + length[unsafe, None] * np.arange(1, 4) // 4
            cuts = np.union1d(np.append(start, len(sets.times)), quarters)
            if len(cuts) == len(start) + 1:
                raise FloatingPointError("the linear predictor is not finite")
            self.means[:] = 0.0

    @cached_property
    def _on_grid(self) -> tuple[list[slice], np.ndarray]:
        assert self.outside and self.sets.part.block
        span = self.sets.part.block.spans_before
        return self.outside.grid.weights(span, self.interval, self.position)

    def _add_later_rows(self, later: Scaled) -> None:
        cells, weights = self._on_grid
        for times, log_scale, sums in zip(cells, *later, strict=True):
            own = self.log_risk[times]
            with np.errstate(divide="ignore"):
                others = log_scale + np.log(np.maximum(weights[times] @ sums[:, 0], 0))
            top = np.maximum(own, others)
            total = top + np.log(1 + np.exp(np.minimum(own, others) - top))
            if self.means.size:
                self.means[times] *= np.exp(own - total)[:, None]
                shares = weights[times] * np.exp(log_scale - total)[:, None]
                add_product(shares, sums[:, 1:].copy(), self.means[times])
            self.log_risk[times] = total

    def hazard_on_grid(self, summand: Summand) -> Scaled:
        """For the cells of a block's span: sum_e L_j(t_e) f_e / S0_e, with f the summand."""
        cells, weights = self._on_grid
        out = Scaled.zeros(len(cells), weights.shape[1], self.summand_width(summand))
        step = max(1, _SUMMAND_CELLS // out.values.shape[2])
        for cell, times in enumerate(cells):
            for start in range(times.start, times.stop, step):
                some = slice(start, min(start + step, times.stop))
                lowest = self.log_risk[times].min()
                values, factor = self.summands(summand, some)
                values = values * (factor * np.exp(lowest - self.log_risk[some]))[:, None]
                add_product(weights[some].T, values, out.values[cell])
                out.log_scale[cell] = -lowest
        return out

    @cached_property
    def event_basis(self) -> np.ndarray:
        """(E, W+): the basis functions that are not zero."""
        return self.basis.functions.local(self.interval, self.position)

    @cached_property
    def event_products(self) -> np.ndarray:
        return self.basis.products.local(self.interval, self.position)

    @cached_property
    def log_shares(self) -> np.ndarray:
        """For each failing row, the log of its share of S0."""
        sets = self.sets
        out = sets.log_weight[sets.failing.rows] - self.log_risk[sets.failing.times]
        for lo, hi in sets.tiles:
            some, (rows, times, _) = sets.failing_in(lo, hi)
            if len(rows):
                Z = self.rows.predictors(lo, hi)
                local_products(Z, rows, times, self.interval, self.event_basis, out[some])
        return out

    @cached_property
    def _efron_sums(self) -> np.ndarray:
        sets, out = self.sets, np.zeros((6, len(self.sets.times)))
        tied = np.bincount(sets.failing.times, np.exp(self.log_shares))
        efron_steps(sets.count, sets.weight, tied, out)
        return out

    @cached_property
    def steps(self) -> Steps:
        if self.efron:
            return Steps(*self._efron_sums[1:])
        zero = np.zeros(len(self.sets.times))
        return Steps(self.sets.weight, zero, self.sets.weight, zero, zero)

    def loglik(self) -> np.ndarray:
        """By center."""
        sets, (_, times, weight) = self.sets, self.sets.failing
        terms = self.log_shares
        if (weight != 1).any():
            terms = weight * (terms - np.log(weight))
        if len(sets.part.live) > 1:
            out = np.bincount(sets.center[times], terms, sets.n_centers)
        else:
            out = np.bincount(sets.part.live, [terms.sum()], sets.n_centers)
        if self.efron:
            out -= np.bincount(sets.center, self._efron_sums[0], sets.n_centers)
        return out

    @cached_property
    def tied_means(self) -> np.ndarray:
        """(E, P+): the part of `means` that comes from the rows that fail."""
        out = np.zeros_like(self.means)
        for lo, hi in self.sets.tiles:
            some, (rows, times, _) = self.sets.failing_in(lo, hi)
            shares = np.exp(self.log_shares[some])[:, None]
            add_outer_by_group(shares, self.rows.covariates(lo, hi)[rows], times, out)
        return out

    def mixed_means(
        self, times: slice | np.ndarray, at_risk_factor: np.ndarray, tied_factor: np.ndarray
    ) -> np.ndarray:
        """means * a - tied_means * b at these event times, with a and b given for all."""
        mixed = self.means[times] * at_risk_factor[times, None]
        return mixed - self.tied_means[times] * tied_factor[times, None] if self.efron else mixed

    def schoenfeld_means(self, times: np.ndarray) -> np.ndarray:
        """zbar: under Efron, the mean over the tied steps."""
        if not self.efron:
            return self.means[times]
        sums = self.mixed_means(times, self.steps.hazard, self.steps.tied_hazard)
        return sums / self.sets.weight[times, None]

    def summand_width(self, summand: Summand) -> int:
        if summand is Summand.MEANS:
            return self.basis.functions.width * self.means.shape[1]
        splines = self.basis.products if summand is Summand.PRODUCTS else self.basis.functions
        return padded(splines.width)

    def summands(self, summand: Summand, times: slice) -> tuple[np.ndarray, np.ndarray]:
        """The entries that are not zero at these event times, and a factor for each time."""
        if summand is not Summand.MEANS:
            local = self.event_products if summand is Summand.PRODUCTS else self.event_basis
            return local[times], self.steps.hazard[times]
        means = self.mixed_means(times, self.steps.square, self.steps.cross)
        outer = self.event_basis[times, : self.basis.functions.width, None] * means[:, None, :]
        return outer.reshape(len(means), self.summand_width(summand)), np.ones(len(means))

    def add_splines(self, at: Failing, out: np.ndarray, products: bool = False) -> None:
        """out[row] += weight * B(t), or its `products`, for these rows, event times and weights."""
        local = self.event_products if products else self.event_basis
        column = self._product_columns if products else self.interval
        add_local_values(local, column, at.times, at.weight, at.rows, out)

    def splines(self, times: np.ndarray, weights: np.ndarray, products: bool = False) -> np.ndarray:
        """weights * B(t), (times, K+), or its `products`, (times, C+)."""
        splines = self.basis.products if products else self.basis.functions
        out = np.zeros((len(times), splines.padded_size))
        rows = np.arange(len(times), dtype=np.int32)
        self.add_splines(Failing(rows, times, weights), out, products)
        return out

    @cached_property
    def _product_columns(self) -> np.ndarray:
        return self.interval * np.int32(self.basis.products.stride)

    @cached_property
    def inverse_risk(self) -> np.ndarray:
        """1 / S0, in the units of each panel's shift."""
        table = self.panels.table
        shift = np.repeat(table["shift"], table["end_event"] - table["first_event"])
        return np.exp(shift - self.log_risk)


class Forward:
    """Gives each row's sum of a summand. Rows must be asked for in order, and each only once."""

    def __init__(self, sweep: Sweep, summand: Summand) -> None:
        self._sweep, self._summand, basis = sweep, summand, sweep.basis
        splines = basis.products if summand is Summand.PRODUCTS else basis.functions
        self._stride, self.width = splines.stride, splines.padded_size
        if summand is Summand.MEANS:
            self._stride, self.width = sweep.means.shape[1], basis.size * sweep.means.shape[1]
        n_nodes = sweep.panels.nodes.shape[1] if len(sweep.sets.times) else 0
        self._sums = room(n_nodes, sweep.summand_width(summand))
        self._passing, block = None, sweep.sets.part.block
        if sweep.outside and block and block.spans_before:
            self._passing = Passing(sweep.rows, sweep.outside.grid)
            self._passing.take_hazards(sweep.outside.hazards[summand])

    def add(self, Z: np.ndarray, lo: int, out: np.ndarray) -> None:
        """To `out`, (n, width), for the rows from `lo`."""
        sweep, last = self._sweep, self._sweep.sets.last
        if self._passing:
            self._passing.add_hazards(Z, lo, self._stride, out)
        if end := int(last[lo + len(Z) - 1]):
            times = slice(max(int(last[lo]) - 1, 0), end)
            values, factor = sweep.summands(self._summand, times)
            sweep_forward(
                Z, lo, *sweep.layout,
                values, factor * sweep.inverse_risk[times], self._stride, self._sums, out,
            )  # fmt: skip

    def moments(self, Z: np.ndarray, lo: int) -> tuple[np.ndarray, np.ndarray]:
        """M or A for the rows from `lo`, and their residuals D - M, (n, K+)."""
        sweep, products = self._sweep, self._summand is Summand.PRODUCTS
        self.add(Z, lo, moments := room(len(Z), self.width))
        some, failing = sweep.sets.failing_in(lo, lo + len(Z))
        if sweep.efron:  # A row that fails is only partly at risk in the later tied steps.
            excess = sweep.steps.tied_hazard[failing.times] * np.exp(sweep.log_shares[some])
            sweep.add_splines(failing._replace(weight=-excess), moments, products)
        residuals = product(moments, -sweep.basis.functions_from_products) if products else -moments
        sweep.add_splines(failing, residuals)
        return moments, residuals
