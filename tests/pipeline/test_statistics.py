"""Early stopping, cross-validation, smoothing, bands and scores."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from brute_force import brute_force, spline
from scipy.stats import false_discovery_control
from support import assert_same_fit, fit, simulated

from tvcox import InputError, TvcoxWarning
from tvcox.pipeline import cross_validation
from tvcox.pipeline.p_values import benjamini_hochberg, holm
from tvcox.pipeline.simulation import KIDNEY_VARYING, Simulation
from tvcox.pipeline.smoothing import roughness
from tvcox.tasks.basis import Basis

pytestmark = pytest.mark.notices(
    "block_covariance", "not_converged", "unsupported", "use_score_test", "wald_not_calibrated"
)


def truth_at(model, frame):
    results = model._fitted[1]
    theta, basis = results.arrays["theta"], results.basis
    return theta, brute_force(frame, model.terms_, theta, basis.breaks, basis.degree, False)


def test_the_first_steps_are_the_papers():
    frame = simulated(300, 2)
    model = fit(frame, solver="mmsa-stepwise", eta=1, max_steps=3)
    breaks, theta = model._fitted[1].basis.breaks, np.zeros((3, 5))
    for step in range(3):
        truth = brute_force(frame, model.terms_, theta, breaks, 3, False)
        gradient, information = (
            truth["gradient"].reshape(3, 5),
            truth["information"].reshape(3, 5, 3, 5),
        )
        directions = np.array(
            [np.linalg.solve(information[p, :, p], gradient[p]) for p in range(3)]
        )
        statistics = (gradient * directions).sum(axis=1)
        if step == 0:
            np.testing.assert_allclose(model.effects_.selection_statistic, statistics, 1e-6)
        theta[statistics.argmax()] += 0.05 * directions[statistics.argmax()]
    np.testing.assert_allclose(model.coefficients_.estimate, theta.ravel(), 1e-6)


@pytest.mark.notices("stopped_early")
def test_rounds_follow_the_papers_path():
    frame = simulated(4000, 4, 5)
    rounds, loop = (
        fit(frame, stop="paper", tol=None, eta=1, solver=s) for s in ("mmsa", "mmsa-stepwise")
    )
    assert rounds.summary_["steps"] == pytest.approx(loop.summary_["steps"], rel=0.15)
    assert rounds.summary_["passes"] < loop.summary_["passes"] / 10
    gap = (rounds.coefficients_.estimate - loop.coefficients_.estimate) / loop.coefficients_.se
    assert gap.abs().max() < 0.3
    assert any("not calibrated" in warning for warning in rounds.warnings_)


def test_the_seed_and_eta_change_a_subsampled_path():
    frame, options = simulated(), {"solver": "mmsa-stepwise", "max_steps": 10}
    logliks = {fit(frame, **options, **more).loglik_ for more in ({}, {"seed": 1}, {"eta": 0.6})}
    assert len(logliks) == 3


@pytest.mark.notices("stepwise_solver", "stopped_early")
def test_stop_cv_selects_with_more_covariates_than_rows():
    frame = simulated(200, 1, 300, "1")
    frame = frame.assign(x2=frame.x300, x4=frame.x299).drop(columns=["x299", "x300"])
    model = fit(frame, basis=4, stop="cv", tol=None, nu=0.2)
    effects = model.effects_.set_index("term")
    assert effects.selected[["x1", "x5"]].all()
    assert effects.selected.sum() < 30
    assert effects["rank"][["x1", "x5"]].max() <= 4
    scores = model.cross_validation_
    assert model.summary_["steps"] == scores.value[scores.loglik.idxmax()]
    assert not model.summary_["calibrated"]


def test_thousands_of_terms_need_no_large_matrix():
    frame = simulated(300, 2, 2000)
    fit(simulated(), solver="mmsa-stepwise", covariance="block", max_steps=1)
    tracemalloc.start()
    model = fit(frame, basis=10, solver="mmsa-stepwise", max_steps=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 10
    assert any("own block only" in warning for warning in model.warnings_)


@pytest.mark.notices("overlapping_from_zero")
def test_block_covariance_is_exact_for_one_term():
    frame = simulated(500, 2, 1).assign(id=np.arange(500) // 2)
    options = {"solver": "mmsa-stepwise", "nu": 1, "id": "id"}
    block, full = (fit(frame, covariance=kind, **options) for kind in ("block", "full"))
    np.testing.assert_allclose(block.tests_.statistic, full.tests_.statistic, 1e-5)
    predictions = [model.predict_survival(frame.head(3), [1]).se for model in (block, full)]
    np.testing.assert_allclose(*predictions, 1e-5)


def test_basis_cv_scores_are_verweij_and_van_houwelingens():
    """With --id the folds can be rebuilt here, and each fitted on its own."""
    from tvcox.data_schema.coding import text_key
    from tvcox.tasks.subsets import uniforms

    frame = simulated(700, 2, 2).assign(id=np.arange(700))
    model = fit(frame, basis="cv", id="id", folds=3, degree=0)
    keys = np.array([text_key(str(i)) for i in frame.id]).astype(np.uint64)
    folds, total = (uniforms(keys, np.uint64(0)) * 3).astype(int), 0
    middle = frame.time[frame.event == 1].median()
    for fold in range(3):
        trained = fit(frame[folds != fold], basis=None, knots=[middle], degree=0, id="id")
        total += trained.score(frame) - trained.loglik_
    scores = model.cross_validation_.set_index("value").loglik
    assert scores[2] == pytest.approx(total, abs=0.05)
    assert model.summary_["basis"] == scores.idxmax() > 1


def test_basis_cv_chooses_plain_cox_when_nothing_varies():
    frame = simulated(800, 2, 1)
    model = fit(frame, basis="cv")
    assert list(model.cross_validation_.value[:2]) == [1, 4]
    assert_same_fit(model, fit(frame, basis=1))


@pytest.mark.notices("some_folds_failed")
def test_a_candidate_whose_folds_do_not_converge_is_passed_over(monkeypatch):
    frame, maximise = simulated(1500, 2, 2), cross_validation.maximise
    best = fit(frame, basis="cv").summary_["basis"]

    def failing_at_the_best(objective, goal, *arguments):
        stuck = objective.basis.size == best and objective.selection.folds
        return maximise(objective, replace(goal, max_steps=0) if stuck else goal, *arguments)

    monkeypatch.setattr(cross_validation, "maximise", failing_at_the_best)
    model = fit(frame, basis="cv")
    assert model.summary_["basis"] != best
    assert list(model.cross_validation_.query("not converged").value) == [best]
    assert any(f"did not converge for the candidates {best}," in w for w in model.warnings_)


@pytest.mark.parametrize("penalty", ["difference", "derivative"])
@pytest.mark.notices("not_linear")
def test_a_fixed_strength_maximises_the_penalised_likelihood(penalty):
    frame = simulated(400, 1, 2)
    model = fit(frame, smooth=7.0, penalty=penalty, penalty_order=2)
    theta, truth = truth_at(model, frame)
    at_risk = frame[frame.time >= frame.time[frame.event == 1].min()]
    S = np.kron(
        np.diag(7 * at_risk[model.terms_].var(ddof=0)),
        roughness(model._fitted[1].basis, penalty, 2),
    )
    np.testing.assert_allclose(truth["gradient"], S @ theta.ravel(), atol=1e-5)
    covariance = np.linalg.inv(truth["information"] + S)
    np.testing.assert_allclose(model.coefficients_.se**2, np.diag(covariance), 1e-6)
    freedom = np.diag(covariance @ truth["information"]).reshape(2, 5).sum(axis=1)
    np.testing.assert_allclose(model.effects_.edf, freedom, 1e-6)
    assert model.loglik_ == pytest.approx(truth["loglik"])
    np.testing.assert_allclose(model.tests_.statistic, fit(frame).tests_.statistic, 1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.notices("not_linear")
def test_chosen_strengths_end_at_their_own_maximum(seed):
    frame = simulated(400, 1, 2, seed=seed)
    model = fit(frame, smooth="auto")
    theta, truth = truth_at(model, frame)
    at_risk = frame[frame.time >= frame.time[frame.event == 1].min()]
    strengths = model.effects_.strength.to_numpy() * at_risk[model.terms_].var(ddof=0)
    S = np.kron(np.diag(strengths), roughness(model._fitted[1].basis, "difference", 1))
    np.testing.assert_allclose(truth["gradient"], S @ theta.ravel(), atol=1e-5)


def test_the_derivative_penalty_integrates_the_squared_slope():
    breaks, times = np.array([0, 1, 1.5, 6]), np.linspace(0, 6, 60001)
    theta = np.random.default_rng(0).normal(size=6)
    slope = np.gradient(spline(breaks, 3, times) @ theta, times)
    penalty = theta @ roughness(Basis(breaks, 3), "derivative", 1) @ theta
    assert penalty == pytest.approx(2 * np.trapezoid(slope**2, times), rel=1e-6)


def test_auto_strength_is_the_fellner_schall_fixed_point():
    model = fit(simulated(5000, 5, 2), basis=8, smooth="auto")
    results = model._fitted[1]
    theta, S = results.arrays["theta"][1], roughness(results.basis, "difference", 1)
    frame = simulated(5000, 5, 2)
    strength = (
        model.effects_.strength[1] * (frame.x2 - frame.groupby("center").x2.transform("mean")).var()
    )
    update = (7 - strength * np.trace(results.curves.covariance[1] @ S)) / (theta @ S @ theta)
    assert update == pytest.approx(strength, rel=0.03)


@pytest.mark.parametrize("chooser", ["auto", "aic", "cv"])
@pytest.mark.notices("not_estimable", "runaway")
def test_smoothing_beats_the_plain_fit_on_rare_covariates(chooser):
    frame, times = simulated(1000, 1, 5, "2"), np.linspace(0.05, 2.5, 50)
    truth = Simulation("2", 1, 1, 5).true_effects(times).ravel()
    smooth, plain = (fit(frame, basis=10, tol=None, smooth=s) for s in (chooser, "none"))
    errors = [np.mean((model.curves(times).estimate - truth) ** 2) for model in (smooth, plain)]
    assert errors[0] < min(1.0, errors[1] / 3)


def test_the_kidney_registry_shows_its_planted_effects():
    model = fit(simulated(40_000, 30, 0, "kidney"), basis=10, tol=None, smooth="auto")
    table = model.summary()
    assert set(table.index[table.p_constant_holm < 0.01]) == set(KIDNEY_VARYING)
    assert table.edf.drop(list(KIDNEY_VARYING)).median() < 1.5
    for name, curve in KIDNEY_VARYING.items():
        found = model.curves([100, 700, 2500]).set_index("term").loc[name]
        assert (np.abs(found.estimate - curve(found.time)) < 4 * found.se).all()


def test_simultaneous_bands_match_simulation():
    model = fit(simulated(), basis=8, constant="x3")
    curves = model._fitted[1].curves
    B = curves.basis(np.linspace(*curves.basis.breaks[[0, -1]], 400))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(8), curves.covariance[0], 20_000)
    largest = np.abs(draws @ B.T / np.sqrt(np.diag(B @ curves.covariance[0] @ B.T))).max(axis=1)
    assert 0.945 < np.mean(largest < curves.critical_values[0]) < 0.962
    assert curves.critical_values[2] == pytest.approx(1.959964, abs=1e-6)


def test_adjusted_p_values():
    p_values = np.array([0.04, 0.001, 0.03, 0.5, 0.03])
    np.testing.assert_allclose(holm(p_values), [0.12, 0.005, 0.12, 0.5, 0.12])
    np.testing.assert_allclose(benjamini_hochberg(p_values), false_discovery_control(p_values))


def test_sizes_and_the_test_at_a_time():
    frame = simulated(4000)
    model, events = fit(frame, constant="x3"), frame.time[frame.event == 1]
    x2 = model.curves(events).query("term == 'x2'").estimate
    central = x2[(events.rank(pct=True).between(0.05, 0.95)).to_numpy()]
    row = model.tests_.query("term == 'x2'").iloc[0]
    assert row.average_hr == pytest.approx(np.exp(x2.mean()), rel=2e-3)
    assert row.hr_change == pytest.approx(np.exp(np.ptp(central)), rel=2e-2)
    zero = model.tests_.query("term == 'x3' and variance == 'information'")
    assert model.test_at(1.0).statistic[2] == pytest.approx(zero.statistic.item())


def test_score_is_the_held_out_partial_likelihood():
    frame, other = simulated(3000), simulated(400, 3, seed=1)
    model = fit(frame)
    assert model.score(frame) == pytest.approx(model.loglik_, rel=1e-12)
    assert model.score(other) == pytest.approx(truth_at(model, other)[1]["loglik"], rel=1e-10)
    scores = model.compare(other)
    assert scores["cox"] == pytest.approx(fit(frame, basis=1).score(other), rel=1e-7)
    assert scores["model"] > scores["cox"] > scores["null"]


@pytest.mark.parametrize(
    ("change", "times", "message"),
    [
        ({"center": "C9"}, [1], "unknown center: 'C9'"),
        ({"group": "z"}, [1], "'group' has 1 unknown level: 'z'"),
        ({"x1": np.nan}, [1], "'x1' is missing in 3 rows"),
        ({"x1": 1e6}, [1], "too large to represent"),
        ({}, [50], "past the end of follow-up"),
        ({}, [-1], "cannot be negative"),
    ],
)
def test_predictions_refuse_what_the_model_cannot_know(change, times, message):
    frame = simulated().assign(group=lambda f: np.where(f.index % 2, "a", "b"))
    with pytest.raises(InputError, match=message):
        fit(frame, missing="drop").predict_survival(frame.head(3).assign(**change), times)


def test_a_time_past_one_centers_follow_up_is_marked():
    frame = simulated()
    frame.loc[frame.center == "C1", "time"] *= 0.3
    new = frame.groupby("center").head(1).sort_values("center")[:2]
    with pytest.warns(TvcoxWarning, match="past the end of follow-up in center 'C1'"):
        found = fit(frame).predict_survival(new, [0.5, 2])
    assert list(found.supported) == [True, False, True, True]


@pytest.mark.notices("past_follow_up")
def test_a_time_before_entry_or_in_a_gap_is_marked():
    frame = simulated(600, 2).assign(start=0.0)
    late = frame.center == "C2"
    frame.loc[late, ["start", "time"]] += np.where(frame.index[late] % 2, 1, 5)[:, None]
    new = frame.groupby("center").head(1).sort_values("center")
    model = fit(frame, entry="start")
    with pytest.warns(TvcoxWarning, match="Nobody is at risk at time 0.5 in center 'C2'"):
        found = model.predict_survival(new, [0.5, 1, 1.5, 4.5, 5.5])
    assert list(found.supported) == [1, 1, 1, 0, 0] + [0] * 5
    with pytest.warns(TvcoxWarning, match="at time 1.5 in center 'C2', or for a stretch before"):
        assert list(model.predict_survival(new, 1.5).supported) == [1, 0]
    with pytest.warns(TvcoxWarning, match="Nobody is at risk at time 5.5"):
        assert list(model.predict_survival(new[1:], [1.5, 5.5], given=1).supported) == [1, 0]
    assert model.predict_survival(new[1:], 5.5, given=5).supported.all()
