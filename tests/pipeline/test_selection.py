"""--smooth select, the score test of constancy, and the default that chooses between fits."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from brute_force import brute_force
from scipy.integrate import quad
from scipy.special import eval_sh_legendre, logsumexp
from scipy.stats import multivariate_normal
from support import FLAGS, REFERENCE, ROLES, fit, simulated, summary, table

from tvcox import InputError, TimeVaryingCox, load
from tvcox.pipeline.p_values import weighted_chi_square_tail
from tvcox.pipeline.selection import choice, search
from tvcox.pipeline.selection.deviations import Score
from tvcox.pipeline.selection.prior import SIZES, Column, log_chances, shapes_of
from tvcox.pipeline.selection.score_test import Projected, rejections, score_table
from tvcox.tasks.basis import Basis

pytestmark = pytest.mark.notices(
    "not_estimable",
    "overlapping_intervals",
    "select_by_default",
    "small_basis",
    "uninformed",
    "unsupported",
    "use_score_test",
)

RATIOS = ["average_hr", "average_lower", "average_upper", "early_hr", "late_hr", "hr_change"]


def awkward(rows=500, seed=0):
    """x2 varies, x1 does not, and a group's effect fades."""
    frame, random = simulated(rows, 2, 2, seed=seed), np.random.default_rng(seed)
    frame["group"] = random.choice(["a", "b", "c"], rows, p=[0.2, 0.5, 0.3])
    early = (frame.group == "c") & (random.random(rows) < 0.35)
    frame.loc[early, "time"] *= 0.1
    return frame.assign(
        time=np.ceil(frame.time * 100) / 100,
        entry=frame.time * random.integers(0, 2, rows) / 4,
        w=random.uniform(0.5, 2, rows),
        id=random.integers(0, rows // 2, rows),
    )


EVERYTHING = {"entry": "entry", "weights": "w", "id": "id", "ties": "efron"}
COLUMNS = ["x1", "x2", "group"]


def test_only_what_varies_is_let_vary():
    model = fit(simulated(3000, 3, 3), basis=10, smooth="select")
    effects = model.summary()
    assert model.summary_["varying"] == ["x2"]
    assert model.summary_["smooth"] == "select"
    assert list(effects.hr_change[["x1", "x3"]]) == [1, 1]
    assert effects.edf["x2"] > 3
    times = np.linspace(0.1, 2, 9)
    found = model.curves(times).query("term == 'x2'")
    assert (np.abs(found.estimate - np.sin(3 * np.pi * times / 4)) < 3.5 * found.se).all()
    pd.testing.assert_frame_equal(
        model.tests_.iloc[:, :8], fit(simulated(3000, 3, 3), basis=10).tests_.iloc[:, :8]
    )


@pytest.mark.parametrize("robust", [False, True])
def test_the_fit_and_the_score_test_follow_their_definitions(monkeypatch, robust):
    """Dense algebra on the brute-force likelihood, given only the priors that were chosen."""
    chosen, choose = [], search.choose
    monkeypatch.setattr(search, "choose", lambda *a: chosen.append(choose(*a)) or chosen[-1])
    monkeypatch.setattr(search, "_SETTLED", 1e-10)
    monkeypatch.setattr(choice, "_SETTLED", 1e-8)
    frame = awkward().drop(columns="w").assign(b=lambda f: (f.group == "b") * 1)
    frame["c"] = (frame.group == "c") * 1
    options = {"entry": "entry", "ties": "efron", "id": "id" if robust else None}
    model = fit(frame, smooth="select", covariates=COLUMNS, basis=4, **options)
    results, priors = model._fitted[1], chosen[-1].priors
    assert set(priors) == {"x2", "group"}
    theta, names = results.arrays["theta"], ["x1", "x2", "b", "c"]
    truth = brute_force(frame, names, theta, results.basis.breaks, 3, True)

    events = np.sort(frame.time[frame.event == 1])
    quantiles = events[((np.arange(2000) + 0.5) / 2000 * len(events) - 1e-9).astype(int)]
    B = results.basis(quantiles)
    own = np.linalg.inv(np.vstack([B.mean(axis=0), np.diff(np.eye(4), axis=0)]))
    T = np.kron(np.eye(4), own)  # From each term's average and differences.
    H, point = T.T @ truth["information"] @ T, np.linalg.solve(T, theta.ravel())
    score_at_zero = T.T @ truth["gradient"] + H @ point
    pairs = frame.reset_index().merge(frame[frame.event == 1], on="center", suffixes=("", "_event"))
    at_risk = frame.loc[pairs.query("entry < time_event <= time")["index"].unique()]
    sd = (at_risk[names] - at_risk.groupby("center")[names].transform("mean")).std(ddof=0)
    levels = {
        "x1": np.eye(1) / (2 * sd.x1) ** 2,
        "x2": np.eye(1) / (2 * sd.x2) ** 2,
        "group": np.array([[1, 0.5], [0.5, 1]]),
    }
    terms = {"x1": [0], "x2": [1], "group": [2, 3]}
    differences = {c: [4 * p + k for p in terms[c] for k in (1, 2, 3)] for c in COLUMNS}
    prior = np.zeros((16, 16))
    for column in COLUMNS:
        averages = 4 * np.array(terms[column])
        prior[np.ix_(averages, averages)] = 9 * levels[column]
        if column in priors:
            unit = np.repeat(sd.to_numpy()[terms[column]], 3)
            prior[np.ix_(*[differences[column]] * 2)] = priors[column] / np.outer(unit, unit)
    posterior = prior @ np.linalg.inv(np.eye(16) + H @ prior)
    np.testing.assert_allclose(point, posterior @ score_at_zero, atol=1e-6)
    if not robust:
        np.testing.assert_allclose(model.coefficients_.se**2, np.diag(T @ posterior @ T.T), 1e-5)

    share = pd.Series(quantiles).rank().to_numpy() / 2001
    order = np.arange(1, 9)
    waves = eval_sh_legendre(order, share[:, None]) * np.sqrt((2 * order + 1) * order**-1.7)
    waves = np.diff(np.linalg.lstsq(B, waves)[0], axis=0)
    for column, p_value in zip(model.constancy_.column, model.constancy_.p_value, strict=True):
        others = prior.copy()
        others[np.ix_(*[differences[column]] * 2)] = 0
        adjust = np.linalg.inv(np.eye(16) + H @ others)[differences[column]]
        middle = (T.T @ truth["meat"] @ T if robust else H) + H @ others @ H
        root = adjust.T @ np.kron(np.linalg.cholesky(levels[column]), waves)
        weights = np.linalg.eigvalsh(root.T @ middle @ root) * (1 + 4 / (2 * len(events)))
        statistic = np.square(score_at_zero @ root).sum()
        expected = weighted_chi_square_tail(statistic, weights[weights > 1e-9])
        assert np.log(p_value) == pytest.approx(np.log(expected), rel=5e-3)


def test_the_bayes_factor_is_a_ratio_of_normal_densities():
    random, shapes = np.random.default_rng(0), shapes_of(Basis([0, 1, 5], 2))
    root = random.normal(size=(6, 9)) * 4
    W, u = root @ root.T, 9 * random.normal(size=6)
    column = Column("group", [0, 1], np.array([[1, 0.5], [0.5, 1]]))
    events = np.array([3 * np.trace(np.kron(column.levels, shapes[0]) @ W)])
    densities = [
        [
            multivariate_normal(cov=W + size**2 * W @ np.kron(column.levels, shape) @ W).logpdf(u)
            for size in SIZES
        ]
        for shape in shapes
    ]
    expected = logsumexp(log_chances(events) + densities) - multivariate_normal(cov=W).logpdf(u)
    assert np.exp(log_chances(events)).sum() == pytest.approx(1)
    others = [Column("one", [2], np.ones((1, 1))), Column("pair", [3, 4], 4 * column.levels)]
    scores = {"group": Score(u, W, W), "pair": Score(-u[::-1], 2 * W, 5 * W)}
    scores["one"] = Score(u[:3], W[:3, :3], W[:3, :3])
    found = choice.weigh([*others, column], scores, shapes)
    assert found["group"].log_bayes_factor == pytest.approx(expected, rel=1e-6)
    for other in others:
        alone = choice.weigh([other], scores, shapes)[other.name]
        assert found[other.name].log_bayes_factor == pytest.approx(alone.log_bayes_factor)
        np.testing.assert_allclose(found[other.name].prior, alone.prior)


@pytest.mark.parametrize("seed", range(5))
def test_the_quick_rejections_are_those_of_the_table(seed):
    random, scores = np.random.default_rng(seed), {}
    for index in range(1 + 3 * seed):
        root = random.normal(size=(8, 8)) * random.exponential(size=(8, 1))
        values = root @ random.normal(size=8) * random.choice([1, 2, 4])
        scores[f"x{index}"] = Projected(values[None], root @ root.T)
    assert rejections(scores) == set(score_table(scores).query("p_holm < 0.05").column)


@pytest.mark.parametrize("statistic", [0.01, 1.0, 1.4, 1.4001, 5.0, 14.0])
def test_the_saddlepoint_agrees_with_imhofs_integral(statistic):
    weights = np.array([1, 0.25, 0.1, 0.05])

    def imhof(u):
        angle = (np.arctan(weights * u).sum() - statistic * u) / 2
        return np.sin(angle) / (u * np.prod(1 + (weights * u) ** 2) ** 0.25)

    exact = 0.5 + sum(quad(imhof, a, a + 5)[0] for a in range(0, 3000, 5)) / np.pi
    assert weighted_chi_square_tail(statistic, weights) == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("options", [{}, EVERYTHING])
@pytest.mark.notices("smaller_steps")
def test_units_order_and_the_reference_level_do_not_matter(options):
    frame = awkward().assign(flag=lambda f: f.index % 5 == 0)
    options = options | {"smooth": "select", "basis": 6}
    first = fit(frame, covariates=[*COLUMNS, "flag"], **options)
    other = frame.assign(
        x1=frame.x1 * 1e5 + 3e6,
        x2=frame.x2 * -1e-4,
        flag=7.0 - 100 * frame.flag,
        w=frame.w * 1e3,
        time=frame.time * 365,
        entry=frame.entry * 365,
    )
    rules = {"group": {"reference": "c"}}
    second = fit(other, covariates=["flag", *COLUMNS[::-1]], columns=rules, **options)
    assert set(first.summary_["varying"]) == {"x2", "group"}
    tests = first.constancy_.merge(second.constancy_, on="column")
    np.testing.assert_allclose(tests.p_value_x, tests.p_value_y, rtol=1e-4)
    found = [
        model.predict_survival(rows.head(20), [0.2 * unit, unit])[["survival", "se"]]
        for model, rows, unit in ((first, frame, 1), (second, other, 365))
    ]
    pd.testing.assert_frame_equal(*found, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"id": "id"}, {"basis": 1}, {"solver": "newton"}])
