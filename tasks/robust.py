"""The middle of the sandwich: score residuals, summed by subject, then squared.

A subject whose rows lie in more than one tile is finished in a second stage, through files.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .context import Context, working_on
from .exchange import Needs
from .kernels.lanes import padded, room
from .kernels.products import add_outer_by_group
from .model import Model, ModelRows
from .risk_sets import prepare
from .shared_subjects import SharedSubjects, in_range, is_among, subject_keys, write_arrays
from .squares import MeatLayout, Squares
from .sweep import Forward, Summand, Sweep, Visit
from .totals import Totals, timed_totals

_CELLS = 2**17  # So many entries of residuals are made at a time, and stay in the cache.


@dataclass(frozen=True)
class RobustRequest:
    model: Model
    layout: MeatLayout
    shared: SharedSubjects
    files: tuple[str, ...] = ()
    """For the second stage: the names of the partial sums."""
    n_ranges: int = 0
    """For the second stage: how many ranges of keys it takes them in."""

    @property
    def needs(self) -> Needs:
        return Needs(self.model, means=True, summands=(Summand.BASIS, Summand.MEANS))


class ScoreResiduals:
    """The weighted residuals of rows, which must be asked for in order:

    U_i = delta_i w_i (x_i - zbar) (x) B(t_i) - sum_e hazard_e pi_ei (x_i - zbar_e) (x) B(t_e).
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._moments, self._means = Forward(sweep, Summand.BASIS), Forward(sweep, Summand.MEANS)
        self.width = self._means.width

    def of(self, X: np.ndarray, Z: np.ndarray, lo: int, residuals: np.ndarray) -> np.ndarray:
        """(n, K * P+), for the rows from `lo`, given their `martingale` residuals."""
        sweep, K = self._sweep, self._sweep.basis.size
        out = room(len(X), self.width)
        by_function = out.reshape(-1, X.shape[1])
        add_outer_by_group(residuals[:, :K], X, np.arange(len(X), dtype=np.int32), by_function)
        self._means.add(Z, lo, out)
        some, (rows, times, weight) = sweep.sets.failing_in(lo, lo + len(X))
        own = sweep.schoenfeld_means(times) * weight[:, None]
        if sweep.efron:
            excess = sweep.mixed_means(times, sweep.steps.cross, sweep.steps.tied_square)
            own += excess * np.exp(sweep.log_shares[some])[:, None]
        basis = sweep.splines(times, np.full(len(times), -1.0))
        add_outer_by_group(basis[:, :K], own, rows, by_function)
        return out

    def martingale(self, Z: np.ndarray, lo: int) -> np.ndarray:
        return self._moments.moments(Z, lo)[1]

    def extents(self, lo: int, hi: int) -> np.ndarray:
        """For each row, how many of the first basis functions it can have residuals for."""
        sweep = self._sweep
        if not len(sweep.interval):
            return np.full(hi - lo, sweep.basis.size)
        return sweep.interval[np.maximum(sweep.sets.last[lo:hi] - 1, 0)] + sweep.basis.degree + 1


def local_meat(visits: Sequence[Visit], context: Context, request: RobustRequest) -> Totals:
    """Also names the files that it wrote. A listing of the folder may be stale on another node."""
    with timed_totals() as totals:
        squares = Squares(request.layout)
        for part, outside in visits:
            with working_on(part):
                sweep = Sweep(ModelRows(prepare(part, context), request.model), outside, means=True)
                written = _add_subjects(sweep, request.shared, squares)
                totals.by_center[part.name] = {"files": np.array(written, str)}
        totals.sums["meat"] = squares.total()
    return totals


def _add_subjects(sweep: Sweep, shared: SharedSubjects, squares: Squares) -> list[str]:
    sets, residuals, written = sweep.sets, ScoreResiduals(sweep), []
    keys, shared_keys = subject_keys(sets), shared.of(sets.part)
    step = max(64, _CELLS // residuals.width)
    for lo, hi in sets.tiles:
        subjects, subject, counts = np.unique(keys[lo:hi], return_inverse=True, return_counts=True)
        is_shared = is_among(subjects, shared_keys)
        is_summed = is_shared | (counts > 1)  # Any other subject's row is squared as it is.
        place, alone = (np.cumsum(is_summed) - 1).astype(np.int32)[subject], ~is_summed[subject]
        sums = np.zeros((np.count_nonzero(is_summed), residuals.width))
        X, Z = sweep.rows.covariates(lo, hi), sweep.rows.predictors(lo, hi)
        martingale, extents = residuals.martingale(Z, lo), residuals.extents(lo, hi)
        for start in range(0, hi - lo, step):
            some = slice(start, start + step)
            found = residuals.of(X[some], Z[some], lo + start, martingale[some])
            squares.add(found, extents[some], alone[some])
            add_outer_by_group(1.0 * ~alone[some, None], found, place[some], sums)
        if len(sums):
            longest, is_shared = np.zeros(len(sums), np.int64), is_shared[is_summed]
            np.maximum.at(longest, place[~alone], extents[~alone])
            for start in range(0, len(sums), step):
                some = slice(start, start + step)
                squares.add(sums[some], longest[some], ~is_shared[some])
            if is_shared.any():
                written.append(f"{sets.part.name}-{lo}.sums")
                kept = subjects[is_summed][is_shared], sums if is_shared.all() else sums[is_shared]
                write_arrays(Path(shared.folder, written[-1]), *kept)
    return written


def shared_meat(ranges: Sequence[int], _: Context, request: RobustRequest) -> Totals:
    layout = request.layout
    squares, width = Squares(layout), layout.K * padded(len(layout.varies))
    paths = [Path(request.shared.folder, name) for name in request.files]
    for index in ranges:
        pieces = []
        for path in paths:
            keys = np.load(path, mmap_mode="r")
            rows = in_range(keys, index, request.n_ranges)
            if rows.start < rows.stop:
                pieces.append((path, np.array(keys[rows]), len(keys) - int(rows.start)))
        if not pieces:
            continue
        subjects = np.unique(np.concatenate([keys for _, keys, _ in pieces]))
        sums = np.zeros((len(subjects), width))
        for path, keys, rows_to_end in pieces:
            with path.open("rb") as file:
                file.seek(-8 * width * rows_to_end, os.SEEK_END)
                found = np.frombuffer(file.read(8 * width * len(keys))).reshape(-1, width)
            sums[subjects.searchsorted(keys)] += found
        step = max(64, _CELLS // width)
        for some in (sums[start : start + step] for start in range(0, len(sums), step)):
            squares.add(some, np.full(len(some), layout.K), np.ones(len(some), bool))
    return Totals({"meat": squares.total()})
