"""Keeps coefficients finite where the likelihood rises without end.

Beyond a log hazard ratio of WALL, solvers see the objective less STIFFNESS * excess**4. That is
exactly zero inside, so a maximum there is untouched. Inference never sees it.
"""

from dataclasses import replace

import numpy as np

from ..objective import Evaluation, Objective

WALL = 200.0
LONGEST_STEP = 64.0
"""Of log hazard ratio. It keeps a step from landing far beyond the wall."""
_STIFFNESS = 1e-9


def excess(objective: Objective, theta: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(theta) * objective.data.contrast[objective.blocks.term] - WALL, 0)


def with_wall(objective: Objective, found: Evaluation) -> Evaluation:
    if not (over := excess(objective, found.theta)).any():
        return found
    blocks, contrast = objective.blocks, objective.data.contrast[objective.blocks.term]
    slope = 4 * _STIFFNESS * over**3 * contrast * np.sign(found.theta)
    curvature = blocks.stack(12 * _STIFFNESS * (over * contrast) ** 2)[:, :, None] * np.eye(
        blocks.K
    )
    return replace(
        objective.penalised(found, blocks.as_sparse(curvature)),
        loglik=found.loglik - _STIFFNESS * (over**4).sum(),
        gradient=found.gradient - slope,
    )
