"""One pass over some parts: the log partial likelihood and the derivatives asked for.

Matrices are banded: entry [c, p, q] with q <= p is the sum for the terms p and q with the spline c
of `Basis.products` in the place of B_k B_l. Blocks are their diagonals, [c, p].
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto

import numpy as np

from .context import Context, working_on
from .exchange import Needs
from .grams import add_grams
from .kernels.event_times import SLACK
from .kernels.lanes import padded, room
from .kernels.panels import local_products
from .kernels.products import PAIR_ROWS, add_outer_by_group, add_product, add_squares
from .model import Model, ModelRows
from .pieces import even_pieces
from .risk_sets import Failing, prepare, tiles
from .sweep import Forward, Summand, Sweep, Visit
from .totals import Totals, timed_totals

_STRETCH_ROWS = 4096  # Their moments stay in the second-level cache.
_WIDE_TERMS = 100  # From here the products cost far more than that saves, so tiles stay whole.


class Extras(Flag):
    """What a final pass adds to the derivatives."""

    NONE = 0
    V = auto()
    CENTERS = auto()
    """Each center's score and spread, for its influence."""
    BASELINES = auto()
    ALL = V | CENTERS | BASELINES


@dataclass(frozen=True)
class Request:
    model: Model
    gradient: bool = True
    blocks: bool = False
    information: bool = False
    varies: np.ndarray | None = None
    """(P,), if the bands of two constant terms will only be summed."""
    scale: np.ndarray | None = None
    """(P,): the units of the centers' scores, which come in single precision."""
    single: bool = False
    """Whether the products may be taken in single precision."""
    by_center: bool = False
    """Whether to return each center's log-likelihood."""
    extras: Extras = Extras.NONE
    times: np.ndarray | None = None
    """Of the baselines."""

    @property
    def needs(self) -> Needs:
        if self.blocks or self.information:
            return Needs(self.model, means=True, summands=(Summand.PRODUCTS,))
        return Needs(self.model, summands=(Summand.BASIS,) if self.gradient else ())


def evaluate(visits: Sequence[Visit], context: Context, request: Request) -> Totals:
    model, needs = request.model, request.needs
    with timed_totals() as totals:
        sums = totals.sums = _zero_sums(request)
        for part, outside in visits:
            with working_on(part):
                sets = prepare(part, context, model.selection)
                if not sets.tiles:
                    continue
                sweep = Sweep(ModelRows(sets, model), outside, needs.means)
                found = {"loglik": sweep.loglik()}
                sums["loglik"] += found["loglik"].sum()
                sums["event_weight"] += sets.weight.sum()
                if needs.summands:
                    found |= _add_derivatives(sweep, request, sums)
                if request.extras & (Extras.V | Extras.CENTERS):
                    found |= _add_schoenfeld_sums(sweep, request, sums)
                if Extras.BASELINES in request.extras:
                    assert request.times is not None
                    found["baseline"] = _baselines(sweep, request.times)
                if request.by_center:
                    live = list(part.live)
                    totals.by_center[part.name] = {name: a[live] for name, a in found.items()}
    return totals


def _zero_sums(request: Request) -> dict[str, np.ndarray]:
    P, basis = len(request.model.theta), request.model.basis
    sums = {"loglik": np.zeros(()), "event_weight": np.zeros(())}
    if request.gradient:
        sums["gradient"] = np.zeros((P, basis.size))
    if request.information:
        sums["information"] = np.zeros((basis.products.size, padded(P), padded(P)))
    elif request.blocks:
        sums["information"] = np.zeros((basis.products.size, P))
    if Extras.V in request.extras:
        sums["V"] = np.zeros_like(sums["information"])
    return sums


def _add_products(X: np.ndarray, weights: np.ndarray, out: np.ndarray, request: Request) -> None:
    if out.ndim == 3:
        add_grams(X, len(request.model.theta), weights, out, request.varies, request.single)
        return
    total = room(weights.shape[1], X.shape[1])
    add_squares(X, weights, room(PAIR_ROWS, X.shape[1]), total)
    out += total[: len(out), : out.shape[1]]


def _stretches(sweep: Sweep) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """The range, X and Z of a few rows at a time."""
    is_wide = sweep.sets.n_terms >= _WIDE_TERMS
    for lo, hi in sweep.sets.tiles:
        X, Z = sweep.rows.covariates(lo, hi), sweep.rows.predictors(lo, hi)
        for start, end in even_pieces(hi - lo, hi - lo if is_wide else _STRETCH_ROWS):
            yield lo + start, lo + end, X[start:end], Z[start:end]


