"""What helps to judge a fit: support over time, centers' influence, and the plain Cox model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...tasks.basis import CONSTANT
from ...tasks.survey import AtRiskRequest, count_at_risk
from .. import linear_algebra
from ..fitting import Fit
from ..knots import grid
from ..objective import Objective, Want
from ..solvers.maximise import maximise
from ..solvers.state import RIDGE, Goal, State, selection_statistics
from .curves import UNSUPPORTED_SE, standard_errors, stretches

EVERYONE = "(all rows)"


def unsupported_stretches(fit: Fit) -> dict[str, list[list[float]]]:
    """Where the unpenalised estimate of a term is no more than a guess."""
    objective, data = fit.objective, fit.objective.data
    times = grid(objective.basis, 40) if objective.basis.size > 1 else data.event_times[[0, -1]]
    errors = standard_errors(objective.basis(times), objective.blocks.spread(fit.covariance.matrix))
    flagged = errors * data.contrasts.free_size[:, None] > UNSUPPORTED_SE
    terms = data.manifest.coding.terms
    return {
        terms[p].name: stretches(times, flagged[p]) for p in np.flatnonzero(flagged.any(axis=1))
    }


def constant_estimates(fit: Fit) -> np.ndarray | None:
    """The ordinary Cox model, started from the best constant summary of the curves."""
    objective, information = fit.objective, fit.plain.information
    if not objective.blocks.varies.any() and fit.spec.stop == "score":
        return objective.raw(fit.plain.theta)[:, 0]
    if information is None:
        return None
    cox = replace(objective, basis=CONSTANT, purpose="comparison")
    starts = objective.blocks.starts[:-1]
    by_term = np.add.reduceat(information, starts, axis=1).T
    summed = np.add.reduceat(by_term, starts, axis=1)
    root = linear_algebra.cholesky(summed, RIDGE * cox.typical_information)[0]
    score = by_term @ fit.plain.theta + np.add.reduceat(fit.plain.gradient, starts)
    start = linear_algebra.solve(root, score)
    state = State.at(cox, np.where(np.abs(start) * cox.data.contrasts.free_size < 10, start, 0.0))
    maximise(cox, Goal(tol=min(fit.spec.tolerance, 1e-4), nu=1.0, final=False), state, summed)
    return cox.raw(state.theta)[:, 0]


def first_statistics(fit: Fit) -> np.ndarray:
    """The selection statistic c_p at zero, which ranks the terms (the paper's Remark 1)."""
    if len(fit.state.first_statistic):
        return fit.state.first_statistic
    objective = replace(fit.objective, purpose="ranking")
    at_zero = objective(np.zeros(objective.blocks.size), Want(blocks=True))
    return selection_statistics(objective, at_zero)[0]


def round_times(end: float, most: int = 6) -> np.ndarray:
    """0 and multiples of 1, 2, 2.5 or 5 times a power of ten, up to `end`."""
    if end <= 0:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(end / most)) * np.array([1, 2, 2.5, 5, 10, 20])
    step = steps[np.argmax(np.floor(end / steps) < most)]
    return np.array([float(f"{step * index:.6g}") for index in range(int(end / step) + 1)])


def at_risk_table(objective: Objective) -> pd.DataFrame:
    """Rows at risk at round times: in all, and with each 0/1 term at 1."""
    data, terms = objective.data, objective.data.manifest.coding.terms
    times = round_times(data.event_times[-1])
    sums = data.executor.total(count_at_risk, data.parts, AtRiskRequest(len(terms), times)).sums
    names = [EVERYONE] + [terms[p].name for p in np.flatnonzero(data.binary)]
    counts = np.vstack([sums["total"], sums["exposed"].T[data.binary]])
    return pd.DataFrame(
        {
            "term": np.repeat(np.array(names, object), len(times)),
            "time": np.tile(times, len(names)),
            "at_risk": counts.ravel().astype(np.int64),
        }
    )
