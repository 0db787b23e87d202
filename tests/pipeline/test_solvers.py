"""The solvers on a plain quadratic, and their short cuts on large data."""

import numpy as np
import pytest
from support import assert_same_fit, fit, simulated

from tvcox import load
from tvcox.cli import run
from tvcox.pipeline import variance
from tvcox.pipeline.blocks import Blocks
from tvcox.pipeline.checkpoint import Checkpoints
from tvcox.pipeline.contrasts import Contrasts
from tvcox.pipeline.solvers.maximise import maximise
from tvcox.pipeline.solvers.problem import Evaluation, Want
from tvcox.pipeline.solvers.state import Goal, State


class Quadratic:
    """-(theta - top)' H (theta - top) / 2, for blocks of which every third has one coefficient."""

    eta, share_of_rows, n_rows, n_events = 1.0, 1.0, 10**6, 10**5

    def __init__(self, terms, distance=1.0):
        random = np.random.default_rng(terms)
        self.blocks = Blocks(np.arange(terms) % 3 > 0, 4)
        self.contrasts = Contrasts([], np.full(terms, np.nan), None)
        root = random.normal(size=(self.blocks.size, 3 * self.blocks.size))
        self.H, self.top = root @ root.T, distance * random.normal(size=self.blocks.size)
        self.typical_information = np.diag(self.H)

    def __call__(self, theta, want, draw=0):
        gradient = self.H @ (self.top - theta)
        return Evaluation(
            theta=theta,
            loglik=gradient @ (theta - self.top) / 2,
            gradient=gradient,
            blocks=self.blocks.diagonal(self.H) if want.blocks or want.information else None,
            information=self.H if want.information else None,
        )


@pytest.mark.parametrize("solver", ["mmsa", "mmsa-stepwise", "newton"])
@pytest.mark.parametrize(("terms", "distance"), [(3, 1), (3, 20), (40, 1)])
def test_a_solver_climbs_to_the_top(solver, terms, distance):
    problem = Quadratic(terms, distance)
    state = State.at(problem)
    maximise(problem, Goal(solver, tol=1e-12, nu=0.5), state)
    assert state.converged
    np.testing.assert_allclose(state.theta, problem.top, atol=1e-6)
    assert np.diff([loglik for _, _, loglik, _, accepted, _ in state.trace if accepted]).min() >= 0


class Flattering(Quadratic):
    """Its rough passes overstate the objective by far more than they are allowed to."""

    def __call__(self, theta, want, draw=0):
        found = super().__call__(theta, want, draw)
        found.loglik += 1e5 * want.slack
        return found


@pytest.mark.parametrize("terms", [3, 40])
def test_a_rough_pass_that_is_too_high_does_not_stall_the_rounds(terms):
    problem = Flattering(terms)
    state = State.at(problem)
    maximise(problem, Goal(tol=1e-4), state)
    assert state.converged and state.passes < 20
    assert problem(state.theta, Want()).loglik > -1e-4


def test_rounds_take_the_very_steps_of_the_papers_loop():
    """On a quadratic the model of the rounds is exact."""
    problem, states = Quadratic(6, distance=0.1), []
    for solver in ("mmsa", "mmsa-stepwise"):
        states.append(State.at(problem))
        maximise(problem, Goal(solver, stop="steps", max_steps=200, final=False), states[-1])
    np.testing.assert_allclose(states[0].theta, states[1].theta, atol=1e-9)
    assert states[0].passes < states[1].passes / 10


@pytest.fixture(scope="module")
def large():
    return simulated(110_000, 3, 2)


def test_a_pilot_spares_passes_and_leaves_the_maximum_where_it_is(large):
    piloted, alone = fit(large, tol=None), fit(large, tol=None, eta=1)
    assert piloted.summary_["other_passes"]["pilot"]
    assert "pilot" not in alone.summary_["other_passes"]
    assert piloted.summary_["passes"] < alone.summary_["passes"]
    assert_same_fit(piloted, fit(large, solver="newton"), 0.01)


@pytest.mark.parametrize("setting", ["1", "2"])
def test_an_information_is_kept_near_the_top_and_the_maximum_stays(setting):
    frame = simulated(50_000, 3, 24, setting)
    kept, newton = fit(frame, eta=1), fit(frame, solver="newton")
    assert list(kept.trace_.kind[-2:]) == ["gradient", "final"]
    assert "gradient" not in set(newton.trace_.kind)
    assert_same_fit(kept, newton)


def test_a_fit_resumes_after_its_pilot_to_identical_numbers(large, tmp_path, monkeypatch):
    whole, save = fit(large, tol=None), Checkpoints.save_state

    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    large.to_parquet(tmp_path / "data.parquet")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save_state", save_and_stop)
        fit(tmp_path / "data.parquet", tol=None, out=tmp_path / "study")
    assert run(["resume", str(tmp_path / "study")]) == 0
    resumed = load(tmp_path / "study")
    assert "pilot" not in resumed.summary_["other_passes"]
    np.testing.assert_array_equal(resumed.coefficients_.estimate, whole.coefficients_.estimate)


@pytest.mark.kernels
@pytest.mark.notices("entangled_terms", "overlapping_from_zero")
@pytest.mark.parametrize("terms", [11, 37])
def test_large_matrices_in_single_precision_agree_with_double(terms, monkeypatch):
    frame = simulated(9000, 1, terms).assign(id=np.arange(9000) // 2)
    constant = ",".join(f"x{p}" for p in range(3, terms + 1))
    double, mostly_constant = fit(frame, id="id"), fit(frame, id="id", constant=constant)
    monkeypatch.setattr(variance, "_SINGLE_FROM_PRODUCTS", 0)
    monkeypatch.setattr(variance, "_SINGLE_TOLERANCE", 0)
    single = fit(frame, id="id")
    assert not single.coefficients_.se.equals(double.coefficients_.se)
    assert_same_fit(single, double, 1e-5)  # What the limit on inflation allows.
    assert_same_fit(fit(frame, id="id", constant=constant), mostly_constant, 1e-5)
    entangled = frame.assign(x2=frame.x1 + 1e-3 * frame.x2)
    guarded = fit(entangled, id="id", smooth="none")
    monkeypatch.undo()
    assert guarded.coefficients_.se.equals(fit(entangled, id="id", smooth="none").coefficients_.se)
