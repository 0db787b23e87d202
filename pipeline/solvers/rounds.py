"""MMSA in rounds, and Newton's method: many steps on a model, then one pass to check them."""

import numpy as np

from ..objective import Evaluation, Objective, Want
from .quadratic import QuadraticModel, mmsa_steps
from .state import RIDGE, Goal, Observer, State, statistic_floor, stops_early
from .wall import LONGEST_STEP, with_wall

MAX_PASSES = 400
_ROUND_FALL = 50
_SHORT_ROUND_FALL = 4
_PRIOR_EVENTS = 9  # For each coefficient: the weight of the earlier coupling against a sample.
_POOR_RATIO = 0.3
_SAMPLED_EVENTS_PER_COEFFICIENT = 10
_INFORMATION, _FINAL = Want(information=True), Want(information=True, final=True)


def information_cost(objective: Objective) -> float:
    """The cost of the exact information, in rounds without it. From sizes, so that runs repeat."""
    rows, P = objective.data.manifest.n_rows, len(objective.blocks.sizes)
    return rows * P**2 / (7 * rows * P + 120 * objective.blocks.size**2)


def is_cheap(objective: Objective) -> bool:
    return len(objective.blocks.sizes) <= 32 or information_cost(objective) < 2


class Rounds:
    def __init__(self, objective: Objective, goal: Goal, state: State, observe: Observer) -> None:
        self.objective, self.goal, self.state, self.observe = objective, goal, state, observe
        self.blocks = objective.blocks
        self.model = QuadraticModel(self.blocks, RIDGE * objective.typical_information, state.model)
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
            if not (met or limited or state.passes >= last_pass):
                if not self._round():
                    last_pass = state.passes
            elif goal.final and not state.final:
                self._update(self._evaluate(state.theta, _FINAL), _FINAL)
            else:
                state.done, state.converged = True, met or (limited and goal.stop == "steps")
            self.observe(state)
        if goal.final and self.latest is None:  # Resumed after the last pass.
            return self.objective(state.theta, _FINAL)
        return self.latest

    def _start(self, information: np.ndarray | None) -> None:
        state, objective = self.state, self.objective
        state.sampling = (
            self.goal.solver == "mmsa"
            and objective.eta < 1
            and not state.warm
            and self._sample_size >= _SAMPLED_EVENTS_PER_COEFFICIENT
        )
        want = _INFORMATION
        if state.sampling:
            self.model.set_information(objective.expected_information())
            want = Want(blocks=True)
        elif information is not None and not self._always_exact:
            self.model.set_information(information)
            want = Want(blocks=self.goal.final)
        self._update(self._evaluate(state.theta, want), want)
        if not state.warm:
            state.first_statistic = self.model.statistics(state.gradient)
        self.observe(state)

    @property
    def _sample_size(self) -> float:
        """Sampled events for each coefficient."""
        return self.objective.eta * len(self.objective.data.event_times) / self.blocks.size

    @property
    def _always_exact(self) -> bool:
        return self.goal.solver == "newton" or (
            is_cheap(self.objective) and not self.state.sampling
        )

    @property
    def _trusted_tolerance(self) -> float:
        """A decrement from an inexact model needs a margin, or the final pass might be wasted."""
        return self.goal.tol if self._always_exact or not self.goal.final else self.goal.tol / 3

    def _rule_is_met(self) -> bool:
        state, goal = self.state, self.goal
        if goal.stop == "score":
            return state.decrement < (goal.tol if state.final else self._trusted_tolerance)
        if goal.solver == "newton":
            gains = np.diff([row[2] for row in state.trace if row[4]][-2:])
            return state.decrement < 1e-12 or bool((gains < goal.tol * abs(state.loglik)).any())
        return stops_early(goal, self.model.statistics(state.gradient).max(), state.loglik)

    def _evaluate(self, theta: np.ndarray, want: Want) -> Evaluation:
        self.state.passes += 1
        self.evaluated = self.objective(theta, want, draw=self.state.passes)
        return with_wall(self.objective, self.evaluated)

    def _update(self, found: Evaluation, want: Want) -> None:
        state = self.state
        self._learn(found)
        state.accept(found)
        state.decrement = float(state.gradient @ self.model.newton_step(state.gradient))
        state.record(found, want)
        state.final, self.latest = want.final, self.evaluated

    def _learn(self, found: Evaluation) -> None:
        state, model = self.state, self.model
        if found.information is not None:
            model.set_information(found.information)
            state.sampling, state.stale = False, 0
            return
        if found.sampled is not None:
            model.set_information(
                found.sampled, _PRIOR_EVENTS / (_PRIOR_EVENTS + self._sample_size)
            )
            state.samples += 1
        if found.blocks is not None:
            model.set_blocks(found.blocks)
        elif len(state.gradient):
            model.add_secant(found.theta - state.theta, state.gradient - found.gradient)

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
            if (extent := self._extent(step).max()) > 0.5:
                state.radius = np.minimum(state.radius, extent)
            want = _INFORMATION if want.information else want
        else:
            return False
        self._adapt_radius(step, found)
        state.steps += steps
        self._update(found, want)
        state.ratio = state.decrement / before
        state.stale += state.ratio > _POOR_RATIO and not want.information
        return True

    def _extent(self, step: np.ndarray) -> np.ndarray:
        return np.abs(self.objective.predictor_parts(step)).max(axis=1)

    def _adapt_radius(self, step: np.ndarray, found: Evaluation) -> None:
        """Widen where a term hit the edge and wants more; narrow where it overshot far."""
        state, extent = self.state, self._extent(step)
        before, after = (
            np.add.reduceat(gradient * step, self.blocks.starts[:-1])
            for gradient in (state.gradient, found.gradient)
        )
        at_edge = extent > 0.99 * state.radius
        wider = np.minimum(4 * state.radius, LONGEST_STEP)
        onward = (after > 0) | (found.gradient @ step > 0)
        state.radius = np.where(at_edge & onward, wider, state.radius)
        overshot = (after < -np.abs(before)) & (extent > 1) & ~onward
        state.radius = np.where(overshot, extent / 2, state.radius)

    def _within_radius(self, step: np.ndarray) -> np.ndarray:
        return step / max(1.0, (self._extent(step) / self.state.radius).max())

    def _target(self) -> float:
        """The model decrement that ends a round. Going far below the model's error is wasted."""
        state, tol = self.state, self.goal.tol
        if not self._always_exact and state.ratio > 5 / _ROUND_FALL:
            return state.decrement * min(state.ratio, 0.5) / 5
        if state.warm:
            return max(state.decrement * 1e-6, min(state.decrement / _ROUND_FALL, tol / 100))
        target = state.decrement / _ROUND_FALL
        if state.samples and state.sampling and self._sample_size > 100:
            target /= 10  # So large a sample is nearly exact, and passes are dear.
        return min(target, tol / 20) if target < 3 * tol else target

    def _plan(self) -> tuple[np.ndarray, int, float]:
        """(change of coefficients, steps it took, decrement that the model expects after it)."""
        state, goal, model = self.state, self.goal, self.model
        P, decrement = len(self.blocks.sizes), state.decrement
        if goal.solver == "newton":
            return self._within_radius(model.newton_step(state.gradient)), 1, decrement**2 / 100
        if goal.stop == "score":
            target = self._target()
            floor = 1e-4 * target / P
        else:
            target, largest = -np.inf, model.statistics(state.gradient).max()
            floor = max(largest / _SHORT_ROUND_FALL, statistic_floor(goal, state.loglik))
        patience = int(max(8 * P, 250) / goal.nu)
        allowed = patience + 1 if goal.max_steps is None else goal.max_steps - state.steps
        first_step = np.zeros(P, np.int64)
        step, steps, fallen = mmsa_steps(
            model.arrays["coupling"], model.arrays["whiten"], self.blocks.starts,
            model.whitened(state.gradient), state.radius / self.objective.data.contrasts.size,
            goal.nu, decrement - target, floor * (1 - 1e-9), min(patience, allowed), first_step,
        )  # fmt: skip
        newly = (state.selected_at == 0) & (first_step > 0)
        state.selected_at[newly] = state.steps + first_step[newly]
        if goal.stop == "score" and steps < allowed and decrement - fallen > target:
            # Nearly collinear terms make the steps crawl, so go to the point that they approach.
            limit = model.newton_step(state.gradient)
            share = 1 / max(1.0, (self._extent(limit) / state.radius).max())
            if share * (2 - share) * decrement > fallen:
                return share * limit, max(steps, 1), max(target, (1 - share) ** 2 * decrement)
        return step, steps, max(decrement - fallen, 0.0)

    def _want(self, expected: float) -> Want:
        """The cheapest pass that keeps the rounds effective."""
        state, goal, exact = self.state, self.goal, self._always_exact
        if goal.stop != "score":
            return _INFORMATION if exact else Want(blocks=True, sample=state.sampling)
        if not exact:
            expected = 2 * max(expected, state.decrement * max(state.ratio, 1e-3))
        if goal.final and expected < self._trusted_tolerance:
            return _FINAL
        if state.sampling and 0 < state.samples < 3 and state.ratio > _POOR_RATIO:
            return Want(sample=True)
        if exact or state.stale >= min(6, information_cost(self.objective) / 2):
            return _INFORMATION
        # Far from the top the blocks change most; nearer, the coupling is worth sampling.
        far = state.decrement > 10 * self.blocks.size
        if state.sampling and not state.samples and state.decrement < 2 * self.blocks.size:
            return Want(sample=True)
        return Want(blocks=far or (state.ratio > _POOR_RATIO and state.stale % 3 == 2))
