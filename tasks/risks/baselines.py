"""A center's baseline hazards as steps in time, and their thinning to a bounded number.

Step s adds exp((x - origin)' beta(t_s) + offset + log_scale_s) * mass_s to a patient's cumulative
hazard. Following every patient through every step would be quadratic in a center's size. So where
the steps are many, each run of them is moved onto a few nodes by polynomial interpolation. That
keeps every patient's cumulative hazard at the run's end, since a risk is smooth within a run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from uuid import uuid4

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy import sparse

from ..context import CACHE, Context, Part, Worth, working_on
from ..kernels.event_times import SLACK
from ..model import Model, ModelRows
from ..risk_sets import prepare
from ..survival import step_variances
from ..sweep import Sweep, Visit

NODES = 6
_POSITIONS = leggauss(NODES)[0]
_FROM_POLYNOMIALS = np.linalg.inv(legvander(_POSITIONS, NODES - 1))
_NO_EVENT = -1e4  # The log scale of a cause at the other causes' event times.


@dataclass(frozen=True)
class Hazards:
    """The models whose baselines are wanted: one for each cause, or just one."""

    models: tuple[Model, ...]
    causes: tuple[int, ...]
    """The `Part.cause` of each."""
    stops: np.ndarray
    """Rising times that no run may straddle. The baselines end at the last."""
    most_steps: int
    """A baseline may have a further run for each knot and stop."""
    variances: bool = True
    sampling_weights: bool = False
    key: str = field(default_factory=lambda: uuid4().hex, init=False)
    """Stands for all this in the cache."""


class Baseline(NamedTuple):
    origin: np.ndarray
    """(P,)."""
    last_time: float
    """The end of the center's follow-up."""
    times: np.ndarray
    """(S,)."""
    events: np.ndarray
    """(S,): about how many events each step stands for."""
    starts_run: np.ndarray
    """(S,). A step that was not thinned is a run by itself."""
    log_scale: np.ndarray
    """(causes, S), as are `mass` and `variance`."""
    mass: np.ndarray
    """Interpolation may leave it slightly negative."""
    variance: np.ndarray
    """Of `mass`."""
    means: np.ndarray
    """(causes, S, P): `mass` times the mean of x - origin at risk. Without variances, P is 0."""

    def reached(self, times: np.ndarray) -> np.ndarray:
        """The number of steps up to each time."""
        return np.searchsorted(self.times, times * SLACK, "right")

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + 4 * self.mass.nbytes + self.origin.nbytes


@dataclass(frozen=True)
class Site:
    """Where a task finds the baselines of one partition."""

    part: Part
    gathered: Baseline | None = None
    """Of a center that was cut into blocks, which no one task can sweep."""

    @property
    def rows(self) -> int:
        return self.part.rows

    @property
    def label(self) -> str:
        return self.part.label

    def baselines(self, context: Context, hazards: Hazards) -> dict[int, Baseline]:
        """By the place of each center."""
        if self.gathered is not None:
            return {self.part.live[0]: self.gathered}

        def sweep() -> dict[int, Baseline]:
            visits = [Visit(replace(self.part, cause=cause)) for cause in hazards.causes]
            return _baselines(visits, context, hazards)

        def size(baselines: dict[int, Baseline]) -> int:
            return sum(baseline.nbytes for baseline in baselines.values())

        return CACHE.get(context, (self.part, hazards.key), sweep, size, Worth.RISK_SETS)


class Block(NamedTuple):
    """One block of time of a large center."""

    visits: tuple[Visit, ...]
    """One for each cause."""
    most_steps: int

    @property
    def rows(self) -> int:
        return self.visits[0].rows

    @property
    def label(self) -> str:
        return self.visits[0].label


def site_baselines(
    sites: Sequence[Site], context: Context, hazards: Hazards
) -> list[tuple[str, dict[int, Baseline]]]:
    """For each site, its path and its baselines."""
    found = []
    for site in sites:
        with working_on(site.part):
            found.append((site.part.path, site.baselines(context, hazards)))
    return found


def block_stretches(
    blocks: Sequence[Block], context: Context, hazards: Hazards
) -> list[tuple[str, Baseline]]:
    """For each block, its name and its stretch of the center's baseline."""
    found = []
    for block in blocks:
        with working_on(part := block.visits[0].part):
            own = replace(hazards, most_steps=block.most_steps)
            found.append((part.name, _baselines(block.visits, context, own)[part.live[0]]))
    return found


def joined(stretches: Sequence[Baseline], hazards: Hazards) -> Baseline:
    """From the stretches of one center, in order of time."""
    _, _, times, events, starts_run, *by_cause = zip(*stretches, strict=True)
    whole = Baseline(
        *stretches[0][:2],
        *(np.concatenate(arrays) for arrays in (times, events, starts_run)),
        *(np.concatenate(arrays, axis=1) for arrays in by_cause),
    )
    return _thinned(whole, hazards)


def distinct_times(times: np.ndarray) -> np.ndarray:
    """Sorted, and without those that differ from the one before only by rounding."""
    times = np.unique(times)
    return times[np.append(True, times[1:] > times[:-1] * SLACK)[: len(times)]]


