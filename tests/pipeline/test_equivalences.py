"""Formulations that must give one answer."""

import numpy as np
import pandas as pd
import pytest
from brute_force import spline
from support import assert_same_fit, fit, simulated

from tvcox.pipeline.ingest import release

pytestmark = pytest.mark.notices("unsupported", "use_score_test")


@pytest.fixture(scope="module")
def tied():
    frame = simulated(6000, 8)
    return frame.assign(time=np.ceil(frame.time * 40) / 40)


@pytest.mark.parametrize("stop", ["score", "paper"])
@pytest.mark.notices("stopped_early")
def test_a_repeat_and_any_row_order_give_identical_numbers(tied, stop):
    first = fit(tied, tol=None, stop=stop)
    assert ("sample" in set(first.trace_.kind)) == (stop == "paper")
    for frame in (tied, tied.sample(frac=1, random_state=1)):
        again = fit(frame, tol=None, stop=stop)
        pd.testing.assert_frame_equal(first.curves(), again.curves(), check_exact=True)
        pd.testing.assert_frame_equal(first.tests_, again.tests_, check_exact=True)


@pytest.mark.parametrize("stop", ["score", "paper", "cv"])
@pytest.mark.notices("stopped_early")
def test_column_order_and_packing_do_not_matter(tied, monkeypatch, stop):
    first = fit(tied, tol=None, stop=stop)
    monkeypatch.setattr(release, "pack", lambda rows, *_: [[name] for name in rows])
    assert_same_fit(first, fit(tied[tied.columns[::-1]], tol=None, stop=stop), 1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"smooth": 3.0, "penalty": "derivative"}, {"stop": "paper"}]
)
@pytest.mark.notices("smaller_steps", "stopped_early")
def test_units_do_not_matter(tied, options):
    first = fit(tied, tol=None, **options)
    scaled = tied.assign(time=tied.time * 365.25, x1=tied.x1 * 1e6 + 3e7, x2=tied.x2 * 1e-7)
    second = fit(scaled, tol=None, **options)
    factor = first.coefficients_.term.map({"x1": 1e6, "x2": 1e-7, "x3": 1})
    np.testing.assert_allclose(
        second.coefficients_.estimate * factor, first.coefficients_.estimate, 1e-7
    )
    np.testing.assert_allclose(second.tests_.statistic, first.tests_.statistic, 1e-7)


@pytest.mark.notices("idle_with_newton")
def test_the_three_solvers_reach_one_maximum():
    frame = simulated(1200, 3, 2)
    for solver in ("newton", "mmsa-stepwise"):
        assert_same_fit(fit(frame), fit(frame, solver=solver, nu=0.3))


def test_many_terms_reach_newtons_maximum_on_the_sampled_path():
    frame = simulated(40_000, 30, 66)
    sampled = fit(frame, basis=4, tol=1e-10)
    assert {"sample", "gradient"} <= set(sampled.trace_.kind)
    assert_same_fit(sampled, fit(frame, basis=4, solver="newton"))


@pytest.mark.notices("entangled_terms")
def test_nearly_collinear_terms_converge():
    frame = simulated()
    frame["twin"] = frame.x1 + 1e-3 * np.random.default_rng(0).normal(size=len(frame))
    assert_same_fit(fit(frame), fit(frame, solver="newton"))


@pytest.mark.notices("not_estimable", "rows_left_out")
def test_weights_equal_repeated_rows_under_breslow():
    frame = simulated(600).assign(w=np.arange(600) % 4)
    repeated = frame.loc[frame.index.repeat(frame.w)].drop(columns="w")
    weighted, plain = (fit(frame, weights="w", knots=[0.6]), fit(repeated, knots=[0.6]))
    assert_same_fit(weighted, plain)
    pd.testing.assert_frame_equal(weighted.baseline_, plain.baseline_, rtol=1e-5)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_splitting_rows_changes_nothing(tied, ties):
    whole = tied.head(1500).assign(start=0.0, id=np.arange(1500))
    cut = whole.time * 0.37
    split = pd.concat([whole.assign(time=cut, event=0), whole.assign(start=cut)])
    first, second = (fit(frame, entry="start", id="id", ties=ties) for frame in (whole, split))
    assert_same_fit(first, second)
    pd.testing.assert_frame_equal(first.baseline_, second.baseline_, rtol=1e-5)
    predictions = [model.predict_survival(whole.head(9), [0.5, 1]) for model in (first, second)]
    pd.testing.assert_frame_equal(*predictions, rtol=1e-5)