@pytest.mark.notices("wald_not_calibrated")
def test_separated_and_one_patient_levels_stay_finite_and_uncertain(options):
    frame = simulated(300, 1, 1).assign(id=np.arange(300), group="usual")
    frame.loc[frame.index[frame.event == 0][:25], "group"] = "without events"
    frame.loc[frame.time[frame.event == 1].nsmallest(9).index[-1], "group"] = "alone"
    rules = {"group": {"reference": "usual"}}
    options = {"smooth": "select", "covariates": ["x1", "group"], "tol": None} | options
    model = fit(frame, columns=rules, **options)
    assert model.converged_
    assert np.abs(np.log10(model.summary()[RATIOS])).to_numpy().max() < 3.5
    assert (model.curves().query("term != 'x1'").se > 0.9).all()
    assert np.isnan(model.summary().cox_hr["group=without events"])


def test_workers_and_solvers_agree():
    options = EVERYTHING | {"smooth": "select", "covariates": COLUMNS}
    first = fit(awkward(), **options)
    for more in ({"workers": 2}, {"solver": "newton"}):
        second = fit(awkward(), **options | more)
        pd.testing.assert_frame_equal(first.curves(), second.curves(), rtol=1e-4, atol=1e-6)
        pd.testing.assert_frame_equal(first.constancy_, second.constancy_, rtol=1e-4)