def _baselines(visits: Sequence[Visit], context: Context, hazards: Hazards) -> dict[int, Baseline]:
    sweeps = [
        Sweep(ModelRows(prepare(part, context), model), outside, means=hazards.variances)
        for (part, outside), model in zip(visits, hazards.models, strict=True)
    ]
    variances = [step_variances(sweep, hazards.sampling_weights) for sweep in sweeps]
    stored, places = sweeps[0].sets.stored, list(visits[0].part.live)
    last_times = stored["time"][stored["starts"][1:][places] - 1].tolist()
    return {
        place: _thinned(_of_center(sweeps, variances, place, last_time, hazards), hazards)
        for place, last_time in zip(places, last_times, strict=True)
    }


def _of_center(
    sweeps: list[Sweep], variances: list[np.ndarray], place: int, last_time: float, hazards: Hazards
) -> Baseline:
    """A step for each time at which any cause has an event."""
    spans = []
    for sweep in sweeps:
        start, end = sweep.sets.center_start[place : place + 2].tolist()
        count = sweep.sets.times[start:end].searchsorted(hazards.stops[-1] * SLACK, "right")
        spans.append(slice(start, start + int(count)))
    own_times = [sweep.sets.times[span] for sweep, span in zip(sweeps, spans, strict=True)]
    times, origin = distinct_times(np.concatenate(own_times)), sweeps[0].sets.origins[place]
    shape, P = (len(sweeps), len(times)), len(origin) if hazards.variances else 0
    baseline = Baseline(
        origin=origin,
        last_time=last_time,
        times=times,
        events=np.zeros(len(times)),
        starts_run=np.ones(len(times), bool),
        log_scale=np.full(shape, _NO_EVENT),
        mass=np.zeros(shape),
        variance=np.zeros(shape),
        means=np.zeros((*shape, P)),
    )
    for cause, (sweep, span) in enumerate(zip(sweeps, spans, strict=True)):
        at, steps = times.searchsorted(own_times[cause], "right") - 1, sweep.steps
        baseline.events[at] += sweep.sets.count[span]
        baseline.log_scale[cause, at] = -sweep.log_risk[span]
        baseline.mass[cause, at] = steps.hazard[span]
        baseline.variance[cause, at] = variances[cause][span]
        if P:
            baseline.means[cause, at] = sweep.mixed_means(span, steps.square, steps.cross)[:, :P]
    return baseline


def _thinned(baseline: Baseline, hazards: Hazards) -> Baseline:
    if len(baseline.times) <= hazards.most_steps:
        return baseline
    times, cuts = baseline.times, _run_edges(baseline, hazards)
    counts, sizes = np.diff(cuts), np.minimum(np.diff(cuts), NODES)
    run, first_node = np.repeat(np.arange(len(counts)), counts), np.cumsum(sizes) - sizes
    is_moved = (counts > NODES)[run]
    moved, kept = np.flatnonzero(is_moved), np.flatnonzero(~is_moved)
    low, high = times[cuts[:-1]][run[moved]], times[cuts[1:] - 1][run[moved]]
    middle, half = (low + high) / 2, (high - low) / 2
    weights = legvander((times[moved] - middle) / half, NODES - 1) @ _FROM_POLYNOMIALS
    nodes = first_node[run[moved], None] + np.arange(NODES)
    places = first_node[run[kept]] + kept - cuts[run[kept]]
    onto_nodes = sparse.csr_array(
        (
            np.append(weights, np.ones(len(kept))),
            (np.append(nodes, places), np.append(moved.repeat(NODES), kept)),
        ),
        shape=(sizes.sum(), len(times)),
    )
    node_times, starts_run = np.empty(sizes.sum()), np.zeros(sizes.sum(), bool)
    node_times[nodes] = middle[:, None] + half[:, None] * _POSITIONS
    node_times[places] = times[kept]
    starts_run[first_node], starts_run[places] = True, baseline.starts_run[kept]
    largest = np.maximum.reduceat(baseline.log_scale, cuts[:-1], axis=1)
    log_scale = largest.repeat(sizes, axis=1)
    log_scale[:, places] = baseline.log_scale[:, kept]
    factor = np.exp(np.where(is_moved, baseline.log_scale - largest[:, run], 0.0))
    return baseline._replace(
        times=node_times,
        events=onto_nodes @ baseline.events,
        starts_run=starts_run,
        log_scale=log_scale,
        mass=(onto_nodes @ (baseline.mass * factor).T).T,
        variance=(onto_nodes @ (baseline.variance * factor**2).T).T,
        means=np.array([onto_nodes @ means for means in baseline.means * factor[:, :, None]]),
    )


def _run_edges(baseline: Baseline, hazards: Hazards) -> np.ndarray:
    """Runs that each hold little of the events, of the hazard, and of any knot interval."""
    scale = np.exp(baseline.log_scale - baseline.log_scale.max(axis=1, keepdims=True))
    located = [model.basis.locate(baseline.times) for model in hazards.models]
    along_knots = [np.diff(2 * interval + position, prepend=-1) for interval, position in located]
    progress = np.zeros(len(baseline.times))
    for measure in ([baseline.events], baseline.mass * scale, along_knots):
        for sizes in np.abs(measure):
            progress += sizes / (sizes.sum() or 1) / len(measure)
    share = progress * (hazards.most_steps // NODES) / progress.sum()
    heavy = np.flatnonzero(share > 1)  # Such as a day of many ties. It keeps its own time.
    edges = [
        *(np.flatnonzero(np.diff(interval)) + 1 for interval, _ in located),
        np.flatnonzero(np.diff(np.floor(np.cumsum(share) - share / 2))) + 1,
        baseline.reached(hazards.stops),
        heavy,
        heavy + 1,
        np.array([0, len(progress)]),
    ]
    return np.unique(np.concatenate(edges))
