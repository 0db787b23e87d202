"""Decides which columns vary, and how much, on one quadratic model."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp

from .deviations import Deviations, Priors, Score
from .prior import SIZES, Column, log_chances
from .score_test import Projected, ScoreTest, rejections

# Bayes factors for varying. The gap between them keeps a column from coming and going for ever.
_TO_ENTER, _TO_STAY = 4.0, 2.0
_MOST_SWEEPS = 40
_SETTLED = 0.01  # The relative change in every prior at which sweeps end.


@dataclass(frozen=True)
class Choice:
    priors: Priors = field(default_factory=dict)
    inflation: dict[str, float] = field(default_factory=dict)
    """For each column that varies, how many times its robust variance exceeds the model's."""
    scores: dict[str, Projected] = field(default_factory=dict)
    """For the test of each column that may vary."""


@dataclass(frozen=True)
class Evidence:
    log_bayes_factor: float
    prior: np.ndarray
    inflation: float


def _crossed(levels: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Kronecker products. The axes before the last two are broadcast."""
    products = levels[..., :, None, :, None] * shapes[..., None, :, None, :]
    size = levels.shape[-1] * shapes.shape[-1]
    return products.reshape(*products.shape[:-4], size, size)


def weigh(
    columns: list[Column], scores: dict[str, Score], shapes: list[np.ndarray]
) -> dict[str, Evidence]:
    """Integrates each column's marginal likelihood over the shapes and sizes of the prior.

    For a prior covariance sigma**2 R R', let R' W R have the eigenvalues w, and let z be R' u on
    its eigenvectors. Against a constant, the log marginal likelihood is

        sum_i (sigma**2 z_i**2 / (1 + sigma**2 w_i) - log(1 + sigma**2 w_i)) / 2.

    The prior returned mixes the shapes by their posterior chances, each at its mean size. With
    clusters or weights, the likelihood is first divided by the inflation of its variance.
    """
    found: dict[str, Evidence] = {}
    for size in {len(column.terms) for column in columns}:
        alike = [column for column in columns if len(column.terms) == size]
        found |= _weigh_alike(alike, [scores[column.name] for column in alike], np.array(shapes))
    return {column.name: found[column.name] for column in columns}


def _weigh_alike(
    columns: list[Column], scores: list[Score], shapes: np.ndarray
) -> dict[str, Evidence]:
    """For columns of equally many terms. Axes run over columns, shapes, sizes and differences."""
    levels = np.array([column.levels for column in columns])
    value = np.array([score.value for score in scores])
    information = np.array([score.information for score in scores])
    walk = _crossed(levels, shapes[0])
    informed = (walk * information).sum(axis=(1, 2))
    spread = (walk * [score.variance for score in scores]).sum(axis=(1, 2))
    inflation = np.maximum(1.0, spread / np.maximum(informed, 1e-9))
    # Under the walk, a column of one term gains about a sixth of its events as information.
    events = 6 * informed / levels.shape[1] / inflation
    value, information = value / inflation[:, None], information / inflation[:, None, None]

    roots = _crossed(np.linalg.cholesky(levels)[:, None], np.linalg.cholesky(shapes))
    values, vectors = np.linalg.eigh(roots.swapaxes(2, 3) @ information[:, None] @ roots)
    signal = np.square(value[:, None, None] @ roots @ vectors)
    precision = 1 + SIZES[:, None] ** 2 * np.maximum(values, 0)[:, :, None]
    likelihoods = (SIZES[:, None] ** 2 * signal / precision - np.log(precision)).sum(axis=3) / 2
    posterior = log_chances(events) + likelihoods
    totals = logsumexp(posterior, axis=(1, 2))
    chances = np.exp(posterior - totals[:, None, None])
    shares = (chances @ SIZES) ** 2 / np.maximum(chances.sum(axis=2), 1e-300)
    priors = _crossed(levels, np.tensordot(shares, shapes, 1)) / inflation[:, None, None]
    return {
        column.name: Evidence(float(totals[at]), priors[at], float(inflation[at]))
        for at, column in enumerate(columns)
    }


def choose(model: Deviations, shapes: list[np.ndarray], test: ScoreTest, start: Choice) -> Choice:
    """Sweeps over the columns until none enters or leaves, and their priors have settled.

    A column varies if the evidence is clear, or if the score test rejects its constancy, so that
    no finding is shown with a flat curve. The strongest enter first, and at most double the
    number that vary: a column that is only correlated with one of them then stays constant.
    """
    priors = start.priors
    for _ in range(_MOST_SWEEPS):
        scores = model.scores(priors)
        projected = test.project(model.columns, scores)
        evidence, rejected = weigh(model.columns, scores, shapes), rejections(projected)
        ranked = sorted(evidence, key=lambda name: -evidence[name].log_bayes_factor)
        wanted = [
            name
            for name in ranked
            if name in rejected
            or evidence[name].log_bayes_factor > np.log(_TO_STAY if name in priors else _TO_ENTER)
        ]
        entering = [name for name in wanted if name not in priors][: max(1, len(priors))]
        # Two correlated columns may each be needless beside the other, so one leaves at a time.
        leaving = [name for name in ranked if name in priors and name not in wanted][-1:]
        before = priors
        priors = {
            name: evidence[name].prior for name in (*before, *entering) if name not in leaving
        }
        if not entering and not leaving and _agree(before, priors):
            break
    return Choice(priors, {name: evidence[name].inflation for name in priors}, projected)


def _agree(first: Priors, second: Priors) -> bool:
    """Compares relative variances, which neither units nor the reference level can change."""
    return all(
        abs(np.trace(np.linalg.solve(first[name], prior)) / len(prior) - 1) < _SETTLED
        for name, prior in second.items()
    )