def test_the_shortcut_for_large_data_gives_the_same_tests(monkeypatch):
    frame = simulated(20_000, 10, 3)
    quick = fit(frame)
    assert "selection" not in quick.summary_["other_passes"]
    monkeypatch.setattr("tvcox.pipeline.inference.support._WELL_DETERMINED_SE", 0)
    exact = fit(frame)
    assert exact.summary_["other_passes"]["selection"]
    np.testing.assert_allclose(quick.constancy_.p_value, exact.constancy_.p_value, 0.1, 1e-12)


def default_fit(frame, **options):
    return TimeVaryingCox().fit(frame, **ROLES | options)


def test_the_default_keeps_the_unpenalised_fit_where_the_data_support_it():
    model, explicit = default_fit(simulated(3000)), default_fit(simulated(3000), smooth="none")
    assert (model.summary_["smooth"], model.summary_["calibrated"]) == ("none", True)
    pd.testing.assert_frame_equal(model.curves(), explicit.curves(), check_exact=True)


def short_follow_up():
    frame = simulated(3000, 2, 1).assign(recent=lambda f: (f.index % 3 == 0) * 1)
    frame.loc[(frame.recent == 1) & (frame.time > 0.5), ["time", "event"]] = 0.5, 0
    return frame


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (simulated(400), "events for each coefficient"),
        (short_follow_up(), "its maximum does not exist"),
        (simulated(3000, 2, 1).assign(rare=lambda f: (f.index % 90 == 5) * 1), "unpenalised fit"),
    ],
)
def test_the_default_selects_where_they_do_not_and_says_so(frame, reason):
    model = default_fit(frame)
    assert (model.summary_["smooth"], model.summary_["calibrated"]) == ("select", False)
    assert reason in model.warnings_[0]
    assert "held constant unless the data say otherwise" in model.warnings_[0]
    pd.testing.assert_frame_equal(model.curves(), default_fit(frame, smooth="select").curves())
    assert np.abs(np.log10(model.summary()[RATIOS])).to_numpy().max() < 1.5


