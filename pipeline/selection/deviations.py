"""The quadratic model of the likelihood, as seen by the curves' deviations from their averages."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .. import linear_algebra
from ..objective import Objective
from ..solvers.problem import Evaluation
from ..solvers.state import RIDGE
from .prior import average_precision, columns_of, coordinates

Priors = dict[str, np.ndarray]
"""For each column that varies, the prior covariance of its differences, term by term."""


@dataclass(frozen=True)
class Score:
    """Of one column's differences at zero, with every other coefficient adjusted for."""

    value: np.ndarray
    information: np.ndarray
    variance: np.ndarray
    """The information, or its sandwich when the variance is robust."""


class Deviations:
    """Holds the score r and information G of all differences at zero, the averages integrated out.

    With H and g the information and gradient at theta, b = H theta + g is the score at zero. In
    the coordinates (a, d) of averages and differences, and with S the averages' prior precision,

        J = [-H_da (H_aa + S)^-1, I],    r = J b,    G = J H[:, d].
    """

    def __init__(self, objective: Objective, found: Evaluation, meat: np.ndarray | None) -> None:
        """`found` is unpenalised. `meat` is the middle of the sandwich at the same place."""
        assert found.information is not None
        blocks = self._blocks = objective.blocks
        to_coefficients = np.linalg.inv(coordinates(objective))
        self._to_coefficients = np.broadcast_to(to_coefficients, (*blocks.place.shape, blocks.K))
        self._a, self._d = blocks.starts[:-1], blocks.place[blocks.varies, 1:].ravel()
        ridge = np.diag(RIDGE * objective.typical_information)
        H = self._in_coordinates(found.information + ridge)
        b = self._transposed(found.information @ found.theta + found.gradient)
        H_ad = H[np.ix_(self._a, self._d)]
        root = linear_algebra.cholesky(
            H[np.ix_(self._a, self._a)] + average_precision(objective), 0
        )[0]
        self._flat_averages = linear_algebra.solve(root, b[self._a])
        self._following = linear_algebra.solve(root, H_ad)
        self._r = b[self._d] - H_ad.T @ self._flat_averages
        self._G = H[np.ix_(self._d, self._d)] - H_ad.T @ self._following
        self._excess = None
        """J (meat - H) J': what the robust variance adds to G."""
        if meat is not None:
            excess = self._in_coordinates(meat - found.information)
            self._excess = self._adjusted(self._adjusted(excess).T)

        first = (np.cumsum(blocks.varies) - 1) * (blocks.K - 1)
        self.columns = [
            column
            for column in columns_of(objective, objective.data.contrasts.size)
            if blocks.varies[column.terms[0]]
        ]
        self._places = {
            column.name: (first[column.terms, None] + np.arange(blocks.K - 1)).ravel()
            for column in self.columns
        }

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        return self._blocks.times(self._to_coefficients.transpose(0, 2, 1), values)

    def _in_coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return self._transposed(self._transposed(matrix).T)

    def _adjusted(self, rows: np.ndarray) -> np.ndarray:
        """J @ rows."""
        return rows[self._d] - self._following.T @ rows[self._a]

    def _posterior(self, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
        """The places of the differences that are free to vary, and their covariance."""
        if not priors:
            return np.zeros(0, int), np.zeros((0, 0))
        free = np.concatenate([self._places[name] for name in priors])
        precision = self._G[np.ix_(free, free)] + block_diag(*map(np.linalg.inv, priors.values()))
        root = linear_algebra.cholesky(precision, 1e-15 * np.diagonal(precision))[0]
        return free, linear_algebra.inverse(root)

    def maximum(self, priors: Priors) -> np.ndarray:
        """The coefficients at the model's penalised maximum."""
        free, covariance = self._posterior(priors)
        differences = covariance @ self._r[free]
        point = np.zeros(self._blocks.size)
        point[self._d[free]] = differences
        point[self._a] = self._flat_averages - self._following[:, free] @ differences
        return self._blocks.times(self._to_coefficients, point)

    def scores(self, priors: Priors) -> dict[str, Score]:
        """Each column's score u = L r, under the other columns' priors.

        With C the posterior covariance of the free differences F, a constant column c has
        L = [I, -G_cF C]. A column that varies has L = C_cc^-1 C_cF, and its own prior's precision
        is taken from C_cc^-1. Each form keeps its digits where the other would not.
        """
        free, covariance = self._posterior(priors)
        explained = self._G[:, free] @ covariance
        excess = None if self._excess is None else self._excess[np.ix_(free, free)]
        scores = {}
        for name, own in self._places.items():
            if name in priors:
                rows = np.flatnonzero(np.isin(free, own))
                precision = np.linalg.inv(covariance[np.ix_(rows, rows)])
                L_free = precision @ covariance[rows]
                value = L_free @ self._r[free]
                information = precision - np.linalg.inv(priors[name])
            else:
                L_free = -explained[own]
                value = self._r[own] + L_free @ self._r[free]
                information = self._G[np.ix_(own, own)] + L_free @ self._G[np.ix_(free, own)]
            variance = information
            if self._excess is not None:
                variance = variance + L_free @ excess @ L_free.T
                if name not in priors:
                    cross = L_free @ self._excess[np.ix_(free, own)]
                    variance += self._excess[np.ix_(own, own)] + cross + cross.T
            scores[name] = Score(value, information, variance)
        return scores