def test_splines_equal_expanded_rows_in_a_plain_cox_model():
    frame = simulated(120, 2, 1)
    varying = fit(frame, basis=4)
    cuts = np.sort(frame.time[frame.event == 1].unique())
    long = frame.merge(pd.DataFrame({"start": np.r_[0, cuts[:-1]], "stop": cuts}), how="cross")
    long = long[long.stop <= long.time]
    columns = spline(cuts[[0, -1]], 3, long.stop.to_numpy()) * long[["x1"]].to_numpy()
    names = [f"b{k}" for k in range(4)]
    long = long.assign(
        event=long.event * (long.stop == long.time), **dict(zip(names, columns.T, strict=True))
    )
    plain = fit(long, time="stop", entry="start", covariates=names, basis=1)
    np.testing.assert_allclose(plain.coefficients_.estimate, varying.coefficients_.estimate, 1e-6)
    np.testing.assert_allclose(plain.coefficients_.se, varying.coefficients_.se, 1e-6)


@pytest.mark.notices("other_outcomes")
def test_other_causes_are_censoring():
    frame = simulated()
    causes = np.where(frame.event == 1, "graft", np.where(frame.index % 2, "death", "none"))
    assert_same_fit(fit(frame), fit(frame.assign(event=causes), event_value="graft"))


def test_times_that_differ_by_rounding_are_tied(tied):
    jitter = 1 + 1e-12 * np.random.default_rng(0).normal(size=len(tied))
    blurred = fit(tied.assign(time=tied.time * jitter), ties="efron")
    assert_same_fit(fit(tied, ties="efron"), blurred, times=[0.5, 1, 2])


def test_influence_approximates_leaving_the_center_out():
    frame = simulated(8000, 20)
    frame.loc[frame.center == "C07", "x1"] *= -0.5
    model = fit(frame, knots=[0.5])
    worst = model.centers_.set_index("center").loc["C07"]
    assert worst.influence == model.centers_.influence.max()
    assert worst.most_moved_term == "x1"
    without = fit(frame[frame.center != "C07"], knots=[0.5]).coefficients_
    shift = ((without.estimate - model.coefficients_.estimate) / model.coefficients_.se).abs().max()
    assert worst.largest_shift == pytest.approx(shift, rel=0.3)
    assert model.centers_.loglik.sum() == pytest.approx(model.loglik_)


@pytest.mark.parametrize("holds", ["most rows", "most of a level", "the late follow-up"])
def test_the_influence_of_a_center_with_much_of_the_information(holds):
    frame, random = simulated(40_000, 10, 1), np.random.default_rng(0)
    if holds == "most rows":
        frame.loc[frame.index % 5 < 3, "center"] = "C07"
    own = frame.center == "C07"
    frame["flag"] = (random.random(40_000) < np.where(own, 0.5, 0.03)) * 1
    if holds != "most of a level":
        frame["flag"] = random.integers(0, 2, 40_000)
    frame.loc[own & (frame.flag == 1), "time"] *= 0.85
    if holds == "the late follow-up":
        cut = ~own & (frame.time > 0.8) & (frame.index % 12 > 0)
        frame.loc[cut, ["time", "event"]] = 0.8, 0
    options = {"basis": None, "degree": 0, "knots": [0.8]}
    model, without = fit(frame, **options), fit(frame[~own], **options).coefficients_
    shift = ((without.estimate - model.coefficients_.estimate) / model.coefficients_.se).abs().max()
    assert shift > 1
    found = model.centers_.set_index("center").largest_shift["C07"]
    assert found == pytest.approx(shift, rel=0.1)
