"""The middle of the sandwich: score residuals, summed by subject, then squared.

A subject whose rows lie in more than one tile is finished in a second stage, through files.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..data_schema.coding import text_key
from .basis import Basis
from .context import Context, Part, working_on
from .kernels.moments import add_expected_means
from .kernels.products import add_outer_by_group
from .likelihood import Totals, schoenfeld_means, tile_means
from .mean_store import mean_store
from .risk_sets import RiskSets, prepare
from .sweep import Sweep


@dataclass(frozen=True)
class RobustRequest:
    theta: np.ndarray
    basis: Basis
    efron: bool
    varies: np.ndarray
    blocks_only: bool
    folder: str
    """Holds shared.npy, the sorted subjects of several tiles, and their partial sums."""
    per_bucket: int
    files: tuple[str, ...] = ()
    """For the second stage: the names of the partial sums."""


def _subject_keys(sets: RiskSets, lo: int, hi: int) -> np.ndarray:
    """Without an id, each row is a subject of its own."""
    rows = sets.stored_row[lo:hi]
    if "subject" in sets.stored:
        return sets.stored["subject"][rows]
    return text_key(Path(sets.part.path).name) - rows.astype(float)


def tile_subjects(parts: Sequence[Part], context: Context, _: None) -> list[np.ndarray]:
    found = []
    for part in parts:
        with working_on(part):
            sets = prepare(part, context)
            found += [np.unique(_subject_keys(sets, lo, hi)) for lo, hi in sets.tiles]
    return found


def score_residuals(sweep: Sweep) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Tile by tile: subjects, and their sums (subjects, K, P) of the weighted residuals

    U_i = delta_i w_i (x_i - zbar) (x) B(t_i) - sum_e hazard_e pi_ei (x_i - zbar_e) (x) B(t_e).
    """
    sets, steps, (P, K) = sweep.sets, sweep.steps, sweep.theta.shape
    running = np.zeros((len(sweep.panels.nodes), (sweep.basis.degree + 1) * P))
    with mean_store(sweep) as store:
        for means in sweep.means():
            store.write(means)
        for tile in sweep.moments(pairs=False):
            keys = _subject_keys(sets, tile.lo, tile.hi)
            subjects, subject = np.unique(keys, return_inverse=True)
            out = np.zeros((len(subjects), K, P))
            add_outer_by_group(tile.residual, tile.X, subject, out)
            means = tile_means(sweep, store, tile)
            expected = means.combine(steps.square[means.events], steps.cross[means.events])
            add_expected_means(
                tile.Z, tile.lo, sets.rows, sweep.events, sweep.panels, sweep.log_risk,
                expected, running, subject, out.reshape(len(subjects), -1),
            )  # fmt: skip
            failing, times, log_share, _ = sweep.failing_rows(tile.lo, tile.hi)
            local, weight = times - means.events[0], sets.rows.event_weight[tile.lo + failing]
            own = schoenfeld_means(sweep, means)[local] * weight[:, None]
            if sweep.efron:
                excess = means.combine(steps.cross[means.events], steps.tied_square[means.events])
                own += excess[local] * np.exp(log_share)[:, None]
            basis = sweep.features(times, -np.ones(len(times)), False)
            add_outer_by_group(basis, own, subject[failing], out)
            yield subjects, out


def _zero_meat(request: RobustRequest) -> np.ndarray:
    P, K = request.theta.shape
    size = int(np.where(request.varies, K, 1).sum())
    return np.zeros((P, K, K) if request.blocks_only else (size, size))


def _add_squares(residuals: np.ndarray, request: RobustRequest, meat: np.ndarray) -> None:
    """Coefficients go term by term, and a constant term has one: the sum of its K."""
    for start in range(0, len(residuals), 1024):
        by_term = residuals[start : start + 1024].transpose(0, 2, 1).copy()
        if request.blocks_only:
            meat += by_term.transpose(1, 2, 0) @ by_term.transpose(1, 0, 2)
            continue
        flat = by_term.reshape(len(by_term), -1)
        if not request.varies.all():
            K = by_term.shape[2]
            free = request.varies[:, None] | (np.arange(K) == 0)
            flat = np.add.reduceat(flat, np.flatnonzero(free), axis=1)
        meat += flat.T @ flat


def local_meat(parts: Sequence[Part], context: Context, request: RobustRequest) -> Totals:
    """Also names the files that it wrote. A listing of the folder may be stale on another node."""
    shared, meat = np.load(Path(request.folder, "shared.npy")), _zero_meat(request)
    totals = Totals({"meat": meat})
    for part in parts:
        with working_on(part):
            sets = prepare(part, context)
            if not len(sets.times):
                continue
            sweep, written = Sweep(sets, request.basis, request.theta, request.efron), []
            for tile, (subjects, residuals) in enumerate(score_residuals(sweep)):
                is_shared = np.isin(subjects, shared)
                if is_shared.any():
                    numbers = np.searchsorted(shared, subjects[is_shared])
                    written.append(f"{Path(part.path).stem}-{tile:06d}.sums")
                    _write_sums(Path(request.folder, written[-1]), numbers, residuals[is_shared])
                    residuals = residuals[~is_shared]
                _add_squares(residuals, request, meat)
            totals.by_center[part.path] = {"files": np.array(written, str)}
    return totals


def _write_sums(path: Path, numbers: np.ndarray, residuals: np.ndarray) -> None:
    """A task that runs twice writes the same file twice, so nothing is counted twice."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(descriptor, "wb") as file:
        np.save(file, numbers)
        file.write(residuals.data)
    os.replace(temporary, path)


def shared_meat(buckets: Sequence[int], _: Context, request: RobustRequest) -> Totals:
    (P, K), meat = request.theta.shape, _zero_meat(request)
    for bucket in buckets:
        low = bucket * request.per_bucket
        sums = np.zeros((request.per_bucket, K, P))
        for name in request.files:
            with Path(request.folder, name).open("rb") as file:
                numbers = np.load(file)
                start, end = np.searchsorted(numbers, [low, low + request.per_bucket])
                file.seek(8 * K * P * int(start), os.SEEK_CUR)
                rows = np.frombuffer(file.read(8 * K * P * int(end - start))).reshape(-1, K, P)
            sums[numbers[start:end] - low] += rows
        _add_squares(sums[sums.any(axis=(1, 2))], request, meat)
    return Totals({"meat": meat})