@pytest.mark.parametrize(
    "given", [{"basis": 10}, {"knots": [0.5]}, {"smooth": "none"}, {"smooth": 0}, {"stop": "paper"}]
)
@pytest.mark.notices("runaway", "stopped_early")
def test_a_model_that_is_specified_is_fitted_as_specified(given):
    assert default_fit(simulated(200), **given).summary_["smooth"] == "none"


def test_a_summary_without_support_reads_not_estimable(cli):
    short_follow_up().to_csv("d.csv", index=False)
    outcome = cli("fit", "d.csv", *FLAGS, "--basis", 10, "--out", "s")
    recent = load("s").summary().loc["recent"]
    assert recent[["average_hr", "average_upper", "late_hr", "hr_change"]].isna().all()
    assert 0.5 < recent.early_hr < 2
    assert 0.8 < recent.cox_hr < 1.25
    for text in (outcome.out, Path("s/results/report.html").read_text("utf-8")):
        assert "not estimable" in text
        assert not re.search(r"[>×x ]\d\.\de\+\d", text)


@pytest.mark.parametrize(("first", "second"), [(500, 3000), (3000, 500)])
def test_a_study_keeps_its_choice_through_refreshes(cli, first, second):
    simulated(first).to_csv("d.csv", index=False)
    cli("fit", "d.csv", *FLAGS, "--out", "s")
    chosen = summary("s")["smooth"]
    assert chosen == ("select" if first < second else "none")
    simulated(second).to_csv("d.csv", index=False)
    cli("refresh", "s", "--accept-changes")
    assert summary("s")["smooth"] == chosen


def test_a_factor_leads_with_one_row(cli):
    data = REFERENCE / "veteran" / "data.csv"
    flags = ["--time", "time", "--event", "status", "--covariates", "karno,celltype,trt"]
    printed = cli("fit", data, *flags, "--out", "s").out
    constancy = table("s", "constancy")
    assert list(constancy.columns[:5]) == ["column", "statistic", "p_value", "p_holm", "p_bh"]
    assert list(constancy.column) == ["karno", "celltype", "trt"]
    pd.testing.assert_frame_equal(load("s").constancy_, constancy, check_dtype=False)
    assert summary("s")["varying"][0] == "karno"
    assert f"{len(summary('s')['varying'])} of 3 effects" in printed
    assert (load("s").summary().query("p_varies_holm < 0.05").hr_change > 1).all()


@pytest.mark.parametrize(
    ("options", "reason", "score_test"),
    [
        ({"id": "site"}, "about 20 clusters", False),
        ({"id": "family"}, "where the robust variance needs 150", True),
        ({"id": "patient", "covariates": ["x1", "rare"]}, "to go on for 'rare'", True),
        ({"basis": 30}, "events for each coefficient", True),
    ],
)
@pytest.mark.notices("nothing_calibrated")
def test_tests_that_would_not_keep_their_size_are_flagged(options, reason, score_test):
    frame = simulated(2000).assign(site=lambda f: f.index % 20, family=lambda f: f.index % 80)
    frame = frame.assign(patient=frame.index, rare=(frame.index % 13 == 0) * 1)
    model = fit(frame, **{"covariates": ["x1", "x2", "x3"], "tol": None} | options)
    assert not model.summary_["calibrated"]
    assert model.summary_["constancy_calibrated"] == score_test
    assert reason in " ".join(model.summary_["not_calibrated_because"])
    assert reason in " ".join(model.warnings_)


@pytest.mark.notices("cox_not_converged")
def test_a_plain_cox_fit_that_does_not_converge_is_left_out(monkeypatch):
    monkeypatch.setattr("tvcox.pipeline.assembly.diagnostics.maximise", lambda *_: None)
    model = fit(simulated())
    assert model.effects_.cox_hr.isna().all()
    assert "cox" not in model.compare(simulated())
    assert any("plain Cox model did not converge" in warning for warning in model.warnings_)


def test_select_takes_no_roughness_penalty():
    with pytest.raises(InputError, match="penalty"):
        fit(simulated(), smooth="select", penalty_order=2)