def _add_derivatives(
    sweep: Sweep, request: Request, sums: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """gradient += X' (D - M); information[c] += X' diag(A_c) X - sum_e B_k B_l zbar zbar'.

    Returns each center's "score", (P, K), if that is wanted.
    """
    sets, (P, K) = sweep.sets, sweep.model.theta.shape
    forward = Forward(sweep, *request.needs.summands)
    apart = Extras.CENTERS in request.extras and len(sets.part.live) > 1
    scores = np.zeros((sets.n_centers * K if apart else 0, padded(P)))
    by_function = room(K, padded(P))
    for lo, hi, X, Z in _stretches(sweep):
        moments, residuals = forward.moments(Z, lo)
        if apart:
            add_outer_by_group(residuals[:, :K], X, sets.center_of_rows(lo, hi), scores)
        elif request.gradient:
            add_product(residuals.T[:K], X, by_function)
        if "information" in sums:
            _add_products(X, moments, sums["information"], request)
    if "information" in sums:
        _subtract_means(sweep, request, sums["information"])
    gradient = by_function.T[:P]
    by_center = scores.reshape(-1, K, padded(P)).transpose(0, 2, 1)[:, :P]
    if request.gradient:
        sums["gradient"] += by_center.sum(axis=0) if apart else gradient
    if Extras.CENTERS not in request.extras:
        return {}
    assert request.scale is not None
    if not apart:
        by_center = np.broadcast_to(gradient, (sets.n_centers, P, K))
    # The scores of a center's blocks cancel, so they keep all their digits.
    precision = np.float64 if sets.part.block else np.float32
    return {"score": (by_center / request.scale[:, None]).astype(precision)}


def _subtract_means(sweep: Sweep, request: Request, out: np.ndarray) -> None:
    """out -= sum over event times and tied steps of (mean weight) B_k B_l zbar zbar'.

    Efron's steps span two directions, so their sum is two rank-one terms however many they are.
    """
    steps = sweep.steps
    for start, end in tiles(len(sweep.sets.times), sweep.sets.n_terms):
        some, times = slice(start, end), np.arange(start, end, dtype=np.int32)
        square, leading = steps.square[some], sweep.means[some]
        if sweep.efron:
            slope, tied = steps.cross[some] / square, sweep.tied_means[some]
            leading = leading - slope[:, None] * tied
            rest = np.maximum(steps.tied_square[some] - slope * steps.cross[some], 0)
            _add_products(tied, sweep.splines(times, -rest, products=True), out, request)
        _add_products(leading, sweep.splines(times, -square, products=True), out, request)


def _add_schoenfeld_sums(
    sweep: Sweep, request: Request, sums: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """V += sum_i w_i psi_i psi_i' with psi = (x - zbar) (x) B.

    Returns each center's "spread": its sums of w (x - zbar)**2 for each term, then of w B_k for
    each basis function, which show how much of the information it holds.
    """
    sets, (P, K) = sweep.sets, sweep.model.theta.shape
    by_term = np.zeros((sets.n_centers, padded(P)))
    for lo, hi in sets.tiles:
        rows, times, weights = sets.failing_in(lo, hi)[1]
        if not len(rows):
            continue
        residuals = sweep.rows.covariates(lo, hi).take(rows, axis=0)
        residuals -= sweep.schoenfeld_means(times)
        if "V" in sums:
            products = sweep.splines(times, weights, products=True)
            _add_products(residuals, products, sums["V"], request)
        squares = np.square(residuals, out=residuals)
        add_outer_by_group(weights[:, None], squares, sets.center[times], by_term)
    by_function = np.zeros((sets.n_centers, sweep.basis.functions.padded_size))
    times = np.arange(len(sets.times), dtype=np.int32)
    sweep.add_splines(Failing(sets.center, times, sets.weight), by_function)
    return {"spread": np.hstack([by_term[:, :P], by_function[:, :K]])}


def _baselines(sweep: Sweep, times: np.ndarray) -> np.ndarray:
    """(centers, times): sum over t_e <= t of hazard_e / S0_e, with covariates not centred."""
    sets, log_risk = sweep.sets, sweep.log_risk.copy()
    Z = sets.origins @ sweep.model.padded_theta[: sets.n_terms]
    every = np.arange(len(sets.times), dtype=np.int32)
    local_products(Z, sets.center, every, sweep.interval, sweep.event_basis, log_risk)
    with np.errstate(over="ignore"):  # Zero may lie absurdly far from the data.
        steps = sweep.steps.hazard * np.exp(-log_risk)
    width = len(times) + 1
    places = sets.center * np.int64(width) + np.searchsorted(times * SLACK, sets.times)
    total = np.bincount(places, steps, sets.n_centers * width).reshape(-1, width)
    return np.cumsum(total[:, :-1], axis=1, dtype=float)
