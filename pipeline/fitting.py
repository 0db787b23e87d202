"""The stages of one fit: basis, cross-validation, the maximum, and smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data_schema.notices import Notice, notice
from ..data_schema.spec import Spec
from ..tasks.basis import CONSTANT, Basis
from ..tasks.likelihood import Extras
from . import cross_validation, knots
from .checkpoint import Checkpoints
from .dataset import Dataset
from .estimate import Covariance, Estimate
from .event_times import EventTimes
from .inference import support
from .objective import Objective
from .progress import Progress
from .results import Results
from .selection.choice import Choice
from .selection.search import Selection, select, select_near
from .smoothing import Penalty, Smoothed, fit_smoothed, roughness
from .solvers.maximise import maximise
from .solvers.problem import Evaluation, Want
from .solvers.state import Goal, Observer, State
from .variance import (
    bears_single_precision,
    meat_at,
    model_covariance,
    repays_single_precision,
    runaway_coefficients,
)
from .warm_start import Start, start_from, warm_start


@dataclass
class Fit:
    """The unpenalised fit, which the Wald tests come from, and what was built on it."""

    spec: Spec
    objective: Objective
    goal: Goal
    state: State
    plain: Evaluation
    covariance: Covariance
    runaway: np.ndarray
    meat: np.ndarray | None
    """The middle of its sandwich, if the variance is robust."""
    shortfall: Notice | None
    """Why the data do not support it."""
    scores: dict[str, cross_validation.Scores]
    notices: list[Notice]
    selection: Selection | None = None
    """Holds the score test, whichever curves are shown."""
    smooth: str | float = "none"
    """How the curves that are shown were smoothed."""
    smoothed: Smoothed | None = None

    @property
    def estimate(self) -> Estimate:
        """The unpenalised one, with the model's covariance."""
        return self.objective.estimate(self.plain.theta, self.covariance)

    def information_in_units(self) -> np.ndarray | None:
        if self.plain.information is None:
            return None
        data = self.objective.data
        scale = data.scale[self.objective.blocks.term]
        return self.plain.information * np.outer(scale, scale) * data.weight_unit

    def as_start(self) -> Start:
        runaway = self.objective.blocks.largest(self.runaway.astype(float)) > 0
        is_reached = self.state.converged
        theta = self.estimate.coefficients if is_reached else None
        return Start(self.objective.basis, theta, runaway, self.information_in_units())

    @property
    def converged(self) -> bool:
        return bool((self.smoothed.state if self.smoothed else self.state).converged)

    @property
    def is_out_of_steps(self) -> bool:
        limit = self.spec.max_steps
        return not self.state.converged and limit is not None and self.state.steps >= limit


def default_times(events: EventTimes) -> np.ndarray:
    return np.unique(np.linspace(events.first, events.last, 100))