def test_a_refresh_reports_the_findings_that_changed(cli):
    frame = simulated(900, 2, 2)
    frame.assign(x2=frame.x2.to_numpy()[::-1]).to_csv("d.csv", index=False)
    cli("fit", "d.csv", *FLAGS, "--basis", 6, "--out", "s")
    before = summary("s")["varying"]
    frame.to_csv("d.csv", index=False)
    printed = cli("refresh", "s").out
    changed = [found["column"] for found in summary("s")["changes"]["findings_changed"]]
    assert set(changed) == set(before) ^ {"x2"}
    assert "of constancy changed verdict" in printed
    assert "x2 changed verdict" in Path("s/results/report.html").read_text("utf-8")


@pytest.mark.notices("heavy_ties")
def test_a_wild_tail_does_not_drive_the_average():
    frame = pd.read_csv(REFERENCE / "veteran" / "data.csv").assign(fit=lambda f: f.karno > 50)
    roles = {"time": "time", "event": "status", "covariates": ["fit"]}
    specified = TimeVaryingCox(basis=4, **roles).fit(frame).summary().iloc[0]
    assert np.isnan(specified.average_hr)
    assert specified.early_hr < specified.late_hr < 1
    table = frame.assign(time=np.ceil(frame.time / 60), count=100)
    default = TimeVaryingCox(weights="count", **roles).fit(table).summary().iloc[0]
    assert default.average_hr == pytest.approx(default.cox_hr, rel=0.2)


@pytest.mark.notices("heavy_ties")
def test_the_default_selects_if_a_curve_is_unsupported_between_yearly_events():
    frame = simulated(2500, 1, 1).assign(flag=lambda f: f.index % 4 == 0)
    frame["time"] = np.ceil(np.log1p(-0.99 * frame.time.rank(pct=True)) / np.log(0.7))
    plain = default_fit(frame, smooth="none").summary_
    early, late = plain["early_and_late_times"]
    assert any(early < start < late for start, _ in plain["unsupported"]["flag"])
    assert default_fit(frame).summary_["smooth"] == "select"


def test_a_column_on_a_tiny_scale_has_its_ratios_for_a_smaller_step(cli):
    frame = simulated(600, 2, 2)
    frame.assign(x1=frame.x1 / 1000).to_csv("d.csv", index=False)
    printed = cli("fit", "d.csv", *FLAGS, "--out", "s").out
    assert "x1, per 0.001" in printed
    assert "x1, per 0.001" in Path("s/results/report.html").read_text("utf-8")
    found = load("s").summary()
    assert list(found.per) == [0.001, 1]
    pd.testing.assert_frame_equal(found[RATIOS], default_fit(frame).summary()[RATIOS], rtol=1e-6)


@pytest.mark.notices("runaway", "singular_variance")
def test_results_from_the_first_release_show_no_absurd_ratio():
    model = fit(short_follow_up(), basis=10, tol=None)
    tables = model._fitted[1].tables
    tables["effects"] = tables["effects"].drop(columns="per").fillna(1e35)
    recent = model.summary().loc["recent"]
    assert recent[["average_hr", "late_hr", "hr_change"]].isna().all()
    assert 0.5 < recent.early_hr < 2


@pytest.mark.notices("flattened_curves")
def test_a_finding_from_few_events_is_said_to_be_understated():
    random, treated = np.random.default_rng(0), np.arange(60) % 2
    budget, early, late = random.exponential(size=60), 0.25**treated, 4.0**treated
    time = np.where(budget < 0.7 * early, budget / early, 0.7 + (budget - 0.7 * early) / late)
    frame = pd.DataFrame({"time": time, "event": 1, "center": 1, "treated": treated})
    model = default_fit(frame)
    assert model.summary_["varying"] == ["treated"]
    assert any("understates the change" in warning for warning in model.warnings_)
    periods = default_fit(frame, degree=0, basis=2, smooth="none")
    assert periods.summary().hr_change.item() > 2 * model.summary().hr_change.item()
    assert not any("understates" in w for w in fit(simulated(3000), smooth="select").warnings_)


def test_a_level_is_unsupported_once_nobody_of_its_reference_is_left():
    frame = simulated(900, 1, 1).assign(group=lambda f: np.array(["a", "b", "c"])[f.index % 3])
    frame.loc[(frame.group == "a") & (frame.time > 0.5), ["time", "event"]] = 0.5, 0
    curves = fit(frame, basis=10, smooth="select", tol=None).curves([0.3, 1.5])
    assert list(curves.supported) == [True, True] + [True, False] * 2
