"""Cumulative hazards of new patients, with their variance by the delta method.

H(t) = sum_e r_e h_e and Var = sum_e r_e**2 v_e + q' Sigma q, over t_e <= t. Here r_e =
exp(x' beta(t_e) + offset), q = dH/dtheta = sum_e r_e (h_e x - y_e) (x) B(t_e), and v_e is the
variance of the baseline's step. The sums over event times are moved onto panel nodes first, so
their number does not matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .basis import Basis
from .context import Context, Part, working_on
from .exchange import Needs
from .kernels.event_times import SLACK
from .model import Model, ModelRows
from .panels import plan_panels
from .risk_sets import prepare
from .sweep import Summand, Sweep, Visit

_CELLS = 2**21
_EVENTS_AT_A_TIME = 2048


@dataclass(frozen=True)
class SurvivalRequest:
    model: Model
    times: np.ndarray
    covariance: np.ndarray
    """Of the coefficients, term by term with K each; or its blocks, (P, K, K)."""
    sampling_weights: bool = False

    @property
    def needs(self) -> Needs:
        return Needs(self.model, means=True)


class Piece(NamedTuple):
    """A panel of a center's baseline. Its arrays are by node, in units of exp(-shift)."""

    reached_at: int
    """The first of the request's times that includes it."""
    interval: int
    shift: float
    basis: np.ndarray
    hazard: np.ndarray
    """h B."""
    variance: np.ndarray
    means: np.ndarray
    """B (x) y."""


@dataclass(frozen=True)
class Patients:
    part: Part
    row: np.ndarray
    center: np.ndarray
    """Each patient's center, by its place in the partition."""
    X: np.ndarray
    offset: np.ndarray
    pieces: list[Piece] | None = None
    """For a center that was cut into blocks, its baseline. Then X is less the center's origins."""

    @property
    def rows(self) -> int:
        return len(self.row)