class Fitting:
    def __init__(
        self,
        spec: Spec,
        data: Dataset,
        full: bool,
        checkpoints: Checkpoints,
        progress: Progress,
        scratch: Path,
    ) -> None:
        self.spec, self.checkpoints, self.progress = spec, checkpoints, progress
        self.data = data.with_sampling_weights() if spec.has_sampling_weights else data
        self.scratch = scratch
        stop = "steps" if spec.stop == "cv" else spec.stop
        solver = spec.solver if full else "mmsa-stepwise"
        self.goal = Goal(solver, stop, spec.tolerance, spec.nu, spec.max_steps, full=full)
        self.scores: dict[str, cross_validation.Scores] = {}
        self.notices = [] if solver == spec.solver else [notice("stepwise_solver")]

    def run(
        self,
        previous: Results | None = None,
        keep_basis: bool = False,
        keep_choice: bool = False,
        after: Start | None = None,
        must_select: bool = False,
    ) -> Fit:
        """`keep_choice` holds the default smoothing to what it was for `previous`.

        An imputed set takes the basis of the one that it comes `after`, and starts from that. It
        `must_select` by default if another set cannot support an unpenalised fit.
        """
        spec, data = self.spec, self.data
        times = np.array(spec.times) if spec.times else default_times(data.events)
        objective = Objective(data, CONSTANT, spec.ties == "efron", times, spec.seed, spec.eta)
        if spec.imputation:  # V would cost each set half a fit, for a test that is seldom read.
            objective = replace(objective, extras=~Extras.V)
        if after is not None:
            basis = after.basis
        elif previous and keep_basis:
            basis = self._kept_basis(previous)
        else:
            basis = self._new_basis(objective)
        objective, goal = replace(objective, basis=basis), self.goal
        objective = replace(objective, single=repays_single_precision(objective, goal.tol))
        self.notices += _idle_options(spec, objective)
        if spec.stop == "cv":
            steps = self._choose("steps", cross_validation.score_steps, objective, goal)
            goal = replace(goal, max_steps=int(steps))
        earlier = after or (start_from(previous, data.design) if spec.stop == "score" else None)
        start, information = warm_start(objective, earlier)
        state = self.checkpoints.load_state() or State.at(objective, start)
        first_goal = replace(goal, starts_close=after is not None)
        observe = self._observer("Fitting", save=True)
        plain = maximise(objective, first_goal, state, information, observe)
        assert plain is not None
        state.model = {}
        at_maximum = spec.stop == "score" and state.converged
        covariance = model_covariance(objective, plain)
        runaway = runaway_coefficients(objective, plain, covariance, at_maximum)
        is_delicate = runaway.any() or not bears_single_precision(objective, plain, covariance)
        if objective.single and is_delicate:
            objective = replace(objective, single=False)
            plain = objective(plain.theta, Want(information=goal.full, final=True))
            covariance = model_covariance(objective, plain)
            runaway = runaway_coefficients(objective, plain, covariance, at_maximum)
        fit = Fit(
            spec=spec,
            objective=objective,
            goal=goal,
            state=state,
            plain=plain,
            covariance=covariance,
            runaway=runaway,
            meat=self._meat(objective, plain.theta),
            shortfall=support.shortfall(
                objective.estimate(plain.theta, covariance), data.yardsticks, runaway
            ),
            scores=self.scores,
            notices=self.notices,
        )
        if goal.full and not fit.is_out_of_steps:
            self._select_and_smooth(fit, previous if keep_choice else None, must_select)
        return fit

    def _meat(self, objective: Objective, theta: np.ndarray) -> np.ndarray | None:
        if not self.spec.is_robust:
            return None
        return meat_at(objective, theta, not self.goal.full, self.scratch)

    def _select_and_smooth(self, fit: Fit, kept: Results | None, must_select: bool) -> None:
        smooth, can_vary = (
            self._smoothing_for(fit, kept, must_select),
            fit.objective.blocks.varies.any(),
        )
        if smooth == "select" or can_vary:
            fit.selection = self._select(fit, shown=smooth == "select")
        if smooth == "select" and fit.selection:
            fit.smooth, fit.smoothed = smooth, self._finish_selected(fit.selection)
        elif smooth != "none" and can_vary and fit.state.converged:
            fit.smooth, fit.smoothed = smooth, self._smooth(fit, smooth)

    def _smoothing_for(self, fit: Fit, kept: Results | None, must_select: bool) -> str | float:
        """What the user asked for, else what the study chose before, else what the data bear."""
        if not self.spec.leaves_model_open:
            return self.spec.smooth or "none"
        reason = fit.shortfall or (None if fit.state.converged else notice("no_convergence"))
        if kept is not None and kept.spec.leaves_model_open:
            if kept.smooth != "select":
                return "none"
            reason = reason or notice("earlier_choice")
        if must_select:
            reason = reason or notice("another_set")
        if reason is None:
            return "none"
        if fit.objective.blocks.varies.any():
            self.notices.insert(0, notice("select_by_default", reason=reason))
        else:
            self.notices.insert(0, notice("prior_by_default", reason=reason))
        return "select"

    def _select(self, fit: Fit, shown: bool) -> Selection:
        """Where every curve is well determined, the unpenalised fit's quadratic model serves."""
        objective, at_maximum = fit.objective, fit.state.converged and self.spec.stop == "score"
        stage = "Testing constancy" if objective.blocks.varies.any() else "Fitting"
        self.progress.update(stage)
        if (
            at_maximum
            and not fit.shortfall
            and support.is_well_determined(fit.estimate, objective.data.yardsticks)
        ):
            return select_near(objective, fit.plain, lambda theta: fit.meat, Choice())
        goal = self.goal if shown else Goal(solver="newton")
        meat = partial(self._meat, objective)
        return select(objective, goal, meat, self._observer(stage))

    def _finish_selected(self, selection: Selection) -> Smoothed:
        objective = replace(selection.objective, extras=~Extras.V, purpose="smoothing")
        state = State.at(objective, selection.theta)
        observe = self._observer("Smoothing" if objective.blocks.varies.any() else "Fitting")
        goal = replace(self.goal, starts_close=True)
        found = maximise(objective, goal, state, selection.information, observe)
        assert found is not None
        state.converged &= selection.converged
        return Smoothed(objective, state, found)

    def _observer(self, stage: str, save: bool = False) -> Observer:
        def observe(state: State) -> None:
            first, tol = max(state.first_decrement, 1e-300), self.goal.tol
            fraction = np.log(first / max(state.decrement, tol)) / np.log(max(first / tol, 2))
            detail = f"pass {state.passes:,} over the data"
            self.progress.update(stage, detail, float(np.clip(fraction, 0, 1)))
            if save:
                self.checkpoints.save_state(state)

        return observe

    def _choose(
        self, name: str, score: Callable[..., cross_validation.Scores], *arguments: Any
    ) -> float:
        def report(detail: str) -> None:
            self.progress.update("Cross-validating", detail)

        stored = self.checkpoints.remember(name, lambda: score(*arguments, self.spec.folds, report))
        scores = self.scores[name] = [cross_validation.Score(*entry) for entry in stored]
        failed = [entry.candidate for entry in scores if not entry.converged]
        if len(failed) == len(scores):
            self.notices.append(notice("all_folds_failed", choice=name, candidates=failed))
        elif failed:
            self.notices.append(notice("some_folds_failed", choice=name, candidates=failed))
        return cross_validation.best(scores)

    def _new_basis(self, objective: Objective) -> Basis:
        events = self.data.events
        n_varying = self.data.design.n_varying
        basis, notices = knots.choose_basis(self.spec, events, n_varying)
        if self.spec.basis != "cv" or basis.size == 1:
            self.notices += notices
            return basis
        objective = replace(objective, basis=basis)
        size = self._choose(
            "basis", cross_validation.score_basis_sizes, objective, self.goal, basis.degree
        )
        return CONSTANT if size == 1 else knots.quantile_basis(events, int(size), basis.degree)

    def _kept_basis(self, previous: Results) -> Basis:
        """The interior knots stay; the boundary knots follow the event times, as in a fresh fit.

        Whoever asks to keep the basis has checked that the knots still suit those times.
        """
        old, events = previous.basis, self.data.events
        if old.size == 1:
            return old
        if events.last > old.breaks[-1]:
            self.notices.append(notice("longer_follow_up", last=events.last, before=old.breaks[-1]))
        return Basis([events.first, *old.breaks[1:-1], events.last], old.degree)

    def _smooth(self, fit: Fit, choice: str | float) -> Smoothed:
        spec, objective = self.spec, fit.objective
        matrix = roughness(objective.basis, spec.penalty, spec.penalty_order)
        penalty = Penalty(matrix, len(matrix) - spec.penalty_order)
        if choice == "cv":
            choice = self._choose(
                "strength", cross_validation.score_strengths, objective, fit.goal, penalty
            )
        observe, runaway = self._observer("Smoothing"), bool(fit.runaway.any())
        return fit_smoothed(objective, fit.goal, fit.plain, penalty, choice, runaway, observe)


def _idle_options(spec: Spec, objective: Objective) -> list[Notice]:
    """Scripts may pass one set of options to several fits, so these are said, not refused."""

    def given(*names: str) -> list[str]:
        return [name for name in names if getattr(spec, name) != Spec.model_fields[name].default]

    idle = []
    if spec.solver == "newton":
        idle += [notice("idle_with_newton", option=name) for name in given("nu", "eta")]
    if "cv" not in (spec.basis, spec.stop, spec.smooth):
        idle += [notice("idle_without_folds", option=name) for name in given("folds")]
    if not objective.blocks.varies.any() and spec.basis != "cv":
        has_roughness_penalty = spec.asks_for_smoothing and spec.smooth != "select"
        names = ["smooth", "knots", "degree"] if has_roughness_penalty else ["knots", "degree"]
        idle += [notice("idle_when_constant", option=name) for name in given(*names)]
    return idle
