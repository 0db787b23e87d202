"""Keeps the linear predictor finite where the likelihood rises without end.

Where a part of it passes a log hazard ratio of WALL, solvers see the objective less
STIFFNESS * excess**4. That is exactly zero inside, so a maximum there is untouched. Inference
never sees it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .problem import Evaluation, Problem, predictor_parts

WALL = 200.0
LONGEST_STEP = 64.0
"""Of log hazard ratio. It keeps a step from landing far beyond the wall."""
_STIFFNESS = 1e-9


def excess(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(P, K): how far each part of the linear predictor is beyond the wall, with its sign."""
    parts = predictor_parts(problem, theta)
    return np.sign(parts) * np.maximum(np.abs(parts) - WALL, 0)


def with_wall(problem: Problem, found: Evaluation) -> Evaluation:
    over = excess(problem, found.theta)
    if not over.any():
        return found
    blocks = problem.blocks
    # A constant term's part repeats for every basis function, and must count once.
    stiffness = _STIFFNESS * np.where(blocks.varies, 1.0, 1 / blocks.K)[:, None] * np.ones(blocks.K)
    term, function = np.nonzero(over)
    over, stiffness = over[term, function], stiffness[term, function]
    unit_vectors = np.zeros((len(blocks.sizes), len(term)))
    unit_vectors[term, np.arange(len(term))] = 1.0
    weights = problem.contrasts.predictor_parts(unit_vectors)
    source, part = np.nonzero(weights)
    places = (part, blocks.place[source, function[part]])
    slopes = sparse.csr_array((weights[source, part], places), shape=(len(term), blocks.size))
    curvature = slopes.T @ sparse.diags_array(12 * stiffness * over**2) @ slopes
    return replace(
        found.penalised(curvature.tocoo(), blocks),
        loglik=found.loglik - stiffness @ over**4,
        gradient=found.gradient - slopes.T @ (4 * stiffness * over**3),
    )