def cumulative_hazards(
    groups: Sequence[Patients], context: Context, request: SurvivalRequest
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each group, its rows and (2, patients, times): the cumulative hazard and its variance."""
    results = []
    for group in groups:
        with working_on(group.part), np.errstate(over="ignore", invalid="ignore"):
            if group.pieces is None:
                results.append((group.row, _in_partition(group, context, request)))
            else:
                results.append((group.row, _follow(group.pieces, group.X, group.offset, request)))
    return results


def _in_partition(group: Patients, context: Context, request: SurvivalRequest) -> np.ndarray:
    out = np.zeros((2, len(group.X), len(request.times)))
    sweep = Sweep(ModelRows(prepare(group.part, context), request.model), means=True)
    X = group.X - sweep.sets.origins[group.center]
    for center in np.unique(group.center):
        rows = np.flatnonzero(group.center == center)
        bounds = patient_bounds(X[rows] @ request.model.theta, sweep.basis)
        pieces = list(_pieces(sweep, center, bounds, request))
        out[:, rows] = _follow(pieces, X[rows], group.offset[rows], request)
    return out


def patient_bounds(Z: np.ndarray, basis: Basis) -> np.ndarray:
    """(intervals, degree). The variance squares the risk, which doubles its exponent."""
    pieces, width = basis.functions.polynomials, basis.degree + 1
    return np.array(
        [2 * np.abs(Z[:, i : i + width] @ p).max(axis=0)[1:] for i, p in enumerate(pieces)]
    )


def block_baselines(
    visits: Sequence[Visit], context: Context, asked: tuple[SurvivalRequest, dict[str, np.ndarray]]
) -> list[tuple[str, list[Piece]]]:
    """For each block, its name and its pieces. The patients' bounds are given by path."""
    (request, bounds), found = asked, []
    for part, outside in visits:
        with working_on(part):
            sweep = Sweep(ModelRows(prepare(part, context), request.model), outside, means=True)
            pieces = _pieces(sweep, part.live[0], bounds[part.path], request)
            found.append((part.name, list(pieces)))
    return found


def _follow(
    pieces: list[Piece], X: np.ndarray, offset: np.ndarray, request: SurvivalRequest
) -> np.ndarray:
    (P, K), Z = request.model.theta.shape, X @ request.model.theta
    out, step = np.zeros((2, len(X), len(request.times))), max(1, _CELLS // (P * K))
    for lo in range(0, len(X), step):
        rows = slice(lo, lo + step)
        count, done = len(X[rows]), 0
        own, spread, expected = np.zeros((count, K)), np.zeros(count), np.zeros((count, K, P))
        for index in range(len(request.times)):
            while done < len(pieces) and (piece := pieces[done]).reached_at <= index:
                local = slice(piece.interval, piece.interval + len(piece.basis))
                risk = np.exp(Z[rows, local] @ piece.basis + offset[rows, None] - piece.shift)
                own[:, local] += risk @ piece.hazard
                spread += np.square(risk) @ piece.variance
                expected[:, local] += (risk @ piece.means).reshape(count, len(piece.basis), -1)[
                    ..., :P
                ]
                done += 1
            slope = X[rows, :, None] * own[:, None, :] - expected.transpose(0, 2, 1)
            out[0, rows, index] = own.sum(axis=1)
            out[1, rows, index] = spread + quadratic_forms(slope, request.covariance)
    return out


def quadratic_forms(slope: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """q' Sigma q for each q in `slope`, (any, P, K). `covariance` is as in `SurvivalRequest`."""
    if covariance.ndim == 3:
        return np.einsum("ipk,pkl,ipl->i", slope, covariance, slope, optimize=True)
    flat = slope.reshape(len(slope), -1)
    return np.einsum("ij,ij->i", flat @ covariance, flat)


def step_variances(sweep: Sweep, sampling_weights: bool) -> np.ndarray:
    """v_e, but for 1 / S0**2.

    A frequency weight w is w events, of variance w. A sampling weight is one, of variance w**2.
    """
    if not sampling_weights:
        return sweep.steps.square
    _, times, weight = sweep.sets.failing
    return sweep.steps.square * np.bincount(times, np.square(weight)) / sweep.sets.weight


def _pieces(
    sweep: Sweep, center: int, bounds: np.ndarray, request: SurvivalRequest
) -> Iterator[Piece]:
    start, end = sweep.sets.center_start[center : center + 2].tolist()
    reached = np.searchsorted(sweep.sets.times[start:end], request.times * SLACK, "right")
    if not reached[-1]:
        return
    interval, position = (a[start : start + reached[-1]] for a in (sweep.interval, sweep.position))
    cuts = np.union1d(np.flatnonzero(np.diff(interval, prepend=-1)), reached)
    panels = plan_panels(sweep.basis, interval, position, cuts, bounds[interval[cuts[:-1]]])
    all_weights, width = panels.weights(position), sweep.basis.degree + 1
    variances = step_variances(sweep, request.sampling_weights)
    for panel in panels.table:
        first, stop = start + panel["first_event"], start + panel["end_event"]
        m, shift = panel["n_nodes"], sweep.log_risk[first:stop].min()
        hazard, variance = np.zeros((m, width)), np.zeros(m)
        means = np.zeros((m, sweep.summand_width(Summand.MEANS)))
        for lo in range(first, stop, _EVENTS_AT_A_TIME):
            times = slice(lo, min(stop, lo + _EVENTS_AT_A_TIME))
            inverse = np.exp(shift - sweep.log_risk[times])
            weights = all_weights[times.start - start : times.stop - start, :m].T * inverse
            hazard += (weights * sweep.steps.hazard[times]) @ sweep.event_basis[times, :width]
            variance += weights @ (variances[times] * inverse)
            means += weights @ sweep.summands(Summand.MEANS, times)[0]
        basis = panels.node_basis[:width, panel["first_node"] :][:, :m]
        reached_at = int(np.searchsorted(reached, panel["end_event"]))
        yield Piece(reached_at, int(panel["interval"]), shift, basis, hazard, variance, means)
