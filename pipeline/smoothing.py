"""Roughness penalties, and a strength for each term from the driver's own matrices."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..data_schema.errors import InputError
from ..tasks.basis import Basis
from ..tasks.likelihood import Extras
from . import linear_algebra
from .objective import Objective
from .solvers.maximise import maximise
from .solvers.problem import Evaluation
from .solvers.rounds import is_cheap
from .solvers.state import RIDGE, Goal, Observer, State

_SETTLED = 1e-3  # A decrement. New strengths that move the estimate less are not worth a pass.
_NEAR_ENOUGH = 0.1  # Likewise. The first strengths will change, so their maximum need only be near.


def roughness(basis: Basis, kind: str, order: int) -> np.ndarray:
    """S, (K, K): theta' S theta sums squared differences, or integrates a squared derivative.

    Time is measured in mean knot intervals, so both kinds agree roughly and ignore its unit.
    """
    if order >= basis.size or (kind == "derivative" and order > basis.degree):
        raise InputError(f"The basis is too small for a penalty of order {order}. Lower the order.")
    if kind == "difference":
        differences = np.diff(np.eye(basis.size), order, axis=0)
        return differences.T @ differences
    points, weights = np.polynomial.legendre.leggauss(basis.degree + 1)
    half = np.diff(basis.breaks)[:, None] / 2
    values = basis((basis.breaks[:-1, None] + half * (1 + points)).ravel(), order)
    return (values.T * (half * weights).ravel()) @ values * (2 * half.mean()) ** (2 * order - 1)


@dataclass(frozen=True)
class Penalty:
    matrix: np.ndarray
    rank: int

    def at(self, objective: Objective, strengths: np.ndarray) -> sparse.coo_array:
        """Over all coefficients, given each term's strength."""
        blocks = objective.blocks
        return blocks.as_sparse((strengths * blocks.varies)[:, None, None] * self.matrix)

    def strength_range(self, objective: Objective) -> tuple[float, float]:
        """From a prior that allows any sane curve, to one that flattens it."""
        values = np.linalg.eigvalsh(self.matrix)[-self.rank :]
        return 0.1 / values[-1], 1e3 * objective.data.events.weight / values[0]


def _posterior(
    objective: Objective, found: Evaluation, penalty: sparse.coo_array
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of the penalised quadratic model, and roots of its covariance blocks.

    The roots, (varying, K, K), come from a QR factorisation: a level with short follow-up has a
    block so ill-conditioned that forming it would lose its smallest directions.
    """
    assert found.information is not None
    layout = objective.blocks
    total = linear_algebra.plus_sparse(found.information, penalty)
    root = linear_algebra.cholesky(total, RIDGE * objective.typical_information)[0]
    theta = linear_algebra.solve(root, found.information @ found.theta + found.gradient)
    columns = lapack.dtrtri(root, lower=True, overwrite_c=True)[0].T[layout.place[layout.varies]]
    upper = np.asarray(np.linalg.qr(columns.transpose(0, 2, 1), mode="r"))
    return theta, upper.transpose(0, 2, 1)


def choose_strengths(
    objective: Objective, found: Evaluation, penalty: Penalty, criterion: str, start: np.ndarray
) -> np.ndarray:
    """Each term in turn takes its best strength, given the others', on the quadratic model.

    With the others integrated out, a term's problem has K dimensions and is searched whole. The
    marginal likelihood's optimum is the fixed point of the Fellner-Schall update,
    strength = (rank - strength tr(cov S)) / theta' S theta, which would crawl toward a flat effect.
    """
    layout, strengths = objective.blocks, start.copy()
    logs = np.log(np.geomspace(*penalty.strength_range(objective), num=200))
    candidates, rows = np.exp(logs)[None, :, None], np.arange(layout.varies.sum())
    for iteration in range(40):
        theta, root = _posterior(objective, found, penalty.at(objective, strengths))
        rough, vectors = np.linalg.eigh(root.transpose(0, 2, 1) @ penalty.matrix @ root)
        rough[:, : -penalty.rank] = 0
        whitened = np.linalg.solve(root, theta[layout.place[layout.varies]][:, :, None])
        signal = np.square(vectors.transpose(0, 2, 1) @ whitened).transpose(0, 2, 1)
        current = strengths[layout.varies]
        from_data = np.maximum(1 - current[:, None] * rough, 1e-14)[:, None, :]
        precision = from_data + candidates * np.abs(rough)[:, None, :]
        share = from_data / precision
        if criterion == "aic":
            score = (signal / precision * (2 - share) - 2 * share).sum(axis=2)
        else:
            score = (signal / precision - np.log(precision)).sum(axis=2) + penalty.rank * logs
        best = np.clip(score.argmax(axis=1), 1, len(logs) - 2)
        left, middle, right = (score[rows, best + offset] for offset in (-1, 0, 1))
        between = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-300)
        chosen = np.exp(logs[best] + np.clip(between, -1, 1) * (logs[1] - logs[0]))
        freedom = (from_data[:, 0] / (from_data[:, 0] + chosen[:, None] * np.abs(rough))).sum(
            axis=1
        )
        strengths[layout.varies] = chosen if iteration < 6 else np.sqrt(chosen * current)
        if np.abs(freedom - from_data[:, 0].sum(axis=1)).max() < 0.02:
            break
    return strengths


@dataclass
class Smoothed:
    objective: Objective
    state: State
    found: Evaluation
    strengths: np.ndarray | None = None
    """Of a roughness penalty; `select` has none."""


def _most_rounds(objective: Objective, runaway: bool) -> int:
    """Where the information is costly and the plain maximum exists, its model is good enough for
    the strengths, and they are chosen once."""
    if is_cheap(objective):
        return 20
    return 4 if runaway else 1


def fit_smoothed(
    objective: Objective,
    goal: Goal,
    plain: Evaluation,
    penalty: Penalty,
    choice: str | float,
    runaway: bool,
    observe: Observer,
) -> Smoothed:
    """Choose strengths on the quadratic model at the last estimate, maximise, and repeat."""
    P = len(objective.blocks.sizes)
    rounds = _most_rounds(objective, runaway) if isinstance(choice, str) else 1
    is_provisional = rounds > 1 and goal.stop == "score"
    own_goal = replace(goal, near_enough=_NEAR_ENOUGH) if is_provisional else goal
    typical = objective.typical_information.mean() / np.trace(penalty.matrix)
    strengths = np.full(P, typical if isinstance(choice, str) else choice)
    result, found, is_at_top = None, plain, False
    for _ in range(rounds):
        if isinstance(choice, str):
            strengths = choose_strengths(objective, found, penalty, choice, strengths)
        matrix = penalty.at(objective, strengths)
        theta = _posterior(objective, found, matrix)[0]
        information = found.penalised(matrix, objective.blocks).information
        assert information is not None
        if is_at_top and (theta - found.theta) @ information @ (theta - found.theta) < _SETTLED:
            break
        penalised = replace(objective, penalty=matrix, extras=~Extras.V, purpose="smoothing")
        state = State.at(penalised, theta)
        final = maximise(penalised, own_goal, state, information, observe)
        assert final is not None
        result = Smoothed(penalised, state, final, strengths)
        found = final.penalised(-matrix, objective.blocks)
        is_at_top = not own_goal.near_enough or state.decrement < goal.tol
        own_goal = replace(goal, may_start_at_top=True)
    assert result is not None
    return result
