"""Splines, logs and interactions against R's coxph with tt(), and through a study's life."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scanning import scanned
from scipy.interpolate import BSpline
from study_support import written
from support import FLAGS, REFERENCE, ROLES, assert_same_fit, fit, simulated, summary, table

from tvcox import InputError, TimeVaryingCox, load
from tvcox.pipeline import columns
from tvcox.tasks.natural_spline import natural_spline

pytestmark = pytest.mark.notices("unsupported", "use_score_test")

FOLDER = REFERENCE / "formulas"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
BREAST = pd.read_csv(FOLDER / "breast.csv")
FORMULAS = {
    "splines": "ns(age, 3) + log(pgr) + sqrt(nodes) + const(chemo)",
    "interactions": "grade * ns(age, df = 3) + size * log(pgr) + const(size:log(pgr))",
}


def codes(model):
    return [notice["code"] for notice in model.summary_["notices"]]


def knots_of(study):
    return json.loads(Path(study, "results", "model.json").read_text())["design"]["knots"]


@pytest.mark.parametrize(("case", "workers"), [("splines", 0), ("interactions", 0), ("splines", 2)])
@pytest.mark.notices("entangled_terms")
def test_fits_tests_and_contrasts_match_r(case, workers):
    r = ANSWERS[case]
    model = fit(BREAST, formula=FORMULAS[case], basis=r["basis"], ties=r["ties"], workers=workers)
    assert model.loglik_ == pytest.approx(r["loglik"], abs=1e-6)
    assert (np.abs(model.coefficients_.estimate - r["estimate"]) <= 1e-4 * np.array(r["se"])).all()
    np.testing.assert_allclose(np.sqrt(np.diag(model.covariance_)), r["se"], rtol=1e-4)
    tests = pd.DataFrame(r["tests"]).merge(
        model.tests_.query("variance == 'information'"), on=["term", "test", "df"]
    )
    assert len(tests) == len(r["tests"])
    np.testing.assert_allclose(tests.statistic_x, tests.statistic_y, rtol=1e-4)
    contrasts = pd.concat(
        [
            model.contrast(*r["sides"], times=r["times"]),
            model.contrast(*r["sides"], periods=r["periods"]),
        ]
    )
    np.testing.assert_allclose(contrasts.se, r["contrast"]["se"], rtol=1e-4)
    assert (np.abs(contrasts.estimate - r["contrast"]["estimate"]) <= 1e-4 * contrasts.se).all()
    assert (contrasts.band_lower < contrasts.lower).all()


@pytest.mark.parametrize("r", ANSWERS["codings"], ids=lambda r: r["formula"])
@pytest.mark.notices("not_converged")
def test_terms_are_the_columns_of_rs_model_matrix(r):
    model = fit(BREAST, formula=r["formula"], basis=1, center=None, max_steps=0)
    design = model._fitted[1].design
    kept = slice(-1) if r["formula"] == "size:grade" else slice(None)  # R gives the last as NA.
    assert [name.replace("=", "") for name in model.terms_] == r["names"][kept]
    X = scanned(BREAST, formula=r["formula"], knots_of=design).rows.iloc[:25, 3:]
    np.testing.assert_allclose(X, np.array(r["rows"])[:, kept], atol=1e-10)


def test_a_spline_is_linear_beyond_its_knots_as_in_r():
    r = ANSWERS["beyond"]
    np.testing.assert_allclose(
        natural_spline(tuple(r["knots"]))(np.array([0.0, 120])), r["values"], atol=1e-10
    )


@pytest.mark.parametrize("df", range(1, 13))
def test_a_spline_equals_one_made_of_scipys_b_splines(df):
    random = np.random.default_rng(df)
    knots = np.sort(random.normal(size=df + 1))
    if df % 3 == 0:
        knots[2] = knots[1]
    padded, x = np.pad(knots, 3, "edge"), np.r_[knots, random.uniform(knots[0], knots[-1], 30)]
    splines = BSpline(padded, np.eye(df + 3)[:, 1:], 3)
    natural = np.linalg.qr(splines(knots[[0, -1]], nu=2).T + 0.0, mode="complete")[0][:, 2:]
    np.testing.assert_allclose(natural_spline(tuple(knots))(x), splines(x) @ natural, atol=1e-12)


@pytest.mark.notices("overlapping_intervals")
def test_a_formula_equals_its_columns_built_by_hand():
    frame = simulated().assign(
        size=lambda f: np.exp(f.x3),
        entry=lambda f: f.time * (f.index % 3) / 4,
        id=lambda f: f.index // 2,
    )
    options = {"entry": "entry", "id": "id", "ties": "efron"}
    model = fit(frame, formula="x1 * x2 + const(log(size))", **options)
    by_hand = frame.assign(**{"x1:x2": frame.x1 * frame.x2, "log(size)": frame.x3})
    twin = fit(by_hand, covariates=model.terms_, constant="log(size)", **options)
    assert_same_fit(model, twin)
    pd.testing.assert_frame_equal(
        model.predict_survival(frame[:5], [1, 2]),
        twin.predict_survival(by_hand[:5], [1, 2]),
        rtol=1e-5,
    )
    assert model.score(frame) == pytest.approx(twin.score(by_hand))


@pytest.mark.parametrize("digits", [1, 9])
def test_knots_are_exact_quantiles_though_the_driver_sees_a_sample(cli, monkeypatch, digits):
    monkeypatch.setattr(columns, "_SAMPLE_ROWS", 30)
    frame = simulated().assign(x1=lambda f: (f.x1 + 9).round(digits))
    cli("fit", written(frame), *FLAGS, "--formula", "ns(log(x1), 5)", "--basis", 1, "--out", "s")
    expected = np.quantile(np.log(frame.x1), np.linspace(0, 1, 6))
    np.testing.assert_allclose(knots_of("s")["ns(log(x1), 5)"], expected, rtol=1e-14)


def test_knots_stay_through_refreshes_reruns_and_predictions(cli):
    first, later = simulated(), simulated(rows=1700, seed=1).assign(x1=lambda f: f.x1 + 0.3)
    cli("fit", written(first), *FLAGS, "--formula", "ns(x1, 3) + x2", "--basis", 4, "--out", "s")
    knots = knots_of("s")
    assert knots["ns(x1, 3)"][1:3] == pytest.approx(first.x1.quantile([1 / 3, 2 / 3]).tolist())
    cli("refresh", "s", "--data", written(later), "--workers", 2)
    cli("rerun", "s", "--leave-out", "C1")
    cli("refresh", "s", "--formula", "ns(x1, 3) + x2 + x3")
    assert knots_of("s") == knots
    new = later.query("center == 'C2'")[:20]
    together, alone = (load("s").predict_survival(rows, 1) for rows in (new, new[:1]))
    assert together.survival[0] == pytest.approx(alone.survival[0], rel=1e-9)
    cli("refresh", "s", "--new-basis")
    assert knots_of("s")["ns(x1, 3)"][0] == later.query("center != 'C1'").x1.min()


@pytest.mark.notices("not_linear")
def test_a_refit_takes_a_formula_and_its_dot_never_reaches_other_columns(cli):
    frame = simulated(covariates=4)
    cli(
        "fit",
        written(frame),
        *FLAGS,
        "--covariates",
        "x1,x2",
        "--store",
        "x3",
        "--basis",
        4,
        "--tol",
        1e-12,
        "--out",
        "s",
    )
    cli("refit", "s", "--formula", ". + x1:X3 - x2")
    cli("refresh", "s", "--new-levels")
    assert_same_fit(load("s"), fit(frame, formula="x1 + x1:x3", basis=4))
    assert load("s").fit(frame).terms_ == ["x1", "x1:x3"]
    assert "does not store the column 'x4'" in cli("refit", "s", "--formula", "x4", code=2).err
    cli("refit", "s", "--covariates", "x2")
    assert summary("s")["options"]["formula"] is None


def test_a_log_that_does_not_exist_is_refused_with_its_count():
    zeros = (BREAST.nodes == 0).sum()
    with pytest.raises(InputError, match=f"'nodes' is zero or negative in {zeros} rows, so log"):
        fit(BREAST, formula="age + ns(log(nodes), 2)")
    model, new = fit(BREAST, formula="log(pgr) + sqrt(nodes)", basis=1), BREAST[:30].copy()
    new.loc[[3, 9], "pgr"], new.loc[5, "nodes"] = 0, -1
    for use in (lambda: model.predict_survival(new, 100), lambda: model.score(new)):
        with pytest.raises(
            InputError, match="(?s)zero or negative in 2 rows.*is negative in 1 row"
        ):
            use()
    with pytest.raises(InputError, match="does not exist for these values"):
        model.contrast({"pgr": 0}, {"pgr": 1})


@pytest.mark.notices("shoved_knots")
def test_knots_on_the_boundary_are_moved_or_refused():
    model = fit(BREAST, formula="ns(nodes, 4)", basis=1)
    assert "shoved_knots" in codes(model)
    low, first, second, *_ = model._fitted[1].design.knots["ns(nodes, 4)"]
    assert (low, first) == (0, second / 8)
    with pytest.raises(InputError, match="too few different values for ns.hormon, 3"):
        fit(BREAST, formula="ns(hormon, 3)")
    with pytest.raises(InputError, match="'size' holds categories"):
        fit(BREAST, formula="ns(size, 2)")


def curved(seed, bend):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, 3000))
    time = random.exponential(size=len(x)) / np.exp(0.7 * x + bend * x**2)
    slope = 0.6 * z  # The effect of z does vary: its log hazard ratio is 0.6 t.
    time = np.log(np.maximum(1 + slope * time, 1e-300)) / slope
    return pd.DataFrame(
        {"center": "A", "time": time.clip(max=2), "event": time < 2, "x": x, "z": z}
    )


@pytest.mark.parametrize("smooth", ["none", "select"])
@pytest.mark.notices("not_linear")
def test_a_curved_effect_that_seems_to_vary_is_pointed_out(smooth):
    model = fit(curved(0, bend=0.5), smooth=smooth, tol=None)
    assert set(model.summary_["varying"]) == {"x", "z"}
    [advice] = [n["fields"] for n in model.summary_["notices"] if n["code"] == "not_linear"]
    assert advice == {"columns": ["x"], "example": "ns(x, 3)"}
    mended = fit(curved(0, bend=0.5), formula="ns(x, 4) + z", smooth=smooth, tol=None)
    assert mended.summary_["varying"] == ["z"] and "not_linear" not in codes(mended)
    assert mended.tests_.query("test == 'linear'").p_value.max() < 1e-6


def test_a_contrast_asks_for_what_it_lacks_and_flags_what_is_outside():
    model = fit(BREAST, formula="grade * age + size", basis=4, columns={"nodes": {"cuts": [0]}})
    with pytest.raises(InputError, match="depends on 'grade'"):
        model.contrast({"age": 70}, {"age": 50})
    with pytest.raises(InputError, match="depends on 'size'"):
        model.contrast({"age": 70, "size": "b"}, {"age": 50}, at={"grade": "two"})
    for values, message in [
        ({"agee": 1}, "Did you mean 'age'"),
        ({"age": "old"}, "holds numbers"),
        ({"age": [1, 2]}, "one value"),
        ({"size": "d"}, "no level 'd'"),
        ({"size": "a"}, "no difference"),
    ]:
        with pytest.raises(InputError, match=message):
            model.contrast(values, {"size": "a"})
    with pytest.raises(InputError, match="No event falls in the period 9000 to 9999"):
        model.contrast({"size": "b"}, {"size": "a"}, periods=[0, 9000, 9999])
    with pytest.warns(match="120 of 'age' is outside the data"):
        outside = model.contrast({"AGE": 120}, {"age": 50}, 1000, at={"grade": "two"})
    assert not outside.supported[0]
    level = model.contrast({"size": "b"}, {"size": "a"}, [900, 300])
    curves = model.curves([900, 300]).query("term == 'size=b'").reset_index(drop=True)
    pd.testing.assert_frame_equal(level, curves.drop(columns="term"))
    theta = model.coefficients_.query("term == 'size=b'").estimate
    np.testing.assert_allclose(model.basis_at([900, 300]) @ theta, level.estimate)


def test_a_contrast_takes_a_number_for_a_column_that_is_cut():
    rule = {"age": {"cuts": [60], "rename": {">60": "old"}}}
    model = fit(BREAST, covariates="age", columns=rule, basis=1)
    assert model.contrast({"age": 70}, {"age": "<=60"}, 9).estimate[0] == pytest.approx(
        model.coefficients_.estimate[0]
    )


def test_the_command_line_and_the_report_show_comparisons(cli):
    Path("study.toml").write_text(
        "formula = 'ns(age, 3) + hormon * size + nodes'\nsmooth = 'select'\n"
        "[columns.nodes]\nper = 5\nunit = 'nodes'\n[columns.size]\nlabel = '<b>Size'"
    )
    said = cli("fit", written(BREAST), *FLAGS, "--config", "study.toml", "--out", "s").out
    assert "nodes, per 5 nodes" in said and "hormon: 1 against 0, <b>Size: c" in said
    assert "ns(age, 3)1" not in said and "hormon (where <b>Size is a)" in said
    model, last = load("s"), table("s", "comparisons").iloc[-1]
    ratio = model.contrast({"hormon": 1}, {"hormon": 0}, at={"size": "c"}, periods=[0, 1e4])
    assert np.log(last.average_lower) == pytest.approx(ratio.lower[0], abs=1e-3)
    per_unit = model.contrast({"nodes": 1}, {"nodes": 0}, periods=[0, 1e4]).estimate[0]
    assert model.summary().average_hr["nodes"] == pytest.approx(np.exp(5 * per_unit), rel=1e-3)
    page = Path("s/results/report.html").read_text("utf-8")
    assert (
        f"age, against {BREAST.age.median():g}" in page
        and "&lt;b&gt;Size: c" in page
        and "<b>Size" not in page
    )
    cli("plot", "s", "--terms", "ns(age, 3),hormon:size,age", "--out", "figure.png")
    assert [len(ax.lines) for ax in model.plot(["hormon:size", "nodes"])] == [4, 3]

    sides = ["--set", "age=70", "--against", "age=50"]
    assert "0 to 1000" in cli("contrast", "s", *sides, "--periods", "0,1000", "--out", "c.csv").out
    pd.testing.assert_frame_equal(
        pd.read_csv("c.csv"),
        model.contrast({"age": 70}, {"age": 50}, periods=[0, 1000]),
        check_dtype=False,
    )


def test_a_formula_replaces_a_study_files_covariates(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        "covariates = ['x1']\nconstant = ['x1']\nbasis = 1"
    )
    assert TimeVaryingCox(config=file, formula="x2", **ROLES).fit(simulated()).terms_ == ["x2"]
    with pytest.raises(InputError, match="either `formula` or `covariates`"):
        fit(simulated(), formula="x1", constant="x1")
