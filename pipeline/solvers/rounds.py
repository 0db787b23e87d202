"""MMSA in rounds, and Newton's method: many steps on a model, then one pass to check them.

A round has four parts. `_plan` takes steps on the quadratic model, `_want` picks the cheapest pass
that will keep the model useful, `_round` shortens the step until that pass shows an ascent, and
`_learn` corrects the model. The decrement, g' I^-1 g, measures the distance left.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .problem import Evaluation, Problem, Want, predictor_parts
from .quadratic import QuadraticModel
from .state import RIDGE, Goal, Observer, State, statistic_floor, stops_early
from .wall import LONGEST_STEP, with_wall

MAX_PASSES = 400

# How far a round goes.
_ROUND_FALL = 50  # The factor by which it lowers the model's decrement.
_LARGE_SAMPLE_FALL = 10  # A further factor, when a sample is so large that it is nearly exact.
_WARM_FALL = 1e6  # From an earlier estimate, the model is good enough to go nearly all the way.
_EXACT_MARGIN = 10  # An exact model's ratio squares with each round. A round aims so far below.
_BELOW_MODEL_ERROR = 5  # After a poor round, going further below the model's error is wasted.
_WORST_RATIO = 0.5  # The share of the decrement that even the poorest model is trusted to remove.
_NEAR_THE_END = 3  # Within this many tolerances, a round aims well inside the tolerance:
_LAST_ROUND_MARGIN, _WARM_MARGIN = 20, 100  # by these factors, so that no further pass is needed.
_INEXACT_MARGIN = 2  # On the tolerance, or the final pass might show that more rounds are needed.
_SHORT_ROUND_FALL = 4  # Of the largest statistic, when stopping early must follow the paper's path.
_NEGLIGIBLE_SHARE = 1e-4  # Of a term's part of the target: no step is spent on less.
_STEPS_PER_TERM, _FEWEST_STEPS = 2, 250  # Whole block steps, before a crawling round jumps ahead.

# What a pass should return.
_POOR_RATIO = 0.3  # A round that leaves more of the decrement was led by a poor model.
_BEST_RATIO = 1e-3  # No inexact model is expected to leave less.
_CAUTION = 2  # On the decrement that an inexact model expects.
_FAR = 20  # In decrement for each coefficient. So far from the top, the blocks change most.
_NEAR = 2  # Likewise. From here the coupling is settled enough to be worth sampling.
_MOST_SAMPLES = 3  # Further ones would not mend what these have not.
_MOST_POOR_ROUNDS = 6  # Then the exact information is worth any cost.
_BLOCKS_EVERY = 3  # Poor rounds; the others get by on secant corrections.

_SLACK = 1e-5  # Of the decrement: what a cheaper pass may cost the log-likelihood.
_LEAST_SLACK = 1e-2  # Of the tolerance, likewise.
_BORROWS_FROM_ROWS = 50_000
_PROVEN_RATIO = 0.1  # A model that left no more of the decrement may be trusted for a last step.
_SHORT_STEP = 0.01  # In decrement for each event. Over it, the information hardly changes.

# A pilot's maximum is off by a decrement of about its coefficients, in its own likelihood.
_PILOT_TOLERANCE = 0.05  # Of that.
_AMPLE_PILOT = 3000  # Events for each coefficient. Its information then serves for a round.
_PILOT_RATIO = 0.1  # What the first round after it is expected to leave.

# Subsamples, in sampled events for each coefficient.
_SMALLEST_SAMPLE = 10
_LARGE_SAMPLE = 100
_PRIOR_EVENTS = 9  # The weight of the earlier coupling against a sample.

# The cost of a round without the information, against rows x P**2 for the information itself.
_COST_PER_CELL, _COST_PER_COUPLING = 7, 120
_CHEAP_TERMS, _CHEAP_ROUNDS = 32, 2
_WORTH_KEEPING = 2.5  # An old information may need so many rounds where a new one needs one.

# The search for an ascent, and the radius that steps stay within.
_MOST_SHORTENINGS = 30
_SHORTEST, _LONGEST = 0.1, 0.5  # Shares of a rejected step that the next try may keep.
_SMALL_STEP = 0.5  # In log hazard ratio. A smaller step that fails says nothing of the radius.
_WIDENING = 4

_EXACT_DECREMENT = 1e-12
_INFORMATION, _FINAL = Want(information=True), Want(information=True, final=True)


class Plan(NamedTuple):
    change: np.ndarray
    steps: int
    decrement_left: float
    """As the model expects it."""


def information_cost(problem: Problem) -> float:
    """The cost of the exact information, in rounds without it. From sizes, so that runs repeat."""
    rows, P = problem.n_rows, len(problem.blocks.sizes)
    return rows * P**2 / (_COST_PER_CELL * rows * P + _COST_PER_COUPLING * problem.blocks.size**2)


def is_cheap(problem: Problem) -> bool:
    return len(problem.blocks.sizes) <= _CHEAP_TERMS or information_cost(problem) < _CHEAP_ROUNDS


class Rounds:
    def __init__(self, problem: Problem, goal: Goal, state: State, observe: Observer) -> None:
        self.problem, self.goal, self.state, self.observe = problem, goal, state, observe
        self.blocks = problem.blocks
        self.model = QuadraticModel(self.blocks, RIDGE * problem.typical_information, state.model)
        self.accepted: Evaluation | None = None
        """The last accepted pass, without the wall."""

    def run(self, information: np.ndarray | QuadraticModel | None) -> Evaluation | None:
        """`information` is from a nearby fit, and serves as the first coupling."""
        state, goal = self.state, self.goal
        if not state.model:
            self._start(information)
        last_pass = state.passes + MAX_PASSES
        while not state.done:
            is_met = self._rule_is_met() or self._step_unchecked()
            is_out_of_steps = goal.max_steps is not None and state.steps >= goal.max_steps
            if not (is_met or is_out_of_steps or state.passes >= last_pass):
                if not self._round():
                    last_pass = state.passes
            elif goal.final and not state.final:
                self._accept(self._evaluate(state.theta, _FINAL), _FINAL)
            else:
                state.done = True
                state.converged = is_met or (is_out_of_steps and goal.stop == "steps")
            self.observe(state)
        if goal.final and self.accepted is None:  # Resumed after the last pass.
            return self.problem(state.theta, _FINAL)
        return self.accepted

    def _start(self, information: np.ndarray | QuadraticModel | None) -> None:
        state, problem = self.state, self.problem
        state.sampling = (
            self.goal.solver == "mmsa"
            and problem.eta < 1
            and not state.warm
            and self._sample_size >= _SMALLEST_SAMPLE
        )
        pilot = problem.pilot() if state.sampling and self._goes_to_the_top else None
        want = _INFORMATION
        if state.sampling:
            self.model.set_information(problem.expected_information())
            want = Want(blocks=True)
        elif information is not None and self._may_borrow:
            if isinstance(information, QuadraticModel):
                self.model.take_from(information)
            else:
                self.model.set_information(information)
            is_good_enough = self.goal.starts_close or not self.goal.final
            want = Want(blocks=not (is_good_enough or self._always_exact))
        if self.goal.may_start_at_top and self._always_exact:
            want = _FINAL
        slack = _LEAST_SLACK * self.goal.tol if self._goes_to_the_top else 0.0
        self._accept(self._evaluate(state.theta, want, slack), want)
        if not state.warm:
            state.first_statistic = self.model.statistics(state.gradient)
        if pilot:
            self._follow(pilot)
        self.observe(state)

    @property
    def _may_borrow(self) -> bool:
        """Whether the information from a nearby point is worth taking for a round."""
        is_large = self.problem.n_rows >= _BORROWS_FROM_ROWS and self.goal.solver != "newton"
        return is_large or not self._always_exact

    @property
    def _keeps_information(self) -> bool:
        """Where every pass would return the information: whether the last one's will do."""
        state, problem = self.state, self.problem
        if not (self._always_exact and self._may_borrow and self._goes_to_the_top):
            return False
        if problem.share_of_rows < 1 or information_cost(problem) < _WORTH_KEEPING:
            return False
        is_proven = 0 < state.ratio <= _PROVEN_RATIO and state.has_had_information
        return is_proven and state.decrement < _SHORT_STEP * problem.n_events

    @property
    def _ratio_ahead(self) -> float:
        """A cautious guess at the share of the decrement that a step to the top will leave."""
        ratio = self.state.ratio
        if not self._always_exact:
            return _CAUTION * max(ratio, _BEST_RATIO)
        # What a round leaves lies in the directions where an old information errs most.
        return ratio**2 if self.state.has_information else (ratio / 2) ** 0.5

    @property
    def _goes_to_the_top(self) -> bool:
        return self.goal.stop == "score" and self.goal.max_steps is None

    def _follow(self, pilot: Problem) -> None:
        """Moves to the maximum of a small subsample, which spares the passes far from the top."""
        state, ahead = self.state, State.at(pilot)
        share, tol = pilot.share_of_rows, _PILOT_TOLERANCE * self.blocks.size
        goal = Goal(tol=tol, nu=self.goal.nu, final=False, checked=False)
        rounds = Rounds(pilot, goal, ahead, lambda _: None)
        rounds.run(None)
        want, cheap = Want(blocks=True), is_cheap(self.problem)
        if cheap:
            is_ample = share * self.problem.n_events >= _AMPLE_PILOT * self.blocks.size
            want = Want() if is_ample else _INFORMATION
        point = self._evaluate(ahead.theta, want, slack=_SLACK * tol / share)
        if not state.ascends_to(point):
            state.record(point, want, accepted=False)
            return
        state.steps, state.selected_at, state.direct = ahead.steps, ahead.selected_at, ahead.direct
        if not want.information:
            self.model.take_from(rounds.model.scaled(1 / share))
            state.gradient = np.zeros(0)  # A secant over so long a step would spoil the model.
            state.samples, state.sampling = 1, not cheap
        self._accept(point, want)
        state.ratio = _PILOT_RATIO if cheap else 0.0

    def _step_unchecked(self) -> bool:
        """Takes the last step without a pass, if the goal allows that and the model is good."""
        state = self.state
        if self.goal.checked or not 0 < state.ratio < _PROVEN_RATIO:
            return False
        left = self._ratio_ahead
        if left * state.decrement >= self.goal.tol:
            return False
        change = self.model.newton_step(state.gradient)
        if self._extent(change).max() > _SMALL_STEP:
            return False
        state.theta, state.loglik = state.theta + change, state.loglik + state.decrement / 2
        state.decrement *= left
        return True

    @property
    def _sample_size(self) -> float:
        """Sampled events for each coefficient."""
        return self.problem.eta * self.problem.n_events / self.blocks.size

    @property
    def _always_exact(self) -> bool:
        if self.goal.solver == "newton" or self.problem.share_of_rows < 1:
            return True
        return is_cheap(self.problem) and not self.state.sampling

    @property
    def _trusted_tolerance(self) -> float:
        if self._always_exact or not self.goal.final:
            return self.goal.tol
        return self.goal.tol / _INEXACT_MARGIN

    def _rule_is_met(self) -> bool:
        state, goal = self.state, self.goal
        if goal.stop == "score":
            tol = max(goal.tol, goal.near_enough) if state.final else self._trusted_tolerance
            return state.decrement < tol
        if goal.solver == "newton":
            has_settled = state.last_gain() < goal.tol * abs(state.loglik)
            return state.decrement < _EXACT_DECREMENT or has_settled
        return stops_early(goal, self.model.statistics(state.gradient).max(), state.loglik)

    def _evaluate(self, theta: np.ndarray, want: Want, slack: float = 0.0) -> Evaluation:
        self.state.passes += 1
        self._slack = 0.0 if want.final else slack
        want = replace(want, slack=self._slack)
        self._without_wall = self.problem(theta, want, draw=self.state.passes)
        return with_wall(self.problem, self._without_wall)

    def _accept(self, point: Evaluation, want: Want) -> None:
        state = self.state
        self._learn(point)
        state.accept(point)
        state.decrement = float(state.gradient @ self.model.newton_step(state.gradient))
        state.record(point, want)
        state.final, state.slack, self.accepted = want.final, self._slack, self._without_wall

    def _learn(self, point: Evaluation) -> None:
        state, model = self.state, self.model
        if point.information is not None:
            model.set_information(point.information)
            state.sampling, state.stale = False, 0
            return
        if point.sampled is not None:
            shrinkage = _PRIOR_EVENTS / (_PRIOR_EVENTS + self._sample_size)
            model.set_information(point.sampled, shrinkage=shrinkage)
            state.samples += 1
        if point.blocks is not None:
            model.set_blocks(point.blocks)
        elif len(state.gradient):
            model.add_secant(point.theta - state.theta, state.gradient - point.gradient)

    def _round(self) -> bool:
        """Returns whether an ascent was found."""
        state, decrement_before = self.state, self.state.decrement
        change, steps, decrement_left = self._plan()
        want = self._want(decrement_left)
        slack = max(_SLACK * decrement_before, _LEAST_SLACK * self.goal.tol)
        slack = slack if self._goes_to_the_top else 0.0
        for _ in range(_MOST_SHORTENINGS):
            point = self._evaluate(state.theta + change, want, slack)
            if state.ascends_to(point):
                break
            state.record(point, want, accepted=False)
            share = _share_to_keep(state.gradient @ change, point.loglik - state.loglik)
            change, steps = change * share, max(1, int(steps * share))
            if (extent := self._extent(change).max()) > _SMALL_STEP:
                state.radius = np.minimum(state.radius, extent)
            if want.final:  # A shortened step will not be the last.
                want = _INFORMATION
            slack = 0.0
        else:
            return False
        self._adapt_radius(change, point)
        state.steps += steps
        self._accept(point, want)
        state.ratio = state.decrement / decrement_before
        if state.ratio > _POOR_RATIO and not want.information:
            state.stale += 1
        return True

    def _extent(self, change: np.ndarray) -> np.ndarray:
        """(P,): the largest change of log hazard ratio that each term makes."""
        return np.abs(predictor_parts(self.problem, change)).max(axis=1)

    def _adapt_radius(self, change: np.ndarray, point: Evaluation) -> None:
        """Widen where a term hit the edge and wants more; narrow where it overshot far."""
        state, extent = self.state, self._extent(change)
        slope_before, slope_after = (
            np.add.reduceat(gradient * change, self.blocks.starts[:-1])
            for gradient in (state.gradient, point.gradient)
        )
        at_edge = extent > 0.99 * state.radius
        wants_more = (slope_after > 0) | (point.gradient @ change > 0)
        wider = np.minimum(_WIDENING * state.radius, LONGEST_STEP)
        state.radius = np.where(at_edge & wants_more, wider, state.radius)
        overshot = (slope_after < -np.abs(slope_before)) & (extent > 1) & ~wants_more
        state.radius = np.where(overshot, extent / 2, state.radius)

    def _share_within_radius(self, change: np.ndarray) -> float:
        return 1 / max(1.0, (self._extent(change) / self.state.radius).max())

    def _target(self) -> float:
        """The model decrement that ends a round."""
        state, tol = self.state, self.goal.tol
        if not self._always_exact and state.ratio > _BELOW_MODEL_ERROR / _ROUND_FALL:
            return state.decrement * min(state.ratio, _WORST_RATIO) / _BELOW_MODEL_ERROR
        target = state.decrement / _ROUND_FALL
        if state.warm or self._keeps_information:
            return max(state.decrement / _WARM_FALL, min(target, tol / _WARM_MARGIN))
        if self._always_exact and state.ratio:
            target = min(
                target, state.decrement * max(state.ratio**2 / _EXACT_MARGIN, 1 / _WARM_FALL)
            )
        if state.samples and state.sampling and self._sample_size > _LARGE_SAMPLE:
            target /= _LARGE_SAMPLE_FALL
        return min(target, tol / _LAST_ROUND_MARGIN) if target < _NEAR_THE_END * tol else target

    def _plan(self) -> Plan:
        state, goal, model = self.state, self.goal, self.model
        P, decrement = len(self.blocks.sizes), state.decrement
        if goal.solver == "newton":
            change = model.newton_step(state.gradient)
            # Near the top, Newton's method squares a decrement and more.
            return Plan(change * self._share_within_radius(change), 1, decrement**2 / 100)
        if goal.stop == "score":
            target = self._target()
            floor = _NEGLIGIBLE_SHARE * target / P
            if (
                state.direct
                and self._share_within_radius(top := model.newton_step(state.gradient)) == 1
            ):
                return Plan(top, 1, target)
        else:
            target, largest = -np.inf, model.statistics(state.gradient).max()
            floor = max(largest / _SHORT_ROUND_FALL, statistic_floor(goal, state.loglik))
        patience = int(max(_STEPS_PER_TERM * P, _FEWEST_STEPS) / goal.nu)
        allowed = patience + 1 if goal.max_steps is None else goal.max_steps - state.steps
        change, steps, fallen, first_step = model.mmsa_steps(
            gradient=state.gradient,
            reach=state.radius / self.problem.contrasts.size,
            nu=goal.nu,
            fall=decrement - target,
            floor=floor * (1 - 1e-9),  # So that rounding cannot rule out the step that set it.
            most=min(patience, allowed),
        )
        newly_moved = (state.selected_at == 0) & (first_step > 0)
        state.selected_at[newly_moved] = state.steps + first_step[newly_moved]
        if goal.stop == "score" and steps < allowed and decrement - fallen > target:
            # Nearly collinear terms make the steps crawl, so go to the point that they approach.
            limit = model.newton_step(state.gradient)
            share = self._share_within_radius(limit)
            if share * (2 - share) * decrement > fallen:
                state.direct |= share == 1
                return Plan(share * limit, max(steps, 1), max(target, (1 - share) ** 2 * decrement))
        return Plan(change, steps, max(decrement - fallen, 0.0))

    def _want(self, decrement_left: float) -> Want:
        """The cheapest pass that keeps the rounds effective."""
        state, goal, is_exact = self.state, self.goal, self._always_exact
        if goal.stop != "score":
            return _INFORMATION if is_exact else Want(blocks=True, sample=state.sampling)
        if not is_exact:
            decrement_left *= _CAUTION
        if not is_exact or self._keeps_information:
            decrement_left = max(decrement_left, self._ratio_ahead * state.decrement)
        if goal.final and decrement_left < self._trusted_tolerance:
            return _FINAL
        if self._keeps_information:
            return Want()
        was_poor = state.ratio > _POOR_RATIO
        if state.sampling and 0 < state.samples < _MOST_SAMPLES and was_poor:
            return Want(sample=True)
        # The exact information pays once poor rounds have cost half as much.
        if is_exact or state.stale >= min(_MOST_POOR_ROUNDS, information_cost(self.problem) / 2):
            return _INFORMATION
        if state.sampling and not state.samples and state.decrement < _NEAR * self.blocks.size:
            return _INFORMATION if is_cheap(self.problem) else Want(sample=True)
        is_far = state.decrement > _FAR * self.blocks.size
        blocks_are_due = was_poor and (state.stale + 1) % _BLOCKS_EVERY == 0
        return Want(blocks=is_far or blocks_are_due)


def _share_to_keep(slope: float, gain: float) -> float:
    """Of a rejected step: the top of the parabola with that first slope and that gain."""
    if slope > gain:
        return float(np.clip(slope / (2 * (slope - gain)), _SHORTEST, _LONGEST))
    return _SHORTEST
