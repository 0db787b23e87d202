"""A block's rows as they pass through the earlier spans, where none of them leaves."""

import numpy as np

from .cutting import first_whole_span
from .grid import Cells, Grid, Scaled, accumulate
from .kernels.lanes import padded, room
from .kernels.risk_sums import sweep_backward, sweep_forward
from .model import ModelRows
from .panels import Layout, Panels

_NO_INDICES, _NO_VECTOR, _NO_MATRIX = np.zeros(0, np.int32), np.zeros(0), np.zeros((0, 0))


class Passing:
    """Runs both sweeps on the grid, with no event times and only rows that stay.

    A row counts from the first span that it is at risk throughout. So the rows are taken in groups,
    one for each cell that some may join in, and nothing is ever subtracted.
    """

    def __init__(self, rows: ModelRows, grid: Grid) -> None:
        sets = rows.sets
        assert sets.part.block
        self._rows, self._sets, home = rows, sets, sets.part.block.spans_before
        self._cells = cells = grid.cells.take(slice(grid.cells_of(home).start))
        opens_panel, self._joins = np.diff(cells.panel, prepend=-1) > 0, None
        if sets.is_own is None:
            self._groups: Cells = cells.take(opens_panel)
        else:
            joins = first_whole_span(grid.span_starts, sets.column("entry"))
            self._groups, self._joins = cells, np.where(sets.is_own, joins, home)
            self._joined_before = np.where(opens_panel, -1, cells.span - 1)
        table, self._width = grid.panels.table[self._groups.panel], grid.panels.most_nodes
        nodes = table["first_node"][:, None] + np.arange(self._width)
        basis = grid.panels.node_basis.take(nodes.ravel(), axis=1, mode="clip")
        table["first_node"], table["end_event"] = self._width * np.arange(len(table)), 1
        self._panels = Panels(table, _NO_MATRIX, basis)
        self._room = grid.panels.room()

    def _arrange(self, lo: int, hi: int) -> np.ndarray | slice:
        """Gives each group its range of these rows, in the order that is returned."""
        table = self._panels.table
        if self._joins is None:
            table["end_row"] = hi - lo
            return slice(None)
        order = np.argsort(self._joins[lo:hi], kind="stable")
        joins = self._joins[lo:hi][order]
        table["first_row"] = np.searchsorted(joins, self._joined_before, "right")
        table["first_staying"] = table["first_row"]
        table["end_row"] = np.searchsorted(joins, self._groups.span, "right")
        return order

    def _layout(self, lo: int, hi: int, order: np.ndarray | slice) -> Layout:
        first, log_weight = np.zeros(hi - lo, np.int32), self._sets.log_weight[lo:hi][order]
        table, _, basis = self._panels
        return Layout(first, _NO_INDICES, log_weight, table, basis, _NO_MATRIX, self._room)

    def risk_sums(self, means: bool) -> Scaled:
        """For the cells of the earlier spans: S0 at the nodes, then S1 if `means`."""
        table, n_nodes = self._panels.table, self._panels.node_basis.shape[1]
        totals, sums = room(2, n_nodes), room(n_nodes, padded(self._sets.n_terms) if means else 0)
        for lo, hi in self._sets.tiles:
            order = self._arrange(lo, hi)
            X = self._rows.covariates(lo, hi)[order] if means else np.zeros((hi - lo, 0))
            Z, layout = self._rows.predictors(lo, hi)[order], self._layout(lo, hi, order)
            sweep_backward(Z, X, 0, *layout, totals, sums, _NO_VECTOR, _NO_MATRIX)
        values = np.column_stack([totals[0], sums]).reshape(len(table), self._width, -1)
        return accumulate(Scaled(table["shift"], values), self._groups, self._cells, onward=True)

    def take_hazards(self, hazards: Scaled) -> None:
        """`hazards` has, for every cell, sum_e L_j(t_e) f_e / S0_e."""
        own = accumulate(hazards, self._cells, self._groups, onward=False)
        self._panels.table["shift"] = -own.log_scale
        self._hazards = own.values.reshape(-1, own.values.shape[2])

    def add_hazards(self, Z: np.ndarray, lo: int, stride: int, out: np.ndarray) -> None:
        """out += the sum over the earlier spans' event times of f_e times the row's share of S0."""
        order = self._arrange(lo, lo + len(Z))
        target = out if self._joins is None else np.zeros_like(out)
        layout = self._layout(lo, lo + len(Z), order)
        sweep_forward(Z[order], 0, *layout, _NO_MATRIX, _NO_VECTOR, stride, self._hazards, target)
        if target is not out:
            out[order] += target
