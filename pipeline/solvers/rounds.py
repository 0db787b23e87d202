"""MMSA in rounds, and Newton's method: many steps on a model, then one pass to check them."""

import numpy as np

from ..objective import Evaluation, Objective, Want
from .quadratic import QuadraticModel, mmsa_steps
from .state import RIDGE, Goal, Observer, State, statistic_floor, stops_early

MAX_PASSES = 400
ROUND_FALL = 50
_SHORT_ROUND_FALL = 4
_SHRINKAGE = 0.1
_POOR_RATIO = 0.25
_SAMPLED_EVENTS_PER_COEFFICIENT = 10
CHEAP_UP_TO_TERMS = 32
"""Up to here the information costs little more than the gradient, so every pass brings it."""


class Rounds:
    def __init__(self, objective: Objective, goal: Goal, state: State, observe: Observer) -> None:
        self.objective, self.goal, self.state, self.observe = objective, goal, state, observe
        self.blocks = objective.blocks
        self.model = QuadraticModel(self.blocks, RIDGE * objective.typical_information, state.model)
        self.cheap = len(self.blocks.sizes) <= CHEAP_UP_TO_TERMS
        self.final = Want(information=True, final=True)
        self.latest: Evaluation | None = None

    def run(self, information: np.ndarray | None) -> Evaluation | None:
        """`information` is from a nearby fit, and serves as the first coupling."""
        state, goal = self.state, self.goal
        if not state.model:
            self._start(information)
        last_pass = state.passes + MAX_PASSES
        while not state.done:
            met = self._rule_is_met()
            limited = goal.max_steps is not None and state.steps >= goal.max_steps
            if met or limited or state.passes >= last_pass:
                if goal.final and (self.latest is None or self.latest.V is None):
                    self._update(self._evaluate(state.theta, self.final), self.final)
                    continue
                state.done, state.converged = True, met or (limited and goal.stop == "steps")
            elif not self._round():
                last_pass = state.passes
            self.observe(state)
        if goal.final and (self.latest is None or self.latest.V is None):
            return self.objective(state.theta, self.final)  # Resumed after the fit had ended.
        return self.latest

    def _start(self, information: np.ndarray | None) -> None:
        state, objective = self.state, self.objective
        sampled_events = objective.eta * len(objective.data.event_times)
        state.sampling = (
            self.goal.solver == "mmsa"
            and objective.eta < 1
            and not state.warm
            and sampled_events >= _SAMPLED_EVENTS_PER_COEFFICIENT * self.blocks.size
        )
        if information is not None and not self._always_exact:
            self.model.set_information(information)
            want = Want(blocks=self.goal.final)
        else:
            want = Want(sample=True) if state.sampling else Want(information=True)
        self._update(self._evaluate(state.theta, want), want)
        if not state.warm:
            state.first_statistic = self.model.statistics(state.gradient)
        self.observe(state)

    @property
    def _always_exact(self) -> bool:
        return self.goal.solver == "newton" or (self.cheap and not self.state.sampling)

    def _rule_is_met(self) -> bool:
        state, goal = self.state, self.goal
        if goal.stop == "score":
            return state.decrement < goal.tol
        if goal.solver == "newton":
            gains = np.diff([row[2] for row in state.trace if row[4]][-2:])
            return state.decrement < 1e-12 or bool((gains < goal.tol * abs(state.loglik)).any())
        return stops_early(goal, self.model.statistics(state.gradient).max(), state.loglik)

    def _evaluate(self, theta: np.ndarray, want: Want) -> Evaluation:
        self.state.passes += 1
        return self.objective(theta, want, draw=self.state.passes)

    def _update(self, found: Evaluation, want: Want) -> None:
        state, model = self.state, self.model
        if found.information is not None:
            model.set_information(found.information)
            state.sampling, state.stale = False, 0
        elif found.sampled is not None:
            model.set_information(found.sampled, _SHRINKAGE)
        elif found.blocks is None and len(state.gradient):
            model.add_secant(found.theta - state.theta, state.gradient - found.gradient)
        if found.information is None and found.blocks is not None:
            model.set_blocks(found.blocks)
        state.accept(found)
        state.decrement = float(state.gradient @ model.newton_step(state.gradient))
        state.record(found, want)
        self.latest = found

    def _round(self) -> bool:
        """Returns whether an ascent was found."""
        state, before = self.state, self.state.decrement
        step, steps, left = self._plan()
        want = self._want(left)
        for _ in range(30):
            found = self._evaluate(state.theta + step, want)
            if state.ascends_to(found):
                break
            state.record(found, want, accepted=False)
            slope, gain = state.gradient @ step, found.loglik - state.loglik
            shorter = np.clip(slope / (2 * (slope - gain)), 0.1, 0.5) if slope > gain else 0.1
            step, steps = step * shorter, max(1, int(steps * shorter))
            state.radius = np.minimum(state.radius, max(self._extent(step).max(), 1e-3))
            want = Want(information=True) if self._always_exact else Want(blocks=True)
        else:
            return False
        self._adapt_radius(step, found)
        state.steps += steps
        self._update(found, want)
        state.ratio = state.decrement / before
        state.stale += state.ratio > _POOR_RATIO and not want.information
        return True

    def _extent(self, step: np.ndarray) -> np.ndarray:
        return self.blocks.largest(step) * self.objective.data.contrast

    def _adapt_radius(self, step: np.ndarray, found: Evaluation) -> None:
        """Widen where a term hit the edge and wants more; narrow where it overshot far."""
        state, extent = self.state, self._extent(step)
        before, after = (
            np.add.reduceat(gradient * step, self.blocks.starts[:-1])
            for gradient in (state.gradient, found.gradient)
        )
        at_edge = extent > 0.99 * state.radius
        state.radius = np.where(at_edge & (after > 0), 4 * state.radius, state.radius)
        overshot = (after < -np.abs(before)) & (extent > 1)
        state.radius = np.where(overshot, extent / 2, state.radius)

    def _within_radius(self, step: np.ndarray) -> np.ndarray:
        return step / max(1.0, (self._extent(step) / self.state.radius).max())

    def _plan(self) -> tuple[np.ndarray, int, float]:
        """(change of coefficients, steps it took, decrement that the model expects after it)."""
        state, goal, model = self.state, self.goal, self.model
        if goal.solver == "newton":
            return (
                self._within_radius(model.newton_step(state.gradient)),
                1,
                state.decrement**2 / 100,
            )
        P, decrement = len(self.blocks.sizes), state.decrement
        if goal.stop == "score":
            target = decrement / ROUND_FALL
            if state.warm or target < 3 * goal.tol:  # The model is accurate this near the top.
                target = max(
                    decrement * (1e-6 if state.warm else 1e-4), min(target, goal.tol / 100)
                )
            floor = 1e-4 * target / P
        else:
            largest = model.statistics(state.gradient).max()
            target, floor = (
                -np.inf,
                max(largest / _SHORT_ROUND_FALL, statistic_floor(goal, state.loglik)),
            )
        patience = int(max(20 * P, 1000) * 2 / goal.nu)
        allowed = patience if goal.max_steps is None else goal.max_steps - state.steps
        first_step = np.zeros(P, np.int64)
        step, steps, fallen = mmsa_steps(
            model.arrays["coupling"], model.arrays["whiten"], self.blocks.starts,
            model.whitened(state.gradient), state.radius / self.objective.data.contrast,
            goal.nu, decrement - target, floor * (1 - 1e-9), min(patience, allowed), first_step,
        )  # fmt: skip
        newly = (state.selected_at == 0) & (first_step > 0)
        state.selected_at[newly] = state.steps + first_step[newly]
        at_edge = (self._extent(step) > 0.99 * state.radius).any()
        if goal.stop == "score" and steps < allowed and decrement - fallen > target and not at_edge:
            # Nearly collinear terms make the steps crawl, so go to the point that they approach.
            return self._within_radius(model.newton_step(state.gradient)), max(steps, 1), target
        return step, steps, max(decrement - fallen, 0.0)

    def _want(self, expected: float) -> Want:
        """The cheapest pass that keeps the rounds effective."""
        state, goal = self.state, self.goal
        if goal.stop != "score":
            return (
                Want(information=True)
                if self._always_exact
                else Want(blocks=True, sample=state.sampling)
            )
        if not self._always_exact:
            expected = 2 * max(expected, state.decrement * max(state.ratio, 1e-3))
        if goal.final and expected < goal.tol:
            return self.final
        far = state.decrement > 10 * self.blocks.size
        if self._always_exact or state.stale >= (3 if far or not state.sampling else 2):
            return Want(information=True)
        if far or state.ratio > _POOR_RATIO:
            return Want(blocks=True, sample=state.sampling and state.passes == 2)
        return Want()
