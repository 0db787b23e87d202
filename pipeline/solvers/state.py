"""What a solver is asked for, and everything it needs to carry on after an interruption."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .problem import Evaluation, Problem

RIDGE = 1e-11
"""Times the typical information, added to every model of the curvature, never to the objective.
It leaves the maximum where it is, and keeps steps finite where the data say nothing."""
FIRST_RADIUS = 4.0
TRACE_COLUMNS = ("pass", "steps", "loglik", "decrement", "accepted", "kind")


@dataclass(frozen=True)
class Goal:
    solver: str = "mmsa"
    stop: str = "score"
    """'score', 'paper', or 'steps', which runs until `max_steps`."""
    tol: float = 1e-4
    nu: float = 0.05
    max_steps: int | None = None
    final: bool = True
    """Whether to end with the pass that inference needs."""
    full: bool = True
    """Whether matrices over all coefficients may be formed."""
    checked: bool = True
    """If not, a last short step on a model that has proved good is taken without a pass."""
    starts_close: bool = False
    """Whether the information given for the start is of nearly these rows and coefficients."""
    may_start_at_top: bool = False
    """Whether the start is so likely to be the maximum that its pass had better be a final one."""
    near_enough: float = 0.0
    """A decrement that ends the rounds once a final pass shows it, though they aim for `tol`."""


@dataclass
class State:
    theta: np.ndarray
    loglik: float = -np.inf
    gradient: np.ndarray = field(default_factory=lambda: np.zeros(0))
    radius: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """For each term, the largest change of log hazard ratio that one round may make."""
    steps: int = 0
    passes: int = 0
    decrement: float = np.inf
    ratio: float = 0.0
    """The share of the decrement that the last round left."""
    sampling: bool = False
    samples: int = 0
    stale: int = 0
    """Poor rounds since the coupling was last exact."""
    warm: bool = False
    direct: bool = False
    """Whether rounds go straight to the top of their model, because steps would only crawl."""
    slack: float = 0.0
    """How far off `loglik` may be."""
    final: bool = False
    """Whether the last accepted pass was a final one."""
    done: bool = False
    converged: bool = False
    selected_at: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """The step that first moved each term; 0 for never."""
    first_statistic: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Each term's selection statistic at zero, if the solver started there."""
    model: dict[str, np.ndarray] = field(default_factory=dict)
    trace: list[list] = field(default_factory=list)

    @classmethod
    def at(cls, problem: Problem, theta: np.ndarray | None = None) -> "State":
        P = len(problem.blocks.sizes)
        return cls(
            np.zeros(problem.blocks.size) if theta is None else theta,
            radius=np.full(P, FIRST_RADIUS),
            selected_at=np.zeros(P, np.int64),
            warm=theta is not None,
            direct=theta is not None,
        )

    def accept(self, found: Evaluation) -> None:
        self.theta, self.loglik, self.gradient = found.theta, found.loglik, found.gradient

    def record(self, found: Evaluation, kind: object, accepted: bool = True) -> None:
        self.trace.append(
            [self.passes, self.steps, found.loglik, self.decrement, accepted, str(kind)]
        )

    def last_gain(self) -> float:
        """From the accepted pass before last to the last one; infinite until there are two."""
        logliks = [loglik for _, _, loglik, _, accepted, _ in self.trace if accepted]
        return logliks[-1] - logliks[-2] if len(logliks) > 1 else np.inf

    def _informed(self) -> list[bool]:
        """For each accepted pass, whether it returned the exact information."""
        return [kind in ("information", "final") for *_, accepted, kind in self.trace if accepted]

    @property
    def has_information(self) -> bool:
        return self._informed()[-1]

    @property
    def has_had_information(self) -> bool:
        return any(self._informed())

    @property
    def first_decrement(self) -> float:
        return self.trace[0][TRACE_COLUMNS.index("decrement")]

    def ascends_to(self, found: Evaluation) -> bool:
        """The objective is concave, so a gradient that still points onward proves an ascent."""
        if not np.isfinite(found.loglik) or not np.isfinite(found.gradient).all():
            return False
        if found.loglik >= self.loglik:
            return True
        step, rounding = found.theta - self.theta, 1e-12 * (abs(self.loglik) + 1) + self.slack
        if self.slack and found.gradient @ step > 0:  # A rough pass may err by more than its slack.
            return True
        return (
            self.loglik - found.loglik < rounding and (found.gradient + self.gradient) @ step >= 0
        )


Observer = Callable[[State], None]


def stops_early(goal: Goal, largest_statistic: float, loglik: float) -> bool:
    """The paper's rule: the best step's statistic, or its relative gain, is under the tolerance."""
    return largest_statistic < statistic_floor(goal, loglik)


def statistic_floor(goal: Goal, loglik: float) -> float:
    if goal.stop != "paper":
        return 1e-12
    return goal.tol * max(1.0, abs(loglik) / (goal.nu * (1 - goal.nu / 2)))


def selection_statistics(problem: Problem, found: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """c_p = g_p' I_p^-1 g_p, (P,), and the block Newton steps I_p^-1 g_p, (P, K)."""
    assert found.blocks is not None
    roots = problem.blocks.roots(found.blocks, RIDGE * problem.typical_information)
    whitened = np.linalg.solve(roots, problem.blocks.stack(found.gradient)[:, :, None])
    steps = np.linalg.solve(roots.transpose(0, 2, 1), whitened)
    return np.square(whitened).sum(axis=(1, 2)), steps[:, :, 0]
