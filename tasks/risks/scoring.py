"""Sets predicted risks against the outcomes of other data.

An event at time u weighs S(u-) / Y(u), for the Kaplan-Meier estimate S and the number at risk Y.
Those who are free of events at t share S(t). Without delayed entry these are the usual inverse
probabilities of censoring, and with it they allow for the entry too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..context import Context, Part, open_partition, working_on
from ..design_matrix import design_matrix
from ..kernels.event_times import SLACK
from ..stored_rows import is_event, own_rows
from .baselines import Baseline, Hazards
from .courses import Courses, Steps, in_tiles
from .rows import Rows, stored_column, stored_tiles
from .tallies import Tally

_MOST_TIMES = 2**18
_BATCH_ROWS = 2**16  # Adding to a tally sorts it, so small parts are added together.
GROUPS = ("cases", "competing", "event_free", "everyone", "events")
"""The columns of a tally of risks. The last two carry only the rows' own weights."""


def follow_up_tally(parts: Sequence[Part], context: Context, _: None) -> list[Tally]:
    """By time, the weight of the rows that enter, that leave, and that fail."""
    tally = Tally.empty(3, _MOST_TIMES)
    for part in parts:
        with working_on(part):
            stored = open_partition(part, context)
            rows = own_rows(part, stored)
            entry, time, event, w = (
                stored_column(stored, name, rows) for name in ("entry", "time", "event", "weight")
            )
            late, zero = entry > 0, np.zeros(len(rows))
            sums = np.hstack([[zero, w, w * is_event(part, event)], np.outer([1, 0, 0], w[late])])
            tally = tally.including(np.append(time, entry[late] * SLACK), sums)
    return [tally]


@dataclass(frozen=True)
class ScoreRequest:
    hazards: list[list[Hazards]]
    """For each model that is scored, and each imputed set."""
    times: np.ndarray
    event_weights: Tally
    """By time, S(u-) / Y(u)."""
    most_risks: int


@dataclass(frozen=True)
class HeldOut:
    part: Part
    baselines: dict[int, list[list[Baseline]]]
    """By the place of each center, like `ScoreRequest.hazards`."""

    @property
    def label(self) -> str:
        return self.part.label


class Scores(NamedTuple):
    """Of one model, cause and time."""

    by_risk: Tally
    moments: np.ndarray
    """(2, groups): the weighted sums of the risk and of its square."""

    def merged(self, other: "Scores") -> "Scores":
        return Scores(self.by_risk + other.by_risk, self.moments + other.moments)


def score_risks(
    items: Sequence[HeldOut], context: Context, request: ScoreRequest
) -> list[dict[tuple[int, int, int], Scores]]:
    """By the places of the model, the cause and the time."""
    scores: dict[tuple[int, int, int], Scores] = {}
    causes = request.hazards[0][0].causes
    empty = Scores(Tally.empty(len(GROUPS), request.most_risks), np.zeros((2, len(GROUPS))))
    for risks, (weight, entry, time, event) in _batches(items, context, request):
        by_event = request.event_weights.sums[0][request.event_weights.places(time)] * weight
        fails = np.isin(event, causes) if causes[0] else event > 0
        for model, cause, index in np.ndindex(risks.shape[:3]):
            horizon, risk = request.times[index] * SLACK, risks[model, cause, index]
            failed = fails & (time <= horizon)
            is_case = failed & (event == causes[cause]) if causes[0] else failed
            groups = np.array(
                [
                    by_event * is_case,
                    by_event * (failed & ~is_case),
                    weight * ((time > horizon) & (entry <= horizon)),
                    weight,
                    weight * is_case,
                ]
            )
            before = scores.get((model, cause, index), empty)
            scores[model, cause, index] = Scores(
                before.by_risk.including(risk, groups),
                before.moments + np.array([groups @ risk, groups @ risk**2]),
            )
    return [scores]


def _batches(
    items: Sequence[HeldOut], context: Context, request: ScoreRequest
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Risks, (models, causes, times, rows), and those rows' weight, entry, time and event."""
    risks, outcomes = [], []
    for index, item in enumerate(items):
        with working_on(item.part):
            for tile in stored_tiles(item.part, open_partition(item.part, context)):
                for place, rows in tile.by_center():
                    risks.append(_risks(item.part, rows, item.baselines[place], request))
                outcomes.append(np.array([tile.weight, tile.entry, tile.time, tile.event]))
        count = sum(columns.shape[1] for columns in outcomes)
        if count >= _BATCH_ROWS or (count and index == len(items) - 1):
            yield np.concatenate(risks, axis=3), np.hstack(outcomes)
            risks, outcomes = [], []


def _risks(
    part: Part, rows: Rows, baselines: list[list[Baseline]], request: ScoreRequest
) -> np.ndarray:
    """Of imputed data, the mean over the sets."""
    X, n_causes = design_matrix(part.design, rows.covariates), len(request.hazards[0][0].causes)
    out = np.zeros((len(baselines), n_causes, len(request.times), len(X)))
    for total, by_set, models in zip(out, baselines, request.hazards, strict=True):
        for baseline, hazards in zip(by_set, models, strict=True):
            steps = Steps(baseline, hazards)
            for some in in_tiles(len(X), baseline):
                risks = steps.risks(X[some] - baseline.origin, rows.offset[some])
                courses = Courses(steps.hazards(risks), baseline, request.times)
                if n_causes == 1:
                    total[0, :, some] -= np.expm1(-courses.cumulative_hazard.T)
                    continue
                for cause in range(n_causes):
                    total[cause, :, some] += courses.quantity("incidence", cause, False).value.T
    return np.clip(out / len(baselines[0]), 0, 1)
