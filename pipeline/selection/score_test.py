"""The score test that a column's effect is constant."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..objective import Objective
from ..p_values import LEVEL, benjamini_hochberg, holm, weighted_chi_square_tail
from ..rubin import between_sets, d1_p_value
from .deviations import Score
from .prior import Column

_WAVES = 8
_DECAY = 0.85  # Nearer 1, the test is better for a trend, and worse for an effect that turns.
_NEVER_REJECTED = 3.0  # A chi-square of one degree exceeds it with a chance of 0.08.
_NO_INFORMATION = 1e-9  # In events. A level that is at risk at one event time only has none.


class Projected(NamedTuple):
    """R'u, (sets, any), and its variance. Data that is not imputed has one set."""

    values: np.ndarray
    variance: np.ndarray


class ScoreTest:
    """Q = |R'u|**2 follows sum_i w_i chi2_1, over the eigenvalues w of R' Var(u) R.

    u is a column's score, and R the root of its levels' covariance times the waves.
    """

    def __init__(self, objective: Objective) -> None:
        self._waves = _waves(objective)
        self._roots: dict[str, np.ndarray] = {}
        # Fitting P effects to d events inflates Var(u) by about P / 2d, as simulation shows.
        self._inflation = 1 + len(objective.blocks.sizes) / (2 * objective.data.events.weight)

    def project(self, columns: list[Column], scores: dict[str, Score]) -> dict[str, Projected]:
        projected = {}
        for column in columns:
            if column.name not in self._roots:
                self._roots[column.name] = np.kron(np.linalg.cholesky(column.levels), self._waves)
            root, score = self._roots[column.name], scores[column.name]
            variance = root.T @ score.variance @ root * self._inflation
            projected[column.name] = Projected((score.value @ root)[None], variance)
        return projected


def score_table(scores: dict[str, Projected]) -> pd.DataFrame:
    rows = [{"column": name} | _test(score) for name, score in scores.items()]
    table = pd.DataFrame(rows)
    p_values = table["p_value"].to_numpy(float)
    return table.assign(p_holm=holm(p_values), p_bh=benjamini_hochberg(p_values))


def rejections(scores: dict[str, Projected]) -> set[str]:
    """The columns that `score_table` would reject after Holm's adjustment, for one set."""

    def p_value(score: Projected) -> float:
        # Q is at least a chi-square of one degree times any variance, so most need no test.
        is_small = np.square(score.values).sum() < _NEVER_REJECTED * score.variance[0, 0]
        return 1.0 if is_small else _test(score)["p_value"]

    adjusted = holm(np.array([p_value(score) for score in scores.values()]))
    return {name for name, value in zip(scores, adjusted, strict=True) if value < LEVEL}


def _test(score: Projected) -> dict[str, float]:
    """Q scaled to the mean and variance of a chi-square, its exact p-value, and that one's df.

    Imputed sets are pooled as by D1: the mean score is tested, with its variance raised by the
    spread between the sets.
    """
    sets, weights = len(score.values), np.linalg.eigvalsh(score.variance)
    weights = weights[weights > max(_NO_INFORMATION, 1e-10 * weights[-1])]
    if not len(weights):
        return {"statistic": 0.0, "p_value": 1.0, "df": 0.0} | ({"fmi": 0.0} if sets > 1 else {})
    increase = np.trace(between_sets(score.values)) / weights.sum() if sets > 1 else 0.0
    total = np.square(score.values.mean(axis=0)).sum() / (1 + increase)
    unit = np.square(weights).sum() / weights.sum()
    p_value, df = weighted_chi_square_tail(total, weights), weights.sum() / unit
    row = {"statistic": total / unit, "p_value": p_value, "df": df}
    if sets > 1:
        equivalent = chdtri(df, p_value) if p_value > 0 else total / unit
        row |= {
            "p_value": d1_p_value(equivalent, df, increase, sets),
            "fmi": increase / (1 + increase),
        }
    return row


def _waves(objective: Objective) -> np.ndarray:
    """(K - 1, waves): the departures from constancy that the test looks for, as differences.

    Wave j is the Legendre polynomial of degree j in the share of events up to t, of variance
    j**-1.7, as nearly as the basis can follow it. The first is the trend that cox.zph tests.
    """
    B = objective.event_basis
    share = pd.Series(objective.data.events.typical).rank().to_numpy() / (len(B) + 1)
    order = np.arange(1, _WAVES + 1)
    polynomials = np.polynomial.legendre.legvander(2 * share - 1, _WAVES)[:, 1:]
    waves = polynomials * np.sqrt(2 * order + 1) / order**_DECAY
    differences = np.diff(np.eye(B.shape[1]), axis=0)
    steadying = 1e-7 * len(B) * differences.T @ differences  # For intervals with hardly an event.
    return differences @ np.linalg.solve(B.T @ B + steadying, B.T @ waves)
